//! Tells a late reply from a lost one, on a connection that is given up after a timeout.
//!
//! The device sees that connection end at once, but what it still sends is heard. It is never used as a value.

use std::net::Shutdown;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use futures::FutureExt;
use packgate_engine::{Pacing, Timing};
use socket2::SockRef;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

/// So many old connections are listened to at a time, and each for so many bytes.
const MOST_CONNECTIONS: usize = 4;
const MOST_BYTES: usize = 32 * 1024;

/// Each task gives the unit, and how long its reply took.
#[derive(Default)]
pub(crate) struct LateReplies(JoinSet<Option<(u8, Duration)>>);

impl LateReplies {
    /// `is_reply` says whether the input holds the reply to the request that left at `sent`.
    pub(crate) fn listen(
        &mut self,
        mut stream: TcpStream,
        (unit, sent): (u8, Instant),
        timing: &Timing,
        mut is_reply: impl FnMut(&mut BytesMut) -> bool + Send + 'static,
    ) {
        if self.0.len() >= MOST_CONNECTIONS || SockRef::from(&stream).shutdown(Shutdown::Write).is_err() {
            return;
        }
        let hearing = async move {
            let mut input = BytesMut::new();
            let mut bytes = 0;
            while bytes < MOST_BYTES {
                bytes += stream.read_buf(&mut input).await.ok().filter(|count| *count > 0)?;
                if is_reply(&mut input) {
                    return Some((unit, sent.elapsed()));
                }
            }
            None
        };
        let deadline = sent + timing.latest_reply();
        self.0.spawn(tokio::time::timeout_at(deadline.into(), hearing).map(|heard| heard.ok().flatten()));
    }

    /// Hands on what has been heard.
    pub(crate) fn tell(&mut self, pacing: &mut Pacing) {
        while let Some(ended) = self.0.try_join_next() {
            if let Ok(Some((unit, took))) = ended {
                pacing.came_late(unit, took);
            }
        }
    }
}
