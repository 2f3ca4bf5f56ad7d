//! Which jobs may wait for the wire, and which of them end without getting it. Nothing waits for a machine that is down.

use std::time::{Duration, Instant};

use packgate_mappings::Status;

use super::plan::{Job, wrong_state};
use super::progress::Goal;
use super::{Gate, Permission, Request, announce};
use crate::safeguard::Safeguard;
use crate::tracker::Tracker;
use crate::{AttemptId, Now, OrderStatus, Outcome, Place, Spec, Urgency, Verdict};

/// For each urgency, so that other work never crowds out a Stop.
const CAPACITY: usize = 64;
/// Nobody expects a write to happen this long after asking for it. A Stop or Abort is still sent.
pub(super) const MAX_AGE: Duration = Duration::from_secs(5);
/// How the reason ends when a job is turned down.
const NOTHING_SENT: &str = ", so nothing was sent";

/// A job that has been accepted.
pub(super) struct Entry {
    /// Rises with each accepted job.
    pub number: u64,
    pub job: Job,
    /// Where each of its writes lands.
    pub places: Vec<Place>,
    /// If it can change the machine's state: how it ranks among the state commands.
    pub rank: Option<Urgency>,
    /// Stops that wait together share one entry, and so do Aborts.
    pub attempts: Vec<AttemptId>,
    arrived: Instant,
    /// A more urgent job has been accepted, and this one must not go on.
    pub overtaken: bool,
    /// Whether the machine was already where the command leads when it was accepted.
    pub finds_it_done: bool,
    /// How often the machine has refused to give it an edge.
    pub refused_rests: u8,
    /// Whether its first write has been handed to the wire.
    pub begun: bool,
    /// How many of its writes the machine has taken.
    pub written: usize,
    /// Set while the last of them is being read back.
    pub read_back: Option<ReadBack>,
}

#[derive(Clone, Copy)]
pub(super) struct ReadBack {
    pub due: Instant,
    /// A machine that shows another value after this has not kept the written one.
    pub deadline: Instant,
    /// Its reads that got no reply.
    pub misses: u8,
}

impl Entry {
    /// A method call counts as one.
    pub(super) fn writes(&self) -> usize {
        self.places.len().max(1)
    }

    pub(super) fn has_more_to_write(&self) -> bool {
        self.written < self.writes()
    }

    /// Ends it early. `verdict` is the one for a job of which nothing has been written.
    pub(super) fn end(self, verdict: Verdict, tracker: &mut Tracker, now: Now) {
        // An order whose id may have reached the machine stays requested, until it shows or time runs out.
        let last_write_lost = verdict.outcome == Outcome::Unknown && self.written + 1 == self.writes();
        let may_be_complete = last_write_lost || !self.has_more_to_write() && verdict.outcome != Outcome::Refused;
        if self.job.order.is_some() && self.begun && !may_be_complete {
            tracker.fail_order(OrderStatus::Refused, now.steady);
        }
        announce(tracker, &self.attempts, &self.admit_writes(verdict));
    }

    fn admit_writes(&self, verdict: Verdict) -> Verdict {
        if self.written == 0 || !Safeguard::AdmitPartialWrites.applies() {
            return verdict;
        }
        let cause = verdict.reason.strip_suffix(NOTHING_SENT).unwrap_or(&verdict.reason);
        let reason = match verdict.outcome {
            _ if self.has_more_to_write() => {
                format!("{cause} (after {} of its {} writes)", self.written, self.writes())
            }
            Outcome::Refused | Outcome::Unknown => cause.to_owned(),
            _ => format!("the machine took it, but it could not be read back: {cause}"),
        };
        let outcome = if verdict.outcome == Outcome::Refused { Outcome::Refused } else { Outcome::Unknown };
        Verdict::new(outcome, reason)
    }
}

fn not_sent(outcome: Outcome, cause: &str) -> Verdict {
    Verdict::new(outcome, format!("{cause}{NOTHING_SENT}"))
}

