//! Which reply to believe, where replies carry no transaction id. It reads no clock and does no I/O.
//!
//! A reply that shows what the same read showed last time is believed: at worst it keeps a value for one more poll. A
//! changed one is believed if it can only be this read's. It may be another's if an earlier request is still open, if it
//! is a copy of a reply just before it, or if the unit is under watch: at the start, after a miss, and after a frame that
//! nobody waited for. The line is then heard out, and the read is made again. A write is never made again.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::frames::{Frame, fits, is_exception, is_read, length_of_reply_to, promises_more};
use super::open_requests::OpenRequests;

/// A unit is under watch for this many timeouts, or for this long once it has sent a reply twice.
const WATCH_TIMEOUTS: u32 = 3;
const WATCH_AFTER_COPY: Duration = Duration::from_mins(10);
/// So many of the last timeout's frames may come again.
const RECENT_FRAMES: usize = 8;
/// More reads than one unit can be polled for are left over from earlier configurations.
const MOST_READS: usize = 10_000;
const MOST_ASKINGS: u8 = 6;

/// Whether a read whose replies were in doubt is made once more in the same turn, which a Stop has to wait for.
pub(super) fn may_ask_again(askings: u8, took: Duration, timeout: Duration) -> bool {
    askings == 1 || askings < MOST_ASKINGS && took < timeout
}

/// How far a reply's unit id is to be trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum UnitIds {
    Right,
    /// A unit may answer under a wrong id, but not under that of another unit on the line.
    Distinct,
    /// Several units may answer under one id.
    Any,
}

/// A request, and how its reply is to be judged.
#[derive(Clone)]
pub(super) struct Asking {
    pub unit: u8,
    pub pdu: Bytes,
    pub unit_ids: UnitIds,
    pub timeout: Duration,
    /// A poll can bear a value that is one poll old. A read for the gate cannot.
    pub is_poll: bool,
}

/// What a frame turns out to be.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Heard {
    /// The reply of this unit, which ends the exchange.
    Reply(u8),
    /// Some other reply of this unit.
    From(u8),
    /// No request on the line is known that it answers.
    Stranger,
}

/// How an exchange ends whose time is up.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Reply(Bytes),
    AskAgain,
    Missed,
}

/// What a read has been answered with.
#[derive(Default)]
struct Known {
    values: Option<Bytes>,
    exception: Option<Bytes>,
    /// The last reply, if it was not believed.
    doubted: Option<Bytes>,
}

impl Known {
    fn has(&self, reply: &Bytes) -> bool {
        [&self.values, &self.exception].into_iter().flatten().any(|known| known == reply)
    }
}

#[derive(Default)]
struct Unit {
    open: OpenRequests,
    reads: HashMap<Bytes, Known>,
    watch_until: Option<Instant>,
    copies_until: Option<Instant>,
    last_frame: Option<Instant>,
    /// The id in its last reply that was believed.
    answers_as: Option<u8>,
    /// When the first request left that it has missed since its last frame.
    missed: Option<Instant>,
    /// How long that one took, if the next frame was its reply.
    maybe_late: Option<Duration>,
}

impl Unit {
    fn watch(&mut self, timeout: Duration, now: Instant) {
        self.watch_until = Some(now + WATCH_TIMEOUTS * timeout);
    }

    fn sends_copies(&self, now: Instant) -> bool {
        Some(now) < self.copies_until
    }

    fn is_watched(&self, now: Instant) -> bool {
        Some(now) < self.watch_until || self.sends_copies(now)
    }

    /// How far a reply is from the last values of each open read that it fits.
    fn distances<'a>(&'a self, reply: &'a [u8]) -> impl Iterator<Item = u32> {
        let known = self.open.fitting(reply).filter_map(|request| self.reads.get(request)?.values.as_ref());
        known.map(|values| distance(values, reply))
    }
}

