//! A WS server: framing, limits and unknown commands. What the tags hold is up to a [`Handler`].

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Reply, Request};
use crate::TagNumber;
use crate::net::{Arrival, Connection, Listener};

const READ_ROOM: usize = 1024;
/// Replies to pipelined requests are gathered up to this many bytes.
const FLUSH_AT: usize = 16 * 1024;
/// A client that takes no reply for this long is dropped.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a last reply is given to arrive before the socket is closed.
const LINGER: Duration = Duration::from_secs(1);

/// The data behind a server.
pub trait Handler: Send + Sync + 'static {
    /// Answers one request from `peer`; `None` closes the connection without an answer.
    ///
    /// The requests of one connection come one after the other. Waiting here holds up that connection only.
    fn answer(&self, peer: SocketAddr, request: Request) -> impl Future<Output = Option<Reply>> + Send;

    /// The same, for a handler that has to know the earliest time at which the request can have `arrived`.
    fn answer_since(
        &self,
        peer: SocketAddr,
        request: Request,
        _arrived: std::time::Instant,
    ) -> impl Future<Output = Option<Reply>> + Send {
        self.answer(peer, request)
    }
}

/// Serves clients until this future is dropped, which also closes their connections.
///
/// With `idle_timeout`, a client that completes no request for that long is dropped.
pub async fn serve<H: Handler>(listener: Listener, handler: Arc<H>, idle_timeout: Option<Duration>) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Connection { mut stream, peer, place } = listener.accept() => {
                let handler = handler.clone();
                connections.spawn(async move {
                    if let Err(error) = converse(&mut stream, peer, &*handler, idle_timeout).await {
                        tracing::debug!(%peer, %error, "WS client dropped");
                    }
                    drop(place);
                });
            }
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn converse(
    stream: &mut TcpStream,
    peer: SocketAddr,
    handler: &impl Handler,
    idle_timeout: Option<Duration>,
) -> io::Result<()> {
    let mut input = BytesMut::new();
    let mut output = BytesMut::new();
    let mut idle_at = None;
    let mut arrival = Arrival::default();
    loop {
        match Request::decode(&mut input) {
            Ok(Some(request)) => {
                let tag = request.tag();
                let mut answer = std::pin::pin!(handler.answer_since(peer, request, arrival.earliest()));
                let reply = match std::future::poll_fn(|context| Poll::Ready(answer.as_mut().poll(context))).await {
                    Poll::Ready(reply) => reply,
                    // Replies that are ready do not wait for one that is not.
                    Poll::Pending => {
                        let (flushed, reply) = tokio::join!(flush(stream, &mut output), answer);
                        arrival.has_answered(stream);
                        flushed.map(|()| reply)?
                    }
                };
                let Some(reply) = reply else { return flush(stream, &mut output).await };
                reply.encode(tag, &mut output);
            }
            Err(rejection) => {
                tracing::debug!(%peer, "WS request refused: {rejection}");
                Reply::Refused(rejection.status()).encode(TagNumber(0), &mut output);
                if rejection.ends_connection() {
                    return close(stream, &mut output).await;
                }
            }
            Ok(None) => {
                flush(stream, &mut output).await?;
                input.reserve(READ_ROOM);
                let read = stream.read_buf(&mut input);
                let count = match idle_timeout {
                    Some(idle) => timeout_at(*idle_at.get_or_insert_with(|| Instant::now() + idle), read).await??,
                    None => read.await?,
                };
                if count == 0 {
                    return Ok(());
                }
                arrival.has_read(input.len() == input.capacity());
                continue;
            }
        }
        idle_at = None;
        if output.len() >= FLUSH_AT {
            flush(stream, &mut output).await?;
        }
    }
}

async fn flush(stream: &mut TcpStream, output: &mut BytesMut) -> io::Result<()> {
    if !output.is_empty() {
        timeout(WRITE_TIMEOUT, stream.write_all(output)).await??;
        output.clear();
    }
    Ok(())
}

/// Closing a socket with unread input resets it, which can destroy the last reply; so the input is drained first.
async fn close(stream: &mut TcpStream, output: &mut BytesMut) -> io::Result<()> {
    flush(stream, output).await?;
    stream.shutdown().await?;
    timeout(LINGER, tokio::io::copy(stream, &mut tokio::io::sink())).await?.map(drop)
}
