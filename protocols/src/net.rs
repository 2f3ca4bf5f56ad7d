//! TCP set up for unattended use: capped listeners, and sockets that notice a vanished peer.

use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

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

/// Whether closing the socket throws away what it has not delivered. Otherwise the kernel goes on trying for minutes,
/// even after the process has ended, and a write that has long been given up may still reach the machine.
pub fn discard_on_close(socket: &impl AsFd, discard: bool) -> io::Result<()> {
    SockRef::from(socket).set_linger(discard.then_some(Duration::ZERO))
}

/// When a server's input can have arrived at the earliest. A client may send requests ahead, which then wait unread
/// while an earlier one is being answered.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    earliest: Instant,
    /// Whatever is unread came after this.
    emptied: Instant,
    is_behind: bool,
}

impl Default for Arrival {
    fn default() -> Self {
        let now = Instant::now();
        Self { earliest: now, emptied: now, is_behind: false }
    }
}

impl Arrival {
    /// An answer that comes quicker than this has kept nothing waiting.
    const SLOW: Duration = Duration::from_millis(10);

    /// For what was last read.
    pub fn earliest(&self) -> Instant {
        self.earliest
    }

    /// Call it after each read, with whether that has filled its buffer.
    pub fn has_read(&mut self, filled: bool) {
        let now = Instant::now();
        self.earliest = if self.is_behind { self.emptied } else { now };
        self.emptied = if filled { self.earliest } else { now };
        self.is_behind = filled;
    }

    /// Call it when an answer is ready, before it is sent.
    pub fn has_answered(&mut self, stream: &TcpStream) {
        if !self.is_behind && self.emptied.elapsed() > Self::SLOW {
            self.is_behind = SockRef::from(stream).peek(&mut [MaybeUninit::uninit()]).is_ok();
            if !self.is_behind {
                self.emptied = Instant::now();
            }
        }
    }
}

/// Of all listeners, since they run out of descriptors together.
static FAILED_ACCEPTS: AtomicU64 = AtomicU64::new(0);

/// Counts one more, and returns the count each time that it has doubled. So a flood costs only a few lines.
fn count_for_log(counter: &AtomicU64) -> Option<u64> {
    Some(counter.fetch_add(1, Ordering::Relaxed) + 1).filter(|count| count.is_power_of_two())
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
                    if let Some(count) = count_for_log(&FAILED_ACCEPTS) {
                        tracing::warn!(%error, count, "cannot accept a connection");
                    }
                    tokio::time::sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            peer.set_ip(peer.ip().to_canonical());
            let Ok(place) = self.places.clone().try_acquire_owned() else {
                if let Some(count) = count_for_log(&self.refused) {
                    let limit = self.limit;
                    tracing::warn!(%peer, count, "refused: the limit is {limit} connections (max_connections)");
                }
                continue;
            };
            if tune(&stream).is_ok() {
                // Otherwise the kernel keeps megabytes for each client that does not read.
                #[cfg(target_os = "linux")]
                let _ = SockRef::from(&stream).set_tcp_notsent_lowat(64 * 1024);
                return Connection { stream, peer, place };
            }
        }
    }
}
