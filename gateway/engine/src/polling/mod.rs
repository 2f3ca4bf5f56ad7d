//! What a polling source reads next, and what it does when a reply does not come.
//!
//! The source numbers its reads, each of which is one request. `schedule` shares the machine's time among them, `misses`
//! tells a lost reply from a read that is never answered and from a machine that is gone, and `left_out` keeps the reads
//! that are never answered. `quirks` turns what was seen into findings. `pacing` is about the connection, with what
//! `request_pause` and `lateness` learn of each unit behind it.

mod kind;
mod lateness;
mod left_out;
mod misses;
mod pacing;
mod quirks;
mod request_pause;
mod schedule;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

pub use self::kind::ReadKind;
use self::left_out::LeftOut;
use self::misses::Trouble;
pub use self::misses::{Down, Unanswered};
pub use self::pacing::Pacing;
use self::quirks::Quirks;
use self::schedule::Schedule;
use crate::{Finding, Pace, Readings, Timing};

/// A new link's first snapshot waits this long for all tags, so that a quick machine comes up whole.
const FIRST_SNAPSHOT: Duration = Duration::from_millis(250);
/// Values of a slow cycle are published at least this often.
const PUBLISH: Duration = Duration::from_millis(100);
/// So that a machine that ends each connection is not asked without a break.
const SIGN_OF_LIFE_PAUSE: Duration = Duration::from_millis(100);
/// A value counts as changing for this many reads after its last change.
const CHANGING_READS: u8 = 20;

/// What the source is to send now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadTurn {
    /// The reads of [`Poller::batch`]. `limit` is a shorter wait than `timeout`.
    Reads { limit: Option<Duration> },
    /// The first value of this read, alone. Any reply will do.
    Witness(usize),
    /// The link has been quiet: ask for a sign of life, or else as for a witness.
    Heartbeat(usize),
}

/// What follows from a finished turn.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct TurnEnd {
    /// The readings so far are to be published now.
    pub publish: bool,
    /// All tags have been read once more.
    pub cycle_ended: bool,
    pub findings: Vec<Finding>,
}

/// What is known of one read.
#[derive(Debug, Clone, Copy, Default)]
struct Read {
    /// Whether the machine has it at all, and whether the source makes this request at present.
    is_read: bool,
    is_wanted: bool,
    /// It holds several values, which could be read apart.
    can_split: bool,
    /// Which of its lanes makes it, if it is in several.
    kind: Option<ReadKind>,
    is_left_out: bool,
    has_answered: bool,
    stays_busy: bool,
    /// These two count since its last answer.
    misses: u8,
    links_ended: u8,
    /// For how many more reads it counts as changing.
    changing_for: u8,
    /// Of its last answer.
    fingerprint: u32,
}

impl Read {
    fn is_polled_as(&self, kind: ReadKind) -> bool {
        self.is_wanted && !self.is_left_out && self.kind.is_none_or(|own| own == kind)
    }

