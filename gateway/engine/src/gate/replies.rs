//! What follows from the result of a step.

use std::time::{Duration, Instant};

use packgate_mappings::Bad;

use super::choose::Task;
use super::queue::{Entry, ReadBack};
use super::recent::Purpose;
use super::{Gate, InFlight, Reply, WriteFailure, announce};
use crate::tracker::Tracker;
use crate::{Finding, Now, Outcome, Target, Value, Verdict};

/// A PLC may show a written value only after its next scan, so it is read back again and again for this long, or for
/// two scans if that is longer.
const READ_BACK_TIME: Duration = Duration::from_millis(500);
const READ_BACK_PAUSE: Duration = Duration::from_millis(30);

impl Gate {
    pub(crate) fn reply(&mut self, reply: Reply, tracker: &mut Tracker, now: Now) {
        let Some(InFlight { task, .. }) = self.in_flight.take() else { return };
        let first = self.queue.front().map(|entry| entry.number);
        match (task, reply) {
            (_, Reply::Word(Err(reason))) => match self.position(task) {
                Some(position) => self.end(position, Verdict::new(Outcome::Refused, reason), tracker, now),
                None => self.written(task, Err(WriteFailure::Refused(reason)), tracker, now),
            },
            (_, Reply::Word(Ok(word))) => {
                let place = match task {
                    Task::TakeBack(position) => Some(&self.pulses.tags[position].place),
                    _ => self.position(task).map(|at| &self.queue[at]).map(|entry| &entry.places[entry.written]),
                };
                self.word = place.map(|place| (place.clone(), word));
                self.continuing = task.entry();
            }
            (_, Reply::Written(result)) => self.written(task, result, tracker, now),
            (Task::ReadBack(_), Reply::Value(value)) => self.read_back(task, value, tracker, now),
            (Task::Look(position), Reply::Value(value)) => {
                self.pulses.looked(position, &value, self.last_number, now.instant);
                self.continuing = first;
            }
            (Task::ReadBack(_), Reply::Missed) => self.read_back_missed(task, tracker, now),
            (Task::Look(position), Reply::Missed) => self.pulses.look_missed(position, self.last_number, now.instant),
            (_, Reply::Value(_) | Reply::Missed) => {}
        }
        self.end_unwanted(tracker, now);
    }

    /// The link has ended without a reply to the step that was on it.
    pub(super) fn reply_lost(&mut self, reason: &str, tracker: &mut Tracker, now: Now) {
        match self.in_flight.take() {
            Some(InFlight { task: task @ (Task::Send(_) | Task::TakeBack(_)), reads_word: false }) => {
                self.written(task, Err(WriteFailure::Unknown(reason.to_owned())), tracker, now);
            }
            Some(InFlight { task: Task::Look(position), .. }) => self.pulses.look_broke_link(position, now.instant),
            _ => {}
        }
    }

    /// Where the task's entry is in the queue, unless it has ended meanwhile.
    fn position(&self, task: Task) -> Option<usize> {
        self.queue.iter().position(|entry| Some(entry.number) == task.entry())
    }

    fn written(&mut self, task: Task, result: Result<(), WriteFailure>, tracker: &mut Tracker, now: Now) {
        if let Task::TakeBack(position) = task {
            return self.taken_back(position, result, tracker, now.instant);
        }
        let Some(position) = self.position(task) else { return };
        self.note_write(position, &result, now.instant);
        if let Err(failure) = result {
            return self.end(position, verdict_for(failure), tracker, now);
        }
        let entry = &mut self.queue[position];
        let write = entry.job.route.writes().get(entry.written);
        let readable = write.filter(|write| self.spec.can_read_back(write.target));
        entry.written += 1;
        // Between the writes of a long recipe the polling goes on.
        self.continuing = entry.job.order.is_none().then_some(entry.number);
        match readable {
            Some(write) if write.verify => {
                let deadline = now.instant + READ_BACK_TIME.max(2 * self.scan);
                entry.read_back = Some(ReadBack { due: now.instant, deadline, misses: 0 });
                self.continuing = Some(entry.number);
            }
            // A command tag is not judged by what it reads, since a PLC may clear it as it takes the command.
            Some(write) => {
                let target = write.target;
                self.read_soon(target);
            }
            None => {}
        }
        self.finish_if_sent(position, tracker, now);
    }

    /// Notes what the entry's next write has done, or may have done, to the machine.
    fn note_write(&mut self, position: usize, result: &Result<(), WriteFailure>, now: Instant) {
        let entry = &self.queue[position];
        let Some(write) = entry.job.route.writes().get(entry.written) else { return };
        let place = &entry.places[entry.written];
        let urgency = entry.job.urgency;
        let confirmed = match result {
            Ok(()) => true,
            Err(WriteFailure::Unknown(_) | WriteFailure::Unclear(_)) => false,
            Err(WriteFailure::Refused(_)) => return self.pulses.write_refused(place, now),
            Err(WriteFailure::NotSent | WriteFailure::NotSupported(_)) => return,
        };
        let purpose = match write.pulse {
            Some(_) => Purpose::Pulse,
            None if write.verify && entry.rank.is_none() => Purpose::Setting,
            None => Purpose::Latch(entry.rank.unwrap_or(urgency)),
        };
        self.recent.note(place, confirmed.then_some(&write.value), purpose, now);
        self.pulses.written(place, write, urgency, confirmed, now);
        if entry.overtaken {
            self.pulses.end_lesser(now);
        }
        if self.retired {
            self.pulses.end_soon(now);
        }
    }