/// A write of any kind that lands where a state command does is a state command too.
fn rank(spec: &Spec, job: &Job, places: &[Place]) -> Option<Urgency> {
    if let Some(Goal::State(..)) = job.goal {
        return Some(job.urgency);
    }
    let is_touched = |target| spec.place(target).is_some_and(|own| places.iter().any(|place| place.overlaps(&own)));
    let touched = spec.control.command_writes().filter(|(_, write)| is_touched(write.target));
    let ranks = touched.map(|(urgency, command)| match job.route.writes() {
        [only] if only.target == command.target && only.value == command.value => urgency,
        _ => Urgency::Normal,
    });
    ranks.max()
}

impl Gate {
    /// Checks a job against what is under way. Returns where its writes land, and its rank among the state commands.
    pub(super) fn admit(&self, job: &Job, arrived: Instant) -> Result<(Vec<Place>, Option<Urgency>), Verdict> {
        if !self.connected {
            return Err(Verdict::machine_down());
        }
        let places: Option<Vec<_>> = job.route.writes().iter().map(|write| self.spec.place(write.target)).collect();
        let places = places.ok_or_else(|| not_sent(Outcome::NotSupported, "it cannot be written on this machine"))?;
        let rank = rank(&self.spec, job, &places);
        if let Some(rank) = rank {
            self.check_rank(rank, arrived)?;
        }
        Ok((places, rank))
    }

    pub(super) fn accept(&mut self, job: Job, request: &Request, status: &Status, now: Instant) -> Result<(), Verdict> {
        let (places, rank) = self.admit(&job, request.arrived)?;
        let urgency = job.urgency;
        let peers = self.queue.iter().filter(|entry| entry.job.urgency == urgency);
        if peers.map(|entry| entry.attempts.len()).sum::<usize>() >= CAPACITY {
            return Err(not_sent(Outcome::Busy, &format!("the limit of {CAPACITY} waiting writes is reached")));
        }
        if urgency.is_urgent() {
            self.overtake(urgency, now);
            // Sent one after the other, repeated Stops could still be going out when the machine is started again.
            let same = |entry: &&mut Entry| entry.job.urgency == urgency && !entry.begun;
            if let Some(waiting) = self.queue.iter_mut().find(same) {
                waiting.attempts.push(request.id);
                return Ok(());
            }
        }
        self.last_number += 1;
        let entry = Entry {
            number: self.last_number,
            finds_it_done: job.goal.is_some_and(|goal| goal.is_reached(status)),
            job,
            places,
            rank,
            attempts: vec![request.id],
            arrived: request.arrived,
            overtaken: false,
            refused_rests: 0,
            begun: false,
            written: 0,
            read_back: None,
        };
        self.queue.insert(self.queue.partition_point(|other| other.job.urgency >= urgency), entry);
        Ok(())
    }

    /// The most urgent job that has been accepted and has not ended.
    pub(super) fn under_way(&self) -> Urgency {
        let queued = self.queue.front().map_or(Urgency::Normal, |entry| entry.job.urgency);
        queued.max(self.progress.urgency())
    }

    fn check_rank(&self, rank: Urgency, arrived: Instant) -> Result<(), Verdict> {
        let under_way = self.under_way();
        if under_way > rank && Safeguard::RefuseWhileStopping.applies() {
            let name = if under_way == Urgency::Abort { "an Abort" } else { "a Stop" };
            return Err(wrong_state(format!("{name} is under way{NOTHING_SENT}")));
        }
        if !Safeguard::RefuseOlder.applies() {
            return Ok(());
        }
        let later = |time: Option<Instant>| time.is_some_and(|time| arrived <= time);
        if rank < Urgency::Abort && later(self.abort_accepted) || rank < Urgency::Stop && later(self.stop_accepted) {
            return Err(not_sent(Outcome::WrongState, "a Stop or Abort overtook it"));
        }
        // A Stop from before the reload or the start would not be known here.
        if rank == Urgency::Normal && arrived < self.started {
            return Err(not_sent(Outcome::MachineDown, "it was asked before the machine was connected"));
        }
        Ok(())
    }