/// The sum of the differences between the registers of two replies.
fn distance(a: &[u8], b: &[u8]) -> u32 {
    let word = |bytes: &[u8]| bytes.iter().fold(0, |word, byte| word << 8 | u32::from(*byte));
    a.chunks(2).zip(b.chunks(2)).map(|(a, b)| word(a).abs_diff(word(b))).sum()
}

/// The exchange that is under way.
struct Present {
    sent: Instant,
    deadline: Instant,
    /// Hearing the line out ends here at the latest.
    last_deadline: Instant,
    /// The last frame that fits, while the line is heard out.
    held: Option<Frame>,
    /// It is believed if no other follows.
    is_likely: bool,
    has_had_copy: bool,
}

struct Recent {
    frame: Frame,
    /// The unit and the request that it has settled.
    request: (u8, Bytes),
    at: Instant,
}

#[derive(Default)]
pub(super) struct Replies {
    units: BTreeMap<u8, Unit>,
    /// The last request, also after its exchange.
    asking: Option<Asking>,
    present: Option<Present>,
    recent: VecDeque<Recent>,
    /// Units whose reply came after a miss, and how long it took. Since this was last taken.
    pub late: Vec<(u8, Duration)>,
}

impl Replies {
    pub(super) fn sent(&mut self, asking: Asking, deadline: Instant, now: Instant) {
        self.abandon(now);
        let unit = self.units.entry(asking.unit).or_default();
        // It may still owe a reply to the gateway that ran before this one.
        if unit.watch_until.is_none() {
            unit.watch(asking.timeout, now);
        }
        if unit.open.is_empty() {
            unit.maybe_late = None;
        }
        unit.open.sent(asking.pdu.clone(), asking.timeout, now);
        let last_deadline = deadline + asking.timeout;
        self.present =
            Some(Present { sent: now, deadline, last_deadline, held: None, is_likely: false, has_had_copy: false });
        self.asking = Some(asking);
    }

