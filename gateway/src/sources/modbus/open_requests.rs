//! The requests that one unit may still answer.
//!
//! A unit answers in order, so a reply settles the oldest open request that it fits and all before it. After a lost
//! reply that leaves one request too many open, for as long as all replies have the same form. But a unit that is behind
//! sends its replies without being asked. So what it owes is written off when it has been prompt three times: silent
//! until it was asked, and then as quick as usual.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::frames::{fits, is_read, length_of_reply_to, promises_more};

const PROMPT_REPLIES: u8 = 3;
/// No reply is expected later than this, nor to more requests than these.
const LONGEST_DELAY: Duration = Duration::from_mins(1);
const MOST_OPEN: usize = 64;
/// What the computer, an adapter or a network may add to a unit's usual time.
const JITTER: Duration = Duration::from_millis(30);
/// Lets the usual time rise from nothing.
const SMALLEST_RISE: Duration = Duration::from_millis(5);

/// A reply that may still come.
struct Owed {
    prompt_replies: u8,
    since: Instant,
}

/// What a reply has settled.
pub(super) struct Settled {
    /// The oldest request that it fits.
    pub request: Bytes,
    /// It can only answer the present request, or an earlier read that is the same.
    pub is_present: bool,
}

#[derive(Default)]
pub(super) struct OpenRequests {
    open: VecDeque<Bytes>,
    /// One for each open request but the present one.
    owed: VecDeque<Owed>,
    /// How long a reply takes.
    usual: Option<Duration>,
}

impl OpenRequests {
    pub(super) fn sent(&mut self, request: Bytes, timeout: Duration, now: Instant) {
        self.owed.drain(..self.owed.len().saturating_sub(self.open.len().min(MOST_OPEN)));
        self.owed.resize_with(self.open.len().min(MOST_OPEN), || Owed { prompt_replies: 0, since: now });
        let longest = LONGEST_DELAY.max(5 * timeout);
        self.owed.retain(|owed| owed.prompt_replies < PROMPT_REPLIES && now < owed.since + longest);
        self.open.drain(..self.open.len() - self.owed.len());
        self.open.push_back(request);
    }

    /// The present request has got no reply.
    pub(super) fn missed(&mut self, now: Instant) {
        self.owed.push_back(Owed { prompt_replies: 0, since: now });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub(super) fn fitting<'a>(&'a self, reply: &'a [u8]) -> impl Iterator<Item = &'a Bytes> {
        self.open.iter().filter(|request| fits(request, reply))
    }

    pub(super) fn expects(&self, reply: &[u8]) -> bool {
        self.fitting(reply).next().is_some()
    }

    /// See [`length_of_reply_to`].
    pub(super) fn reply_length(&self, start: [u8; 2]) -> Option<usize> {
        self.open.iter().find_map(|request| length_of_reply_to(request, start))
    }

    /// Within this time the unit sends the next reply that it owes, unless that one is late.
    pub(super) fn reply_time(&self, timeout: Duration) -> Duration {
        (self.usual.unwrap_or_default() * 3 / 2 + JITTER).min(timeout)
    }

    /// The first reply since the present request has come after `took`. The unit had been silent for `silence` before
    /// that request. Call it before [`Self::settle`].
    pub(super) fn time(&mut self, silence: Duration, took: Duration, timeout: Duration) {
        let reply_time = self.reply_time(timeout);
        if silence >= reply_time && took <= reply_time {
            self.owed.iter_mut().for_each(|owed| owed.prompt_replies = owed.prompt_replies.saturating_add(1));
        }
        self.usual = Some(match self.usual {
            None if self.open.len() == 1 => took,
            Some(usual) if self.open.len() == 1 => took.clamp(usual * 7 / 8, 2 * usual + SMALLEST_RISE),
            // An earlier request's reply may come after any time, so it must not make the unit seem quicker.
            usual => {
                let usual = usual.unwrap_or_default();
                took.min(usual * 5 / 4 + SMALLEST_RISE).min(timeout / 4).max(usual)
            }
        });
    }

    /// `present` is the request that waits for a reply. `None` if no open request fits.
    pub(super) fn settle(&mut self, reply: &[u8], present: Option<&Bytes>) -> Option<Settled> {
        let oldest = self.open.iter().position(|request| fits(request, reply))?;
        let is_present = present.is_some_and(|present| match is_read(present) {
            true => self.fitting(reply).all(|request| request == present),
            // The same write may have been carried out before, and be refused now.
            false => oldest + 1 == self.open.len(),
        });
        let request = self.open[oldest].clone();
        self.open.drain(..oldest + usize::from(!promises_more(reply)));
        Some(Settled { request, is_present })
    }
}