    fn overtake(&mut self, urgency: Urgency, now: Instant) {
        match urgency {
            Urgency::Abort => self.abort_accepted = Some(now),
            _ => self.stop_accepted = Some(now),
        }
        self.pulses.end_lesser(now);
        if !Safeguard::CancelOvertaken.applies() {
            return;
        }
        for entry in self.queue.iter_mut().filter(|entry| entry.job.urgency < urgency) {
            // The rest of an order that was begun before the Stop might set the machine going.
            entry.overtaken |= entry.rank.map_or(entry.begun, |rank| rank < urgency);
        }
    }

    /// Ends the jobs that have been overtaken, are too old, or are cut off by a reload.
    pub(super) fn end_unwanted(&mut self, tracker: &mut Tracker, now: Now) {
        let mut position = 0;
        while let Some(entry) = self.queue.get(position) {
            match self.why_unwanted(entry, now.instant) {
                Some(verdict) => self.end(position, verdict, tracker, now),
                None => position += 1,
            }
        }
    }

    fn why_unwanted(&self, entry: &Entry, now: Instant) -> Option<Verdict> {
        if self.is_on_wire(entry) {
            return None;
        }
        let is_normal = !entry.job.urgency.is_urgent();
        if self.retired && is_normal {
            return Some(not_sent(Outcome::MachineDown, crate::RELEASED));
        }
        if !entry.has_more_to_write() {
            return None;
        }
        // A long recipe that has been begun is finished.
        let ages = is_normal && !(entry.begun && entry.job.order.is_some());
        if entry.overtaken {
            let cause = if is_normal { "a Stop or Abort overtook it" } else { "an Abort overtook it" };
            Some(not_sent(Outcome::WrongState, cause))
        } else if ages && now > entry.arrived + MAX_AGE && Safeguard::CheckAge.applies() {
            Some(not_sent(Outcome::TimedOut, "it had to wait for too long"))
        } else {
            None
        }
    }

    /// Ends jobs until the first is one that may be sent at this moment.
    pub(crate) fn check_again(&mut self, permission: Permission, tracker: &mut Tracker, now: Now) {
        self.end_unwanted(tracker, now);
        while let Some(first) = self.queue.front().filter(|first| first.has_more_to_write() && !self.is_on_wire(first))
        {
            let checked = match (first.job.urgency, first.begun) {
                _ if !Safeguard::CheckStateAgain.applies() => Ok(()),
                (Urgency::Normal, false) => first.job.check(&tracker.next),
                _ => first.job.check_state(&tracker.next),
            };
            match self.drop_unpermitted(permission, tracker).and(checked) {
                Ok(()) => break,
                Err(verdict) => self.end(0, verdict, tracker, now),
            }
        }
    }

    /// Ends those attempts of the first job whose callers have lost their rights. An error if that is all of them.
    fn drop_unpermitted(&mut self, permission: Permission, tracker: &mut Tracker) -> Result<(), Verdict> {
        let Some(first) = self.queue.front_mut().filter(|_| Safeguard::CheckRightsAgain.applies()) else {
            return Ok(());
        };
        let refused: Vec<_> = first.attempts.iter().filter_map(|id| Some((*id, permission(*id).err()?))).collect();
        for (id, verdict) in refused {
            if first.attempts.len() == 1 {
                return Err(verdict);
            }
            first.attempts.retain(|other| *other != id);
            announce(tracker, &[id], &first.admit_writes(verdict));
        }
        Ok(())
    }

    pub(super) fn end(&mut self, position: usize, verdict: Verdict, tracker: &mut Tracker, now: Now) {
        if let Some(entry) = self.queue.remove(position) {
            entry.end(verdict, tracker, now);
        }
    }

    fn is_on_wire(&self, entry: &Entry) -> bool {
        self.in_flight.as_ref().is_some_and(|flight| flight.task.entry() == Some(entry.number) && !flight.reads_word)
    }
}