    fn is_changing(&self) -> bool {
        self.changing_for > 0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Origin {
    Lane(usize),
    LeftOut,
    Witness,
}

/// The request of the present turn.
#[derive(Debug, Clone, Copy)]
struct Sent {
    origin: Origin,
    at: Instant,
    /// See [`Poller::reply_took`].
    reply_time: Option<Duration>,
    limit: Option<Duration>,
}

/// Lasts over many links.
///
/// A turn is [`Self::next`]; then either [`Self::missed`], or [`Self::replied`] and what became of each read of the batch;
/// and then [`Self::end_turn`].
pub struct Poller {
    timing: Timing,
    reads: Vec<Read>,
    schedule: Schedule,
    left_out: LeftOut,
    quirks: Quirks,
    /// As configured, or longer if [`Pacing`] has learnt so.
    request_pause: Duration,
    connect_pause: Duration,
    /// Other units use the connection, and get it for as long again after each timeout.
    shares_line: bool,

    sent: Option<Sent>,
    /// Each read after its place in its lane.
    batch: Vec<(usize, usize)>,
    /// A read of the batch is to be made again, so the lane stays there.
    is_stalled: bool,
    /// The lane that has just met a busy machine. Nothing else is read until it has had its first further try.
    busy_lane: Option<(usize, Instant)>,
    takes_batches: bool,

    trouble: Option<Trouble>,
    /// The read that was missed, until it is answered or left out.
    first_miss: Option<usize>,
    /// That may be for want of a pause.
    miss_is_explained: bool,
    /// From earlier links.
    blamed: Option<Unanswered>,
    /// The first request of the next link is a witness.
    needs_witness: bool,
    /// Asked since the last reply.
    witnesses: usize,
    /// The last two different reads that were answered.
    last_answered: [Option<usize>; 2],
    /// The machine has met a read with silence at each try.
    ignores_reads: bool,
    slowest_reply: Duration,

    /// These are about the present link.
    has_replied: bool,
    last_reply: Instant,
    heartbeat_at: Instant,
    state_is_in_doubt: bool,
    has_news: bool,
    has_published: bool,
    publish_by: Instant,
}

impl Poller {
    /// `reads` are numbers below `count`, in the order in which they are to be made. All are wanted at first.
    /// One that is given with several kinds gets its present one by [`Self::renew`].
    pub fn new(timing: Timing, count: usize, reads: &[(usize, ReadKind)], now: Instant) -> Self {
        let mut all = vec![Read::default(); count];
        for (read, _) in reads {
            all[*read] = Read { is_read: true, is_wanted: true, ..Read::default() };
        }
        Self {
            schedule: Schedule::new(&timing, reads, now),
            timing,
            reads: all,
            left_out: LeftOut::new(now),
            quirks: Quirks::default(),
            request_pause: timing.request_pause,
            connect_pause: timing.connect_pause,
            shares_line: false,
            sent: None,
            batch: Vec::new(),
            is_stalled: false,
            busy_lane: None,
            takes_batches: timing.request_pause.is_zero(),
            trouble: None,
            first_miss: None,
            miss_is_explained: false,
            blamed: None,
            needs_witness: false,
            witnesses: 0,
            last_answered: [None; 2],
            ignores_reads: false,
            slowest_reply: Duration::ZERO,
            has_replied: false,
            last_reply: now,
            heartbeat_at: now,
            state_is_in_doubt: false,
            has_news: false,
            has_published: false,
            publish_by: now,
        }
    }

    /// Takes over what is known of the connection. Call it before each turn, and before [`Self::missed`].
    pub fn allow_for(&mut self, pacing: &Pacing, unit: u8) {
        self.request_pause = self.timing.request_pause.max(pacing.learnt_request_pause(unit));
        self.connect_pause = self.timing.connect_pause + pacing.learnt_connect_pause();
        self.shares_line = pacing.is_shared();
        self.miss_is_explained |= pacing.explains_miss(unit);
    }

    /// Call it before the first turn of each link.
    pub fn link_made(&mut self, now: Instant) {
        self.carry_trouble_over();
        self.schedule.restart(&self.timing, now);
        self.left_out.try_soon(now);
        self.sent = None;
        self.busy_lane = None;
        self.has_replied = false;
        self.heartbeat_at = now + self.timing.heartbeat;
        self.state_is_in_doubt = false;
        self.has_news = false;
        self.has_published = false;
        self.publish_by = now + FIRST_SNAPSHOT;
    }

    /// Whether the machine has replied on this link.
    pub fn has_replied(&self) -> bool {
        self.has_replied
    }

    /// Whether a request has been missed, and the state has not been read since.
    pub fn is_in_doubt(&self) -> bool {
        self.state_is_in_doubt
    }

    /// Whether the next turn goes on with the state.
    pub fn is_reading_state(&self) -> bool {
        self.schedule.is_reading_state() && self.trouble.is_none()
    }

    pub fn set_wanted(&mut self, read: usize, is_wanted: bool) {
        self.reads[read].is_wanted = is_wanted;
    }

    /// The read is wanted, and is another request from now on, of which nothing is known yet.
    pub fn renew(&mut self, read: usize, kind: ReadKind, can_split: bool) {
        self.left_out.remove(read);
        self.reads[read] = Read { is_read: true, is_wanted: true, kind: Some(kind), can_split, ..Read::default() };
    }

    pub fn has_answered(&self, read: usize) -> bool {
        self.reads[read].has_answered
    }

    pub fn is_left_out(&self, read: usize) -> bool {
        self.reads[read].is_left_out
    }

    pub fn left_out(&self) -> impl Iterator<Item = usize> {
        self.left_out.reads()
    }

    /// Takes a read that is [`Unanswered`] out of its lane. It is tried again now and then.
    pub fn leave_out(&mut self, read: usize, now: Instant) {
        self.left_out.add(read, self.reads[read].has_answered, now);
        self.reads[read].is_left_out = true;
        self.reads[read].misses = 0;
    }

    /// The connection has ended by itself, so the machine may be gone.
    pub fn ask_for_sign_of_life(&mut self, now: Instant) {
        self.heartbeat_at = self.heartbeat_at.min(now + SIGN_OF_LIFE_PAUSE);
    }

    /// When there is next something to do.
    pub fn due(&self) -> Instant {
        if let Some(trouble) = &self.trouble {
            return trouble.not_before;
        } else if let Some((_, until)) = self.busy_lane {
            return until;
        }
        let lanes = self.schedule.due();
        if self.schedule.is_reading_state() {
            return lanes;
        } else if self.state_is_in_doubt {
            return self.last_reply;
        }
        self.left_out.due().map_or(lanes, |due| due.min(lanes)).min(self.heartbeat_at)
    }

    /// What to send now, in at most `window` requests.
    pub fn next(&mut self, now: Instant, window: usize) -> Option<ReadTurn> {
        self.sent = None;
        self.batch.clear();
        self.is_stalled = false;
        match &self.trouble {
            Some(trouble) if now < trouble.not_before => return None,
            Some(Trouble { ask_again: Some(lane), .. }) => return Some(self.take(*lane, 1, now)),
            None if !self.needs_witness => {}
            _ => {
                if let Some(witness) = self.choose_witness() {
                    self.send(Origin::Witness, None, now);
                    return Some(ReadTurn::Witness(witness));
                }
            }
        }
        if self.busy_lane.is_some_and(|(_, until)| now < until) {
            return None;
        }
        let has_reads = |lane: &usize| self.schedule.lanes[*lane].remaining(&self.reads).next().is_some();
        if let Some(lane) = self.busy_lane.take().map(|(lane, _)| lane).filter(has_reads) {
            return Some(self.take(lane, 1, now));
        }
        self.schedule.begin_passes(&self.reads, now);
        self.schedule.end_passes(&self.reads, now);
        let is_free = self.has_replied && !self.schedule.is_reading_state();
        if let Some(read) = self.left_out.choose(now).filter(|_| is_free) {
            self.batch.push((0, read));
            self.send(Origin::LeftOut, None, now);
            Some(ReadTurn::Reads { limit: None })
        } else if let Some(lane) = self.schedule.choose(now) {
            // A read that has been missed goes out alone until it is answered or left out.
            let is_careful = self.schedule.lanes[lane].singly > 0 || self.first_miss.is_some();
            Some(self.take(lane, if self.takes_batches && !is_careful { window } else { 1 }, now))
        } else if self.heartbeat_at <= now && !self.schedule.is_reading_state() {
            self.heartbeat_at = now + self.timing.heartbeat;
            let witness = self.choose_witness()?;
            self.send(Origin::Witness, None, now);
            Some(ReadTurn::Heartbeat(witness))
        } else {
            None
        }
    }

    fn take(&mut self, lane: usize, window: usize, now: Instant) -> ReadTurn {
        let remaining = self.schedule.lanes[lane].remaining(&self.reads);
        // Among the reads of a batch, one that is ignored would cost all the others.
        let is_risky = |read: usize| self.ignores_reads && !self.reads[read].has_answered;
        for (place, read) in remaining.take(window.max(1)) {
            if is_risky(read) && !self.batch.is_empty() {
                break;
            }
            self.batch.push((place, read));
            if is_risky(read) {
                break;
            }
        }
        let limit = self.batch.first().and_then(|(_, read)| self.short_limit(*read));
        self.send(Origin::Lane(lane), limit, now);
        ReadTurn::Reads { limit }
    }

    fn send(&mut self, origin: Origin, limit: Option<Duration>, now: Instant) {
        self.sent = Some(Sent { origin, at: now, reply_time: None, limit });
    }

    /// The reads of the present turn.
    pub fn batch(&self) -> impl ExactSizeIterator<Item = usize> {
        self.batch.iter().map(|(_, read)| *read)
    }

    pub fn read_at(&self, place: usize) -> usize {
        self.batch[place].1
    }

    /// For a turn that may have been more than one request and its reply: how long the last reply took.
    pub fn reply_took(&mut self, time: Duration) {
        self.sent.iter_mut().for_each(|sent| sent.reply_time = Some(time));
    }

    /// The machine has replied to the present turn. The source must split or leave out the read that is returned.
    pub fn replied(&mut self, now: Instant) -> Option<Unanswered> {
        let sent = self.sent?;
        let took = now - sent.at;
        self.has_replied = true;
        self.needs_witness = false;
        self.witnesses = 0;
        self.last_reply = now;
        self.heartbeat_at = now + self.timing.heartbeat;
        self.quirks.answered(now);
        if self.batch.len() > 1 {
            self.quirks.batch_answered();
        } else {
            self.slowest_reply = self.slowest_reply.max(sent.reply_time.unwrap_or(took));
        }
        if let Origin::Lane(lane) = sent.origin {
            self.schedule.charge(lane, took + self.request_pause, true);
        }
        let is_made_good = self.first_miss.take_if(|read| self.batch.iter().any(|(_, own)| own == read)).is_some();
        if is_made_good {
            self.quirks.made_good(self.miss_is_explained, now);
        }
        self.miss_is_explained &= self.first_miss.is_some();
        let unanswered = self.end_trouble(sent.origin, now);
        self.has_news |= unanswered.is_some();
        unanswered
    }

    /// The read at this place of the batch has been answered, with values or with a refusal. `fingerprint` differs when
    /// the answer does.
    pub fn answered(&mut self, place: usize, fingerprint: u32, now: Instant) {
        if let Some(Sent { origin: Origin::Lane(lane), .. }) = self.sent.filter(|_| !self.is_stalled) {
            let lane = &mut self.schedule.lanes[lane];
            lane.has_given_up = false;
            if lane.busy.is_some() {
                self.quirks.busy(now);
            }
        }
        let number = self.batch[place].1;
        let read = &mut self.reads[number];
        let has_changed = read.has_answered && read.fingerprint != fingerprint;
        read.changing_for = if has_changed { CHANGING_READS } else { read.changing_for.saturating_sub(1) };
        read.fingerprint = fingerprint;
        read.stays_busy = false;
        if self.last_answered[0] != Some(number) {
            self.last_answered = [Some(number), self.last_answered[0]];
        }
        self.pass_over(place);
    }

    /// Goes on to the next read.
    pub fn pass_over(&mut self, place: usize) {
        let (place_in_lane, number) = self.batch[place];
        let read = &mut self.reads[number];
        read.has_answered = true;
        read.misses = 0;
        read.links_ended = 0;
        if std::mem::take(&mut read.is_left_out) {
            self.left_out.remove(number);
        }
        self.has_news = true;
        if let Some(Sent { origin: Origin::Lane(lane), .. }) = self.sent.filter(|_| !self.is_stalled) {
            let lane = &mut self.schedule.lanes[lane];
            lane.next = place_in_lane + 1;
            lane.busy = None;
            if lane.singly == 1 && self.quirks.batch_made_good(self.last_reply) {
                self.takes_batches = false;
            }
            lane.singly = lane.singly.saturating_sub(1);
        }
    }

    /// Notes in `readings` how long the passes take. Call it also when [`Self::next`] gave no turn.
    pub fn end_turn(&mut self, now: Instant, readings: &mut Readings) -> TurnEnd {
        self.sent = None;
        let mut end = TurnEnd { findings: std::mem::take(&mut self.quirks.findings), ..TurnEnd::default() };
        if self.trouble.is_some() {
            return end;
        }
        self.schedule.end_passes(&self.reads, now);
        // Half of a state would be published with the other half still old.
        if self.schedule.is_reading_state() {
            return end;
        }
        let ended = std::mem::take(&mut self.schedule.ended);
        self.state_is_in_doubt &= !ended.state;
        if let Some(took) = ended.cycle {
            readings.cycle_done(took, self.timing.poll);
            end.cycle_ended = true;
            if let Some(period) = self.schedule.crowding_period().filter(|_| took > 2 * self.timing.poll) {
                self.quirks.crowded_out(period);
            }
        }
        let is_due = ended.state && self.has_published || self.publish_by <= now || now < self.schedule.due();
        end.publish = end.cycle_ended || self.has_news && is_due;
        if end.publish {
            let longest_pass = self.schedule.longest_pass(now);
            readings.pace = Pace {
                longest_pass,
                tags: self.timing.poll.max(longest_pass),
                state: self.timing.state_poll.max(self.schedule.state_cycle()),
                grace: self.grace(),
            };
            self.publish_by = now + PUBLISH;
            self.has_published = true;
            self.has_news = false;
        }
        end
    }
}