    /// When to call [`Self::end`], unless the reply comes first.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.present.as_ref().map(|present| present.deadline)
    }

    /// Whether a reply has come, and the line is being heard out.
    pub(super) fn is_hearing_out(&self) -> bool {
        self.present.as_ref().is_some_and(|present| present.held.is_some())
    }

    /// The length of a reply that may come. See [`length_of_reply_to`].
    pub(super) fn reply_length(&self, start: [u8; 2]) -> Option<usize> {
        let open = self.units.values().find_map(|unit| unit.open.reply_length(start));
        open.or_else(|| self.recent.iter().find_map(|recent| length_of_reply_to(&recent.request.1, start)))
    }

    /// The unit that has sent a frame with this id.
    fn sender(&self, id: u8, asking: &Asking) -> u8 {
        let is_own = match asking.unit_ids {
            UnitIds::Right => true,
            UnitIds::Distinct => self.units.contains_key(&id),
            UnitIds::Any => {
                self.units.contains_key(&id) && self.units[&asking.unit].answers_as.is_some_and(|usual| usual != id)
            }
        };
        if is_own { id } else { asking.unit }
    }

    /// Takes each frame that comes, also between exchanges.
    pub(super) fn hear(&mut self, frame: &Frame, now: Instant) -> Heard {
        let Some(asking) = self.asking.clone() else { return Heard::Stranger };
        let sender = self.sender(frame.unit, &asking);
        if !self.units.contains_key(&sender) {
            return Heard::Stranger;
        }
        let is_awaited = self.present.is_some() && sender == asking.unit && fits(&asking.pdu, &frame.pdu);
        self.recent.retain(|recent| now < recent.at + asking.timeout);
        let is_copy = self.is_copy(frame, is_awaited.then_some(&asking), now);
        let may_be_rivals = self.may_be_rivals(frame, is_awaited, &asking, now);
        self.note_time(sender, is_awaited, &asking, now);

        let unit = self.units.get_mut(&sender).expect("it was just found");
        let is_expected = unit.open.expects(&frame.pdu);
        let settled = if is_copy || may_be_rivals {
            None
        } else {
            unit.open.settle(&frame.pdu, is_awaited.then_some(&asking.pdu))
        };
        let is_present = settled.as_ref().is_some_and(|settled| settled.is_present);
        let present = self.present.as_mut().filter(|_| is_awaited);
        let follows_copy = present.as_ref().is_some_and(|present| present.has_had_copy) && unit.open.is_empty();
        if !is_expected && !may_be_rivals || follows_copy {
            unit.copies_until = Some(now + WATCH_AFTER_COPY);
        }
        if present.as_ref().is_none_or(|present| present.held.is_some()) || promises_more(&frame.pdu) {
            unit.watch(asking.timeout, now);
        }
        if let Some(present) = present {
            present.has_had_copy |= is_copy;
        }
        if is_copy {
            // A reply comes twice at most, so the same bytes once more are a reply of their own.
            self.recent.retain(|recent| recent.frame != *frame);
        } else if let Some(settled) = settled {
            self.recent.drain(..self.recent.len().saturating_sub(RECENT_FRAMES - 1));
            self.recent.push_back(Recent { frame: frame.clone(), request: (sender, settled.request), at: now });
        }

        if is_awaited && if is_read(&asking.pdu) { self.judge(frame, is_present, &asking, now) } else { is_present } {
            self.believe(frame, &asking);
            Heard::Reply(sender)
        } else if is_expected || is_copy || is_awaited || may_be_rivals {
            Heard::From(sender)
        } else {
            Heard::Stranger
        }
    }

    /// Whether a frame may be an earlier one over again. `awaited` is the present request, if the frame fits it.
    fn is_copy(&self, frame: &Frame, awaited: Option<&Asking>, now: Instant) -> bool {
        let mut same = self.recent.iter().filter(|recent| recent.frame == *frame);
        let (Some(asking), Some(present)) = (awaited, &self.present) else { return same.next().is_some() };
        let unit = &self.units[&asking.unit];
        if !is_read(&asking.pdu) {
            let reply_time = unit.open.reply_time(asking.timeout);
            return unit.sends_copies(now) && same.any(|recent| present.sent < recent.at + reply_time);
        } else if present.held.as_ref() == Some(frame) {
            return true;
        }
        let is_own = |known: &Known| {
            known.has(&frame.pdu) || known.doubted.as_ref() == Some(&frame.pdu) && !unit.sends_copies(now)
        };
        !unit.reads.get(&asking.pdu).is_some_and(is_own)
            && same.any(|recent| recent.request != (asking.unit, asking.pdu.clone()))
    }

    /// The other units that may have sent this frame, where units share an id.
    fn rivals<'a>(&'a self, frame: &'a Frame, asking: &'a Asking) -> impl Iterator<Item = &'a Unit> {
        let shares_id = asking.unit_ids == UnitIds::Any && self.sender(frame.unit, asking) == asking.unit;
        let others = self.units.iter().filter(move |(id, _)| shares_id && **id != asking.unit).map(|(_, unit)| unit);
        others.filter(|unit| unit.answers_as.is_none_or(|id| id == frame.unit) && unit.open.expects(&frame.pdu))
    }

    /// Units keep no order among each other. So beside a rival, only a read's reply in the usual time settles anything.
    fn may_be_rivals(&self, frame: &Frame, is_awaited: bool, asking: &Asking, now: Instant) -> bool {
        let reply_time = self.units[&asking.unit].open.reply_time(asking.timeout);
        let is_in_time = self.present.as_ref().is_some_and(|present| now <= present.sent + reply_time);
        !(is_awaited && is_in_time && is_read(&asking.pdu)) && self.rivals(frame, asking).next().is_some()
    }

    /// Learns from when a frame of this unit has come.
    fn note_time(&mut self, sender: u8, is_awaited: bool, asking: &Asking, now: Instant) {
        let Some(unit) = self.units.get_mut(&sender) else { return };
        let last_frame = unit.last_frame.replace(now);
        if let Some(missed) = unit.missed.take() {
            unit.maybe_late = Some(now - missed);
        }
        let sent = self.present.as_ref().map(|present| present.sent);
        let sent = sent.filter(|sent| is_awaited && last_frame.is_none_or(|last| last <= *sent));
        if sent.is_none_or(|sent| now - sent > 3 * unit.open.reply_time(asking.timeout)) {
            self.late.extend(unit.maybe_late.take().map(|took| (sender, took)));
        }
        if let Some(sent) = sent {
            unit.open.time(last_frame.map_or(Duration::MAX, |last| sent - last), now - sent, asking.timeout);
        }
    }

    /// Whether a frame that fits the present read is believed at once. If not, the line is heard out.
    fn judge(&mut self, frame: &Frame, is_present: bool, asking: &Asking, now: Instant) -> bool {
        let has_rival = self.rivals(frame, asking).next().is_some();
        let from_rivals = self.rivals(frame, asking).flat_map(|rival| rival.distances(&frame.pdu)).min();
        let Some(present) = &mut self.present else { return false };
        let unit = &self.units[&asking.unit];
        let senders = || self.units.iter().filter(|(id, _)| **id == asking.unit || asking.unit_ids == UnitIds::Any);
        let is_watched = has_rival || senders().any(|(_, unit)| unit.is_watched(now));
        let known = unit.reads.get(&asking.pdu);
        let doubted = known.and_then(|known| known.doubted.as_ref());
        let is_unchanged = known.is_some_and(|known| known.has(&frame.pdu));
        let is_repeated = doubted == Some(&frame.pdu);
        let is_sole = is_present && present.held.is_none();
        if is_unchanged && asking.is_poll || is_sole && (!is_watched || is_repeated && !has_rival) {
            return true;
        }
        if present.held.as_ref() != Some(frame) {
            // A value that changes all the time is never the same twice.
            let is_known = || senders().flat_map(|(_, unit)| unit.reads.values()).any(|known| known.has(&frame.pdu));
            let is_nearest = |doubted: &Bytes| from_rivals.is_none_or(|rivals| distance(doubted, &frame.pdu) < rivals);
            present.is_likely = is_sole && (is_repeated || doubted.is_some_and(is_nearest) && !is_known());
            present.held = Some(frame.clone());
        }
        present.deadline = (now + unit.open.reply_time(asking.timeout)).min(present.last_deadline);
        false
    }

    fn believe(&mut self, frame: &Frame, asking: &Asking) {
        self.present = None;
        let unit = self.units.entry(asking.unit).or_default();
        unit.answers_as = Some(frame.unit);
        if unit.reads.len() > MOST_READS {
            unit.reads.clear();
        }
        if is_read(&asking.pdu) {
            let known = unit.reads.entry(asking.pdu.clone()).or_default();
            if is_exception(&frame.pdu) {
                known.exception = Some(frame.pdu.clone());
                known.doubted.take_if(|doubted| is_exception(doubted));
            } else {
                *known = Known { values: Some(frame.pdu.clone()), exception: known.exception.take(), doubted: None };
            }
        }
    }

    /// Ends the exchange at its deadline.
    pub(super) fn end(&mut self, now: Instant) -> Ending {
        let (Some(present), Some(asking)) = (self.present.take(), self.asking.clone()) else { return Ending::Missed };
        let unit = self.units.entry(asking.unit).or_default();
        match present.held {
            Some(frame) if present.is_likely => {
                self.believe(&frame, &asking);
                Ending::Reply(frame.pdu)
            }
            Some(frame) => {
                unit.reads.entry(asking.pdu).or_default().doubted = Some(frame.pdu);
                Ending::AskAgain
            }
            None => {
                unit.open.missed(now);
                unit.watch(asking.timeout, now);
                unit.missed.get_or_insert(present.sent);
                Ending::Missed
            }
        }
    }

    /// Ends an exchange that was broken off.
    pub(super) fn abandon(&mut self, now: Instant) {
        if let Some(present) = &mut self.present {
            present.held = None;
            self.end(now);
        }
    }
}
