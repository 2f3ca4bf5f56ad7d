//! Accepts connections and keeps the limits, so that idle, slow or too many clients cost the others nothing.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{ConnectInfo, Request};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use packgate_protocols::net::{Connection, Listener};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::error::ApiError;
use super::tls::Identity;
use crate::outputs::Context;

const MAX_BODY: usize = 64 * 1024;
/// The most that is buffered for a connection in each direction, and so the limit on a request's headers.
const BUFFER: usize = 64 * 1024;
/// For a request's headers, counted from the last answer, and again for its body and for a TLS handshake.
const READ_TIMEOUT: Duration = Duration::from_secs(20);
/// A connection that has begun no request for this long is not reading its answer.
const LONGEST_ANSWER: Duration = Duration::from_mins(5);
const FIRST_BYTE_OF_TLS: u8 = 0x16;

/// When a request's headers were complete.
#[derive(Clone, Copy)]
pub(super) struct Arrived(pub Instant);

/// One client's connection.
struct Client {
    peer: std::net::SocketAddr,
    /// When it connected, or its last request was answered.
    used: Mutex<Instant>,
    /// Whether a handler is at work for it.
    busy: AtomicBool,
    evicted: CancellationToken,
}

impl Client {
    /// Ends when the client has kept the connection too long without a request.
    async fn abandoned(&self) {
        while self.busy.load(Ordering::Relaxed) || self.used.lock().elapsed() < LONGEST_ANSWER {
            tokio::time::sleep(READ_TIMEOUT).await;
        }
    }
}

pub(super) async fn serve(listener: Listener, tls: Option<Identity>, routes: Router, limit: usize, context: Context) {
    let refused = context.plant.health.refused.counter("http");
    let mut clients: Vec<Weak<Client>> = Vec::new();
    loop {
        let Connection { stream, peer, .. } = listener.accept().await;
        clients.retain(|client| client.upgrade().is_some_and(|client| !client.evicted.is_cancelled()));
        if clients.len() >= limit {
            let reason = format!("the limit is {limit} connections (http.max_connections)");
            let count = refused.fetch_add(1, Ordering::Relaxed) + 1;
            if count.is_power_of_two() {
                tracing::warn!(%peer, count, "closing a connection: {reason}");
            }
            let idle = clients.iter().filter_map(Weak::upgrade).filter(|client| !client.busy.load(Ordering::Relaxed));
            let Some(longest_idle) = idle.min_by_key(|client| *client.used.lock()) else {
                context.spawn(turn_away(stream, StatusCode::SERVICE_UNAVAILABLE, reason));
                continue;
            };
            longest_idle.evicted.cancel();
        }
        let used = Mutex::new(Instant::now());
        let client = Arc::new(Client { peer, used, busy: AtomicBool::new(false), evicted: CancellationToken::new() });
        clients.push(Arc::downgrade(&client));
        let tls = tls.clone();
        let routes = routes.clone();
        let stop = context.stop.clone();
        context.tasks.spawn(async move {
            tokio::select! {
                _ = attend(stream, tls, &routes, &client, &stop) => {}
                () = client.evicted.cancelled() => {}
                () = client.abandoned() => {}
            }
        });
    }
}

/// Answers without having read a request.
async fn turn_away(mut stream: TcpStream, status: StatusCode, reason: String) {
    let answer = format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{reason}", reason.len());
    let closing = async {
        stream.write_all(answer.as_bytes()).await?;
        stream.shutdown().await?;
        // Closing with bytes unread would reset the connection, and the client could miss the answer.
        tokio::io::copy(&mut stream.take(BUFFER as u64), &mut tokio::io::sink()).await
    };
    let _ = timeout(Duration::from_millis(200), closing).await;
}

async fn attend(
    stream: TcpStream,
    tls: Option<Identity>,
    routes: &Router,
    client: &Client,
    stop: &CancellationToken,
) -> std::io::Result<()> {
    let Some(tls) = tls else {
        converse(stream, routes, client, stop).await;
        return Ok(());
    };
    let mut first = [0];
    timeout(READ_TIMEOUT, stream.peek(&mut first)).await??;
    if first == [FIRST_BYTE_OF_TLS] {
        converse(timeout(READ_TIMEOUT, tls.acceptor().accept(stream)).await??, routes, client, stop).await;
    } else {
        turn_away(stream, StatusCode::BAD_REQUEST, "this port speaks HTTPS; use https://".to_owned()).await;
    }
    Ok(())
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    routes: &Router,
    client: &Client,
    stop: &CancellationToken,
) {
    let service = service_fn(|request| answer(request, routes, client));
    let mut connection = std::pin::pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(READ_TIMEOUT)
            .max_buf_size(BUFFER)
            // A client may close its half once it has asked, as `nc` does.
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
    );
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() && client.busy.load(Ordering::Relaxed) {
        // Whoever waits for the outcome of a command still gets it.
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

async fn answer(request: Request<Incoming>, routes: &Router, client: &Client) -> Result<Response, Infallible> {
    let (mut head, body) = request.into_parts();
    head.extensions.insert(Arrived(Instant::now()));
    let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time");
    let body = match timeout(READ_TIMEOUT, read_body(Body::new(body))).await.map_err(late).flatten() {
        Ok(body) => body,
        Err(error) => return Ok(error.into_response()),
    };
    head.extensions.insert(ConnectInfo(client.peer));
    client.busy.store(true, Ordering::Relaxed);
    let response = TowerToHyperService::new(routes.clone()).call(Request::from_parts(head, Body::from(body))).await;
    *client.used.lock() = Instant::now();
    client.busy.store(false, Ordering::Relaxed);
    response
}

async fn read_body(body: Body) -> Result<Bytes, ApiError> {
    let within_limit = |length: u64| {
        let refusal = || ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than the limit of 64 KiB");
        if length > MAX_BODY as u64 { Err(refusal()) } else { Ok(()) }
    };
    within_limit(body.size_hint().lower())?;
    let mut chunks = body.into_data_stream();
    let mut whole = Vec::new();
    while let Some(chunk) = chunks.next().await {
        whole.extend_from_slice(&chunk.map_err(ApiError::bad_request)?);
        within_limit(whole.len() as u64)?;
    }
    Ok(whole.into())
}