    fn read_back(&mut self, task: Task, read: Result<Value, Bad>, tracker: &mut Tracker, now: Now) {
        let Some(position) = self.position(task) else { return };
        let entry = &mut self.queue[position];
        let write = &entry.job.route.writes()[entry.written - 1];
        if read.as_ref() == Ok(&write.value) || read == Err(Bad::Absent) {
            if read.is_ok() {
                self.recent.shown(&entry.places[entry.written - 1]);
            }
            entry.read_back = None;
            return self.finish_if_sent(position, tracker, now);
        }
        if let Some(read_back) = entry.read_back.as_mut().filter(|read_back| now.instant < read_back.deadline) {
            read_back.due = now.instant + READ_BACK_PAUSE;
            return;
        }
        let taken = format!("the machine took the write to {}", self.spec.name_of(write.target));
        let verdict = match read {
            Ok(value) => Verdict::new(Outcome::Refused, format!("{taken}, but it reads back {:?}", value.to_string())),
            Err(bad) => {
                Verdict::new(Outcome::Unknown, format!("{taken}, but it could not be read back: {}", bad.name()))
            }
        };
        self.end(position, verdict, tracker, now);
    }

    fn read_back_missed(&mut self, task: Task, tracker: &mut Tracker, now: Now) {
        let Some(position) = self.position(task) else { return };
        let entry = &mut self.queue[position];
        if let Some(read_back) = entry.read_back.as_mut().filter(|it| it.misses < self.spec.timing.retries) {
            read_back.misses += 1;
            return;
        }
        let name = self.spec.name_of(entry.job.route.writes()[entry.written - 1].target);
        let reason = format!("the machine took the write to {name}, but it could not be read back: no reply");
        self.end(position, Verdict::new(Outcome::Unknown, reason), tracker, now);
    }

    fn finish_if_sent(&mut self, position: usize, tracker: &mut Tracker, now: Now) {
        if self.queue[position].has_more_to_write() || self.queue[position].read_back.is_some() {
            return;
        }
        let Some(entry) = self.queue.remove(position) else { return };
        match entry.job.goal {
            Some(goal) => self.progress.expect(goal, entry.attempts, self.scan, tracker, now.instant),
            None if entry.job.order.is_some() => self.progress.expect_order(entry.attempts, tracker),
            None => announce(tracker, &entry.attempts, &Verdict::done()),
        }
        if self.retired {
            self.progress.abandon(true, tracker);
        }
    }

    /// Taking a pulse back is the only write that is ever repeated: until the machine has taken it.
    fn taken_back(&mut self, position: usize, result: Result<(), WriteFailure>, tracker: &mut Tracker, now: Instant) {
        let tag = &self.pulses.tags[position];
        let target = tag.target;
        match result {
            Ok(()) => {
                self.recent.note(&tag.place, Some(tag.rest()), Purpose::Rest, now);
                self.pulses.rested(position, self.last_number, now);
                if self.pulses.tags.iter().all(|tag| tag.refused_for.is_none()) {
                    tracker.findings.retain(|finding| finding.kind != "standing_pulse");
                }
                self.read_soon(target);
            }
            Err(WriteFailure::NotSent) => {}
            Err(WriteFailure::Unknown(_) | WriteFailure::Unclear(_)) => self.pulses.may_have_rested(position, now),
            Err(failure) => {
                let needs_edge = |entry: &&mut Entry| entry.places.iter().any(|place| place.overlaps(&tag.place));
                if let Some(entry) = self.queue.front_mut().filter(needs_edge) {
                    entry.refused_rests = entry.refused_rests.saturating_add(1);
                }
                self.pulses.rest_refused(position, self.last_number, now);
                let evidence = format!("a pulse still stands, since its end was {}", verdict_for(failure));
                let fix = "check `rest`, and reset the tag at the machine";
                tracker.report(Finding::new("standing_pulse", Some(&self.spec.name_of(target)), evidence, fix));
            }
        }
    }

    /// Has a published tag read ahead of its turn, so that outputs show what was written.
    fn read_soon(&mut self, target: Target) {
        if !self.retired && self.spec.reads.contains(&target) && !self.refresh.contains(&target) {
            self.refresh.push_back(target);
        }
    }
}

fn verdict_for(failure: WriteFailure) -> Verdict {
    match failure {
        WriteFailure::Refused(reason) => Verdict::new(Outcome::Refused, reason),
        WriteFailure::NotSupported(reason) => Verdict::new(Outcome::NotSupported, reason),
        WriteFailure::NotSent => Verdict::machine_down(),
        WriteFailure::Unknown(reason) => {
            Verdict::new(Outcome::Unknown, format!("it was sent, but its reply was lost: {reason}"))
        }
        WriteFailure::Unclear(reason) => {
            Verdict::new(Outcome::Unknown, format!("it was sent, and may or may not have taken effect: {reason}"))
        }
    }
}
