//! Accepts connections and keeps the limits, so that idle, slow or too many clients cost the others nothing.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{ConnectInfo, Request};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use packgate_protocols::net::{Connection, Listener};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::clients::{self, Client, Clients, Phase};
use super::error::ApiError;
use super::tls::Identity;
use super::{commands, delivery};
use crate::outputs::Context;
use crate::runtime::UnreadAnswers;

const MAX_BODY: usize = 64 * 1024;
/// The most that is buffered for a connection in each direction, and so the limit on a request's headers.
const BUFFER: usize = 64 * 1024;
/// For a request's headers, counted from the last answer, and again for its body and for a TLS handshake.
const READ_TIMEOUT: Duration = Duration::from_secs(20);
const FIRST_BYTE_OF_TLS: u8 = 0x16;

/// What is known of a request before its login.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    /// When its headers were complete.
    pub time: Instant,
    /// Whether it asks for a Stop or an Abort.
    pub is_stop: bool,
}

/// What all connections share.
struct Server {
    tls: Option<Identity>,
    routes: Router,
    limit: usize,
    unread: Arc<UnreadAnswers>,
    stop: CancellationToken,
}

pub(super) async fn serve(listener: Listener, tls: Option<Identity>, routes: Router, limit: usize, context: Context) {
    let mut clients = Clients::new(limit, context.plant.health.refused.counter("http"));
    let server =
        Arc::new(Server { tls, routes, limit, unread: context.plant.unread.clone(), stop: context.stop.clone() });
    loop {
        let Connection { stream, peer, .. } = listener.accept().await;
        let client = clients.admit(peer);
        let server = server.clone();
        context.tasks.spawn(async move {
            tokio::select! {
                _ = attend(stream, &server, &client) => {}
                () = client.dismissed() => {}
            }
        });
        // In a flood, this connection is read before later ones push it out.
        tokio::task::yield_now().await;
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

async fn attend(stream: TcpStream, server: &Server, client: &Client) -> std::io::Result<()> {
    let Some(tls) = &server.tls else {
        converse(stream, server, client).await;
        return Ok(());
    };
    let mut first = [0];
    timeout(READ_TIMEOUT, stream.peek(&mut first)).await??;
    if first == [FIRST_BYTE_OF_TLS] {
        converse(timeout(READ_TIMEOUT, tls.acceptor().accept(stream)).await??, server, client).await;
    } else {
        turn_away(stream, StatusCode::BAD_REQUEST, "this port speaks HTTPS; use https://".to_owned()).await;
    }
    Ok(())
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, server: &Server, client: &Client) {
    let service = service_fn(|request| answer(request, server, client));
    let mut connection = std::pin::pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(READ_TIMEOUT)
            .max_buf_size(BUFFER)
            // A client may close its half once it has asked, as `nc` does.
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
    );
    if server.stop.run_until_cancelled(connection.as_mut()).await.is_none() && client.phase() == Phase::Waiting {
        // Whoever waits for the outcome of a command still gets it.
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

async fn answer(request: Request<Incoming>, server: &Server, client: &Client) -> Result<Response, Infallible> {
    client.enter(Phase::Asking);
    let response = route(request, server, client).await.into_response();
    let mut response = delivery::deliver(response, server.unread.share(client.close.clone())).await;
    client.enter(Phase::Answered);
    if client.is_surplus() {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(response)
}

async fn route(request: Request<Incoming>, server: &Server, client: &Client) -> Result<Response, ApiError> {
    let time = Instant::now();
    let (mut head, body) = request.into_parts();
    let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time");
    let body = timeout(READ_TIMEOUT, read_body(Body::new(body))).await.map_err(late)??;
    let is_stop = commands::is_stop(&head, &body);
    if client.is_surplus() && !is_stop {
        return Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, clients::limit_text(server.limit)));
    }
    client.enter(Phase::Waiting);
    head.extensions.insert(Arrival { time, is_stop });
    head.extensions.insert(ConnectInfo(client.peer));
    let request = Request::from_parts(head, Body::from(body));
    let Ok(response) = TowerToHyperService::new(server.routes.clone()).call(request).await;
    Ok(response)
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
