//! What follows when a request gets no reply: it was lost, the machine never answers that read, or the machine is gone.
//!
//! A missed read is asked for again at once. If that is missed too, a witness is asked: a value that the machine is known
//! to give. While witnesses are answered, misses count against the read. If nothing is answered, the machine is down.

use std::time::{Duration, Instant};

use super::{Origin, Poller, Sent};
use crate::Failure;

/// Between tries that fail at once, the pause doubles from the first to the second.
const RETRY_PAUSES: (Duration, Duration) = (Duration::from_millis(25), Duration::from_millis(200));
/// Before the first further try of a read that met a busy machine, and before later ones.
const BUSY_PAUSES: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(500));
/// A read at which this many links in a row have ended is left out.
const LINKS_TO_BLAME: u8 = 2;
/// A machine that loses replies gets up to so many more tries, since several may be lost in a row by chance.
const TRIES_IF_LOSSY: u8 = 2;
/// See [`Poller::short_limit`].
const SHORTEST_LIMIT: Duration = Duration::from_millis(100);
const LIMIT_FACTOR: u32 = 10;

/// The misses since the last reply.
pub(super) struct Trouble {
    since: Instant,
    /// All of them, and those that say something about the machine.
    misses: u8,
    telling_misses: u8,
    /// The read that it began with.
    suspect: Option<(usize, Failure)>,
    /// That read's lane, if it is to be asked for again before any witness.
    pub ask_again: Option<usize>,
    pub not_before: Instant,
}

/// A read that has been missed at each try, while the machine answers others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Unanswered {
    pub read: usize,
    pub failure: Failure,
}

/// The link has to end.
#[derive(Debug, PartialEq, Eq)]
pub struct Down;

impl Poller {
    /// The request of the present turn has got no usable reply. Without a turn, it was some other read.
    pub fn missed(&mut self, failure: Failure, now: Instant) -> Result<(), Down> {
        let sent = self.sent.take();
        // A machine that is down gets one request for each connection, so that it is not flooded as it starts.
        if !self.has_replied {
            self.needs_witness = true;
            return Err(Down);
        }
        self.state_is_in_doubt = true;
        let mut trouble = self.trouble.take().unwrap_or(Trouble {
            since: now,
            misses: 0,
            telling_misses: 0,
            suspect: None,
            ask_again: None,
            not_before: now,
        });
        trouble.ask_again = None;
        let was_expected = sent.is_some_and(|sent| self.blame(&mut trouble, sent, failure, now));
        trouble.misses = trouble.misses.saturating_add(1);
        trouble.telling_misses = trouble.telling_misses.saturating_add(u8::from(!was_expected));
        trouble.not_before = now + pause_after(trouble.misses);
        let is_down =
            trouble.telling_misses >= self.misses_to_be_down() && now >= trouble.since + self.timing.patience();
        self.trouble = Some(trouble);
        if is_down { Err(Down) } else { Ok(()) }
    }

    /// Counts a miss against what was sent. Returns whether it was to be expected.
    fn blame(&mut self, trouble: &mut Trouble, sent: Sent, failure: Failure, now: Instant) -> bool {
        match (sent.origin, self.batch.as_slice()) {
            (Origin::LeftOut, &[(_, read)]) => {
                self.left_out.try_failed(read, now - sent.at, now);
                return true;
            }
            (Origin::Lane(lane), &[(_, read)]) => {
                self.schedule.charge(lane, now - sent.at, false);
                if self.reads[read].misses == 0 {
                    self.first_miss = Some(read);
                }
                if self.schedule.lanes[lane].singly > 0 {
                    self.quirks.batch_explained();
                }
                self.reads[read].misses = self.reads[read].misses.saturating_add(1);
                trouble.suspect = Some((read, failure));
                trouble.ask_again = (trouble.misses == 0 && !self.has_failed(read)).then_some(lane);
            }
            // The replies after a lost one would be credited to the wrong reads, so all of them are asked for again.
            (Origin::Lane(lane), batch) => {
                self.schedule.lanes[lane].singly = batch.len();
                self.schedule.charge(lane, now - sent.at, false);
                self.quirks.batch_failed();
            }
            _ => {
                if let Some((read, _)) = trouble.suspect {
                    self.reads[read].misses = self.reads[read].misses.min(1);
                }
            }
        }
        sent.limit.is_some()
    }

    fn retries(&self) -> u8 {
        self.timing.retries + if self.quirks.is_lossy { self.timing.retries.min(TRIES_IF_LOSSY) } else { 0 }
    }

    /// The last of them is a witness, unless the machine has only one value.
    fn misses_to_be_down(&self) -> u8 {
        match self.retries() {
            0 if self.reads.len() == 1 => 1,
            0 => 2,
            retries => retries.max(2) + 1,
        }
    }

    /// How much longer than a timeout a value may stay unread, while it is being asked for again.
    pub(super) fn grace(&self) -> Duration {
        let pauses = self.request_pause + self.connect_pause + RETRY_PAUSES.1 / 2;
        let others_turn = if self.shares_line { self.timing.timeout } else { Duration::ZERO };
        u32::from(self.misses_to_be_down() - 1) * (self.timing.timeout + others_turn + pauses)
    }

