//! Tells which request a reply answers, where replies carry no transaction id.
//!
//! A request that has timed out may still be answered. A unit answers in order, so a reply settles the oldest open
//! request that it fits and all before it. It counts only if every open request that it fits is the same as the present
//! one. Otherwise the present one is sent again, which settles one more each time.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::frames::{fits, length_of_reply_to};

/// No reply is expected later than this.
const LONGEST_DELAY: Duration = Duration::from_mins(1);
/// A unit that is answering has no reply left to send once it has been idle for this many timeouts in all.
const IDLE_TIMEOUTS: u32 = 3;
/// The exception that promises a later reply.
const ACKNOWLEDGE: u8 = 5;

struct Open {
    unit: u8,
    pdu: Bytes,
    sent: Instant,
    /// How much longer its unit has to be idle.
    idle_left: Duration,
    /// When its unit last replied, unless it has been asked since.
    idle_since: Option<Instant>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Credit {
    /// It answers the present request.
    Present,
    /// It answers an earlier one.
    Earlier,
    /// It may answer either.
    Unsure,
    Nobody,
}

#[derive(Default)]
pub(super) struct OpenRequests(Vec<Open>);

impl OpenRequests {
    pub(super) fn sent(&mut self, unit: u8, pdu: Bytes, timeout: Duration, now: Instant) {
        let mut idle_left = None;
        for open in self.0.iter_mut().filter(|open| open.unit == unit) {
            // Without a reply to the last request, the unit has shown nothing of how far it has got.
            open.idle_left = match open.idle_since.take() {
                Some(since) => open.idle_left.saturating_sub(now - since),
                None => IDLE_TIMEOUTS * timeout,
            };
            idle_left = Some(open.idle_left).filter(|left| !left.is_zero());
        }
        self.0.retain(|open| !open.idle_left.is_zero() && now < open.sent + LONGEST_DELAY.max(IDLE_TIMEOUTS * timeout));
        let idle_left = idle_left.unwrap_or(IDLE_TIMEOUTS * timeout);
        self.0.push(Open { unit, pdu, sent: now, idle_left, idle_since: None });
    }

    /// See [`length_of_reply_to`].
    pub(super) fn reply_length(&self, start: [u8; 2]) -> Option<usize> {
        self.0.iter().find_map(|open| length_of_reply_to(&open.pdu, start))
    }

    /// `from` is `None` if a reply's unit id is not to be trusted. `present` is the request that waits for a reply.
    pub(super) fn settle(
        &mut self,
        from: Option<u8>,
        reply: &[u8],
        present: Option<(u8, &[u8])>,
        now: Instant,
    ) -> Credit {
        let is_possible = |open: &Open| from.is_none_or(|unit| unit == open.unit) && fits(&open.pdu, reply);
        let is_present = |open: &&Open| present == Some((open.unit, &open.pdu));
        let Some(oldest) = self.0.iter().position(is_possible) else { return Credit::Nobody };
        let possible = || self.0.iter().filter(|open| is_possible(open));
        let credit = match possible().filter(is_present).count() {
            0 => Credit::Earlier,
            count if count == possible().count() => Credit::Present,
            _ => Credit::Unsure,
        };
        let unit = self.0[oldest].unit;
        let first_left = if matches!(*reply, [_, ACKNOWLEDGE]) { oldest } else { oldest + 1 };
        let later = self.0.split_off(first_left);
        self.0.retain(|open| open.unit != unit);
        self.0.extend(later);
        for open in self.0.iter_mut().filter(|open| open.unit == unit) {
            open.idle_since = Some(now);
        }
        credit
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(1);

    fn read(address: u8, count: u8) -> Bytes {
        vec![3, 0, address, 0, count].into()
    }

    /// Each register holds the address that was asked for.
    fn reply_to(request: &[u8]) -> Vec<u8> {
        [vec![3, 2 * request[4]], vec![request[2]; 2 * usize::from(request[4])]].concat()
    }

    #[test]
    fn a_late_reply_of_another_length_is_passed_over_and_one_of_the_same_length_is_not_believed() {
        let now = Instant::now();
        for (count, expected) in [(2, Credit::Earlier), (1, Credit::Unsure)] {
            let mut open = OpenRequests::default();
            let present = read(20, count);
            open.sent(1, read(10, 1), TIMEOUT, now);
            open.sent(1, present.clone(), TIMEOUT, now);
            assert_eq!(open.settle(Some(1), &reply_to(&read(10, 1)), Some((1, &present)), now), expected);
            assert_eq!(open.settle(Some(1), &reply_to(&present), Some((1, &present)), now), Credit::Present);
        }
    }

    #[test]
    fn a_late_exception_is_not_the_refusal_of_a_later_write() {
        let now = Instant::now();
        let mut open = OpenRequests::default();
        let second = Bytes::from_static(&[6, 0, 9, 0, 0]);
        open.sent(1, Bytes::from_static(&[6, 0, 9, 0, 1]), TIMEOUT, now);
        open.sent(1, second.clone(), TIMEOUT, now);
        assert_eq!(open.settle(Some(1), &[0x86, 4], Some((1, &second)), now), Credit::Unsure);
    }

    #[test]
    fn after_a_lost_reply_reads_of_one_length_are_asked_twice_only_for_a_while() {
        let start = Instant::now();
        let mut open = OpenRequests::default();
        open.sent(1, read(0, 1), TIMEOUT, start);
        let mut asked_twice = Vec::new();
        for turn in 1..100 {
            let now = start + TIMEOUT + turn * Duration::from_millis(100);
            let request = read(turn as u8, 1);
            let mut ask = || {
                open.sent(1, request.clone(), TIMEOUT, now);
                open.settle(Some(1), &reply_to(&request), Some((1, &request)), now)
            };
            if ask() == Credit::Unsure {
                assert_eq!(ask(), Credit::Present);
                asked_twice.push(turn);
            }
        }
        assert_eq!(asked_twice, (1..=30).collect::<Vec<_>>());
    }

    #[test]
    fn however_a_unit_loses_and_delays_replies_none_is_credited_to_another_request() {
        let mut credited = 0;
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut now = Instant::now();
            let mut open = OpenRequests::default();
            let mut coming = VecDeque::<(Instant, Vec<u8>)>::new();
            let longest = rng.u8(1..3);
            for _ in 0..200 {
                now += Duration::from_millis(rng.u64(..100));
                while let Some((at, reply)) = coming.pop_front_if(|(at, _)| *at <= now) {
                    open.settle(Some(1), &reply, None, at);
                }
                let request = read(rng.u8(..3), rng.u8(1..=longest));
                open.sent(1, request.clone(), TIMEOUT, now);
                let delay = Duration::from_millis(if rng.u8(..8) == 0 { rng.u64(..2900) } else { 5 });
                if rng.u8(..8) != 0 {
                    let free = coming.back().map_or(now, |(at, _)| now.max(*at));
                    coming.push_back((free + delay, reply_to(&request)));
                }
                let deadline = now + TIMEOUT;
                now = deadline;
                while let Some((at, reply)) = coming.pop_front_if(|(at, _)| *at <= deadline) {
                    let credit = open.settle(Some(1), &reply, Some((1, &request)), at);
                    if credit == Credit::Present {
                        assert_eq!(reply, reply_to(&request), "seed {seed}");
                        credited += 1;
                    }
                    if credit != Credit::Earlier {
                        now = at;
                        break;
                    }
                }
            }
        }
        assert!(credited > 10_000, "{credited}");
    }
}
