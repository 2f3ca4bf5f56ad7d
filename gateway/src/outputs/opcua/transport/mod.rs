//! Accepts clients, and moves the frames of each between its socket and its `connection`.

mod channel;
mod connection;
pub(super) mod decoding;
mod frames;
mod peer;
mod replies;

use std::sync::Arc;
use std::time::Instant;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use opcua::types::StatusCode;
use packgate_protocols::net::{self, Listener};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep_until, timeout};
use tokio_util::codec::FramedRead;
use tokio_util::sync::CancellationToken;

use self::connection::Connection;
pub(super) use self::frames::End;
use self::frames::Frames;
pub(super) use self::peer::{Outbox, Peer, Reply, Responder};
use self::replies::{Replies, STALL};
use super::server::Server;
use super::services;

/// No further request of a client is read while it has this many under way, not counting Publish,
const REQUESTS_UNDER_WAY: usize = 64;
/// or they have this many bytes, or it leaves this many bytes unread,
const BYTES_UNDER_WAY: usize = 256 << 10;
/// or this many of them build large replies.
const LARGE_UNDER_WAY: usize = 4;

/// Serves until it is dropped, which closes every connection.
pub(super) async fn serve(server: Arc<Server>, listener: Listener) {
    let mut clients = JoinSet::new();
    let mut channel_id = fastrand::u32(..1 << 30);
    loop {
        tokio::select! {
            client = listener.accept() => {
                channel_id = channel_id.wrapping_add(1).max(1);
                clients.spawn(attend(server.clone(), client, channel_id));
            }
            Some(_) = clients.join_next() => {}
        }
    }
}

async fn attend(server: Arc<Server>, net::Connection { mut stream, peer, place: _place }: net::Connection, id: u32) {
    let Ok(local) = stream.local_addr() else { return };
    let close = CancellationToken::new();
    let mut replies = Replies::new(server.plant.unread.share(close.clone()));
    let served = async {
        let (outbox, outgoing) = mpsc::unbounded_channel();
        let connection = Connection::new(server, id, (peer, local.ip().to_canonical()), outbox);
        let Err(end) = exchange(&mut stream, connection, outgoing, &mut replies).await;
        tracing::debug!(%peer, ?end, "an OPC UA connection ended");
        if let End::Refused(status, reason) = end {
            let _ = timeout(STALL, refuse(&mut stream, &mut replies, status, reason)).await;
        }
    };
    close.run_until_cancelled(served).await;
}

async fn refuse(
    stream: &mut (impl AsyncWrite + Unpin),
    replies: &mut Replies,
    status: StatusCode,
    reason: &str,
) -> std::io::Result<()> {
    replies.send_all(stream).await?;
    stream.write_all(&frames::error(status, reason)).await
}

async fn exchange(
    stream: &mut TcpStream,
    mut connection: Connection,
    mut outgoing: mpsc::UnboundedReceiver<Reply>,
    replies: &mut Replies,
) -> Result<std::convert::Infallible, End> {
    let (from_client, mut to_client) = stream.split();
    let mut frames = FramedRead::new(from_client, Frames);
    let mut under_way = FuturesUnordered::new();
    let mut bytes_under_way = 0;
    loop {
        let has_room = under_way.len() < REQUESTS_UNDER_WAY
            && bytes_under_way.max(replies.bytes()) < BYTES_UNDER_WAY
            && connection.large_work() < LARGE_UNDER_WAY;
        tokio::select! {
            biased;
            Some(reply) = outgoing.recv() => {
                connection.send(&reply)?.into_iter().try_for_each(|frame| replies.push(frame))?;
                drop(reply.turn);
            }
            sent = replies.send_some(&mut to_client), if replies.bytes() > 0 => sent?,
            Some(bytes) = under_way.next() => bytes_under_way -= bytes,
            frame = frames.next(), if has_room => {
                let Some(request) = connection.receive(frame.ok_or(End::Closed)??, replies).await? else { continue };
                let bytes = request.body.len();
                let mut answer = Box::pin(async move {
                    services::answer(request).await;
                    bytes
                });
                // So requests reach the gate in their order, even if the client hangs up straight after them.
                if futures::poll!(&mut answer).is_pending() {
                    bytes_under_way += bytes;
                    under_way.push(answer);
                }
            }
            () = sleep_until(connection.deadline().into()) => return Err(connection.overdue(Instant::now())),
        }
    }
}