    /// On a machine that is known to ignore reads, one that it has never answered is given up sooner.
    fn is_unlikely(&self, read: usize) -> bool {
        self.ignores_reads && !self.reads[read].has_answered
    }

    /// Such a read waits only for a multiple of the slowest reply. Its later tries get the whole timeout.
    pub(super) fn short_limit(&self, read: usize) -> Option<Duration> {
        let limit = (LIMIT_FACTOR * self.slowest_reply).max(SHORTEST_LIMIT);
        (self.is_unlikely(read) && limit < self.timing.timeout).then_some(limit)
    }

    fn has_failed(&self, read: usize) -> bool {
        let retries = match self.is_unlikely(read) {
            true if self.reads[read].can_split => 0,
            true => self.timing.retries.min(1),
            false => self.retries(),
        };
        self.reads[read].misses > retries
    }

    /// Ends the trouble, since the machine has replied.
    pub(super) fn end_trouble(&mut self, origin: Origin, now: Instant) -> Option<Unanswered> {
        let Some(trouble) = self.trouble.take() else { return self.blamed.take() };
        self.schedule.read_state_soon(now);
        let (read, failure) =
            trouble.suspect.filter(|(read, _)| origin == Origin::Witness && self.has_failed(*read))?;
        self.ignores_reads |= failure == Failure::Timeout;
        self.first_miss = None;
        Some(Unanswered { read, failure })
    }

    /// The machine has answered a request that was not the poller's, or a part of a batch, or has sent a reply that
    /// could not be believed.
    pub fn heard(&mut self) {
        self.has_replied = true;
        if let (Some(_), &[(_, read)]) = (self.sent, self.batch.as_slice()) {
            self.reads[read].misses = self.reads[read].misses.min(1);
        }
        if let Some(trouble) = &mut self.trouble {
            trouble.telling_misses = 0;
        }
    }

    /// Some reads take a machine's port down for longer than a link waits for it.
    pub(super) fn carry_trouble_over(&mut self) {
        if let Some((read, failure)) = self.trouble.take().and_then(|trouble| trouble.suspect) {
            let ended = &mut self.reads[read].links_ended;
            *ended = ended.saturating_add(1);
            self.blamed = (*ended >= LINKS_TO_BLAME).then_some(Unanswered { read, failure });
            self.needs_witness = true;
        }
        self.reads.iter_mut().for_each(|read| read.misses = 0);
        self.first_miss = None;
    }

    /// Takes turns between the value that is most sure to be answered, and each of the others.
    pub(super) fn choose_witness(&mut self) -> Option<usize> {
        let suspect = self.trouble.as_ref().and_then(|trouble| trouble.suspect).map(|(read, _)| read);
        let suspect = suspect.or(self.blamed.map(|blamed| blamed.read));
        let fits = |read: &usize| self.reads[*read].is_read && !self.reads[*read].is_left_out && Some(*read) != suspect;
        let asked = self.witnesses;
        let surest = self.last_answered.into_iter().chain([self.schedule.main_state_read()]).flatten().find(fits);
        let others = || (0..self.reads.len()).filter(fits);
        let other = || others().nth(asked / 2 % others().count().max(1));
        let witness = surest.filter(|_| asked.is_multiple_of(2)).or_else(other).or(suspect);
        self.witnesses += 1;
        witness.or_else(|| self.left_out.reads().next())
    }

    /// Whether the machine was busy at each try of this read, and has not answered it since.
    pub fn stays_busy(&self, read: usize) -> bool {
        self.reads[read].stays_busy
    }

    pub fn has_busy_reads(&self) -> bool {
        self.reads.iter().any(|read| read.stays_busy && read.is_wanted)
    }

    /// The machine is too busy for the read at this place of the batch. Returns whether it will be asked for again.
    /// If not, the source goes on as for a refusal, with [`Self::pass_over`].
    pub fn busy(&mut self, place: usize, now: Instant) -> bool {
        let Some(Sent { origin: Origin::Lane(number), .. }) = self.sent else { return false };
        if self.is_stalled {
            return true;
        }
        let read = &mut self.reads[self.batch[place].1];
        let lane = &mut self.schedule.lanes[number];
        let tries = lane.busy.take().map_or(0, |(tries, _)| tries);
        // The first further try is quick, so every read gets it. The slow ones would hold up a whole lane.
        let retries =
            if lane.has_given_up || read.stays_busy { self.timing.retries.min(1) } else { self.timing.retries };
        if tries >= retries {
            lane.has_given_up |= !read.stays_busy;
            read.stays_busy = true;
            return false;
        }
        let pause = if tries == 0 { BUSY_PAUSES.0 } else { BUSY_PAUSES.1 };
        lane.busy = Some((tries + 1, now + pause));
        self.busy_lane = (tries == 0).then_some((number, now + pause));
        self.is_stalled = true;
        true
    }
}

fn pause_after(misses: u8) -> Duration {
    let (first, longest) = RETRY_PAUSES;
    if misses > 1 { (first * (1 << (misses - 2).min(8))).min(longest) } else { Duration::ZERO }
}
