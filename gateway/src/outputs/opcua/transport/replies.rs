//! The frames that wait for one client. They count among the unread answers.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout_at};

use crate::runtime::{LARGEST_SHARE, Share};

/// How long a client may leave its replies unread.
pub(super) const STALL: Duration = Duration::from_secs(30);

pub(super) struct Replies {
    pieces: VecDeque<Bytes>,
    bytes: usize,
    /// For the next piece to be taken.
    deadline: Instant,
    share: Share,
}

impl Replies {
    pub(super) fn new(share: Share) -> Self {
        Self { pieces: VecDeque::new(), bytes: 0, deadline: Instant::now(), share }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub(super) fn push(&mut self, piece: Bytes) -> io::Result<()> {
        if self.is_empty() {
            self.deadline = Instant::now() + STALL;
        }
        self.bytes += piece.len();
        if self.bytes > LARGEST_SHARE {
            return Err(io::Error::other("the client leaves too many replies unread"));
        }
        self.pieces.push_back(piece);
        self.share.resize(self.bytes);
        Ok(())
    }

    /// Cancel-safe.
    pub(super) async fn send_some(&mut self, client: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let Some(piece) = self.pieces.front_mut() else { return Ok(()) };
        let sent = timeout_at(self.deadline, client.write(piece)).await??;
        piece.advance(sent);
        if piece.is_empty() {
            self.pieces.pop_front();
        }
        self.bytes -= sent;
        self.deadline = Instant::now() + STALL;
        self.share.resize(self.bytes);
        self.share.note_read();
        Ok(())
    }

    pub(super) async fn send_all(&mut self, client: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        while !self.is_empty() {
            self.send_some(client).await?;
        }
        Ok(())
    }
}
