//! TCP set up for unattended use: capped listeners, and sockets that notice a vanished peer.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Sends small frames at once, and probes an idle peer so that a half-open socket ends.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
    SockRef::from(stream).set_tcp_keepalive(&keepalive)
}

/// Connects to `host:port` within `timeout` and [`tune`]s the socket.
pub async fn connect(address: &str, timeout: Duration) -> io::Result<TcpStream> {
    let stream = tokio::time::timeout(timeout, TcpStream::connect(address)).await??;
    // With nobody listening on a local port, TCP can connect a socket to itself.
    if stream.local_addr()? == stream.peer_addr()? {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    tune(&stream)?;
    Ok(stream)
}

/// A listener that admits a limited number of clients and outlives accept errors.
#[derive(Debug)]
pub struct Listener {
    inner: TcpListener,
    limit: usize,
    places: Arc<Semaphore>,
    refused: Arc<AtomicU64>,
}

/// An admitted client. Its place is free again when `place` is dropped.
#[derive(Debug)]
pub struct Connection {
    /// The socket, already [`tune`]d.
    pub stream: TcpStream,
    /// The client's address; IPv4 clients of an IPv6 listener appear as IPv4.
    pub peer: SocketAddr,
    /// Keep this for as long as the socket is open.
    pub place: OwnedSemaphorePermit,
}

impl Listener {
    /// Admits up to `limit` clients at once, and counts those turned away in `refused`.
    pub fn new(inner: TcpListener, limit: usize, refused: Arc<AtomicU64>) -> Self {
        let places = Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS)));
        Self { inner, limit, places, refused }
    }

    /// The bound address.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    /// Waits for the next admitted client. Cancel-safe.
    pub async fn accept(&self) -> Connection {
        loop {
            let (stream, mut peer) = match self.inner.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Usually the process is out of descriptors; trying again at once would spin.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            peer.set_ip(peer.ip().to_canonical());
            let Ok(place) = self.places.clone().try_acquire_owned() else {
                let count = self.refused.fetch_add(1, Ordering::Relaxed) + 1;
                if count.is_power_of_two() {
                    let limit = self.limit;
                    tracing::warn!(%peer, count, "refused: the limit is {limit} connections (max_connections)");
                }
                continue;
            };
            if tune(&stream).is_ok() {
                return Connection { stream, peer, place };
            }
        }
    }
}
