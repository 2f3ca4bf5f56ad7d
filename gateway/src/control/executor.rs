//! Sends the jobs that have passed the gate, each exactly once, and takes pulses back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use packgate_mappings::Bad;
use packgate_protocols::Value;

use super::inbox::Queued;
use super::plan::{Job, Urgency, machine_down};
use super::{Outcome, Route, Verdict, Write};
use crate::machine::{Feed, Finding, Goal, Machine, OrderStatus};
use crate::sources::{Link, LinkError, Target, WriteError};

/// How long a pulsed tag stays at rest before its next pulse, so that a PLC sees the edge.
const REST: Duration = Duration::from_millis(100);
/// A PLC may show a written value only after its next scan, so it is read back a few times.
const READ_BACKS: u32 = 4;
const READ_BACK_PAUSE: Duration = Duration::from_millis(30);
/// How soon a refused take-back is tried again.
const TAKE_BACK_AGAIN: Duration = Duration::from_secs(2);
/// How long a shutdown waits for a Stop or Abort pulse to run its course.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

/// A pulse that is, or may be, standing in the machine.
#[derive(Debug, Clone)]
pub struct Standing {
    pub target: Target,
    rest: Value,
    due: Instant,
    urgency: Urgency,
}

impl Standing {
    pub(super) fn overdue(target: Target, rest: Value) -> Self {
        Self { target, rest, due: Instant::now(), urgency: Urgency::Normal }
    }
}

pub enum Work {
    Job(Box<Queued>),
    TakeBack(Standing),
}

/// Why a job ended early.
struct Halt {
    verdict: Verdict,
    /// Set if the link is no longer usable.
    link: Option<LinkError>,
}

impl From<WriteError> for Halt {
    fn from(error: WriteError) -> Self {
        let (verdict, link) = match error {
            WriteError::Refused(reason, link) => (Verdict::new(Outcome::Refused, reason), link),
            WriteError::NotSupported(reason) => (Verdict::new(Outcome::NotSupported, reason), None),
            WriteError::NotSent(link) => (machine_down(), Some(link)),
            WriteError::Unknown(link) => (
                Verdict::new(Outcome::Unknown, format!("it was sent, but its reply was lost: {}", link.reason)),
                Some(link),
            ),
        };
        Self { verdict, link }
    }
}

pub struct Executor {
    machine: Arc<Machine>,
    /// Mirrored in the snapshot, which outlives this task.
    pulses: Vec<Standing>,
    /// When each pulsed tag was last put to rest.
    rested: HashMap<Target, Instant>,
}

impl Executor {
    pub fn new(machine: Arc<Machine>) -> Self {
        Self { pulses: machine.snapshot().pulses.clone(), machine, rested: HashMap::new() }
    }

    pub fn owes_pulses(&self) -> bool {
        !self.pulses.is_empty()
    }

    /// Makes every pulse but a Stop or Abort due now: after one of those, and when the link is lost.
    pub fn cut_pulses_short(&mut self) {
        let now = Instant::now();
        self.pulses.iter_mut().filter(|pulse| pulse.urgency == Urgency::Normal).for_each(|pulse| pulse.due = now);
    }

    /// Gives the polling a turn between writes, unless a Stop or Abort is waiting.
    pub async fn poll_if_due(&self, link: &mut dyn Link, feed: &mut Feed) -> Result<(), LinkError> {
        if !self.is_urgent()
            && let Some(ready) = link.ready().now_or_never()
        {
            ready?;
            link.poll(feed).await?;
        }
        Ok(())
    }

    /// Whether a Stop or Abort is waiting.
    fn is_urgent(&self) -> bool {
        self.machine.inbox.first() > Some(Urgency::Normal)
    }

    /// Waits for something to do. Cancel-safe.
    pub async fn next(&self) -> Work {
        let inbox = &self.machine.inbox;
        loop {
            let first_due = self.pulses.iter().min_by_key(|pulse| pulse.due);
            let overdue = first_due.filter(|pulse| pulse.due <= Instant::now());
            if let Some(queued) =
                inbox.pop(|job| (overdue.is_none() || job.urgency > Urgency::Normal) && self.may_start(job))
            {
                return Work::Job(Box::new(queued));
            } else if let Some(pulse) = overdue {
                return Work::TakeBack(pulse.clone());
            }
            match first_due {
                Some(pulse) => drop(tokio::time::timeout_at(pulse.due.into(), inbox.arrived.notified()).await),
                None => inbox.arrived.notified().await,
            }
        }
    }

    /// Commands and orders wait for standing pulses. A Stop or Abort waits only for one as urgent on its own tag.
    fn may_start(&self, job: &Job) -> bool {
        self.pulses.iter().all(|pulse| {
            let same_tag = job.route.writes().iter().any(|write| write.target == pulse.target);
            match job.urgency {
                Urgency::Normal => !same_tag && job.goal.is_none() && job.order.is_none(),
                urgency => !same_tag || pulse.urgency < urgency,
            }
        })
    }

    pub async fn run(&mut self, work: Work, link: &mut dyn Link, feed: &mut Feed) -> Result<(), LinkError> {
        let Queued { job, attempt, .. } = match work {
            Work::TakeBack(pulse) => return self.take_back(&pulse, link, feed).await,
            Work::Job(queued) => *queued,
        };
        if let Err(verdict) = job.check(&self.machine.snapshot()) {
            attempt.finish(verdict);
            return Ok(());
        }
        if let Some(order) = &job.order {
            self.machine.tracker.lock().request_order(order.clone());
        }
        let sent = self.send(&job, link, feed).await;
        let mut tracker = self.machine.tracker.lock();
        match (sent, job.goal) {
            (Ok(()), Some(goal)) => tracker.expect(goal, attempt),
            (Ok(()), None) if job.order.is_some() => tracker.expect_order(attempt),
            (Ok(()), None) => attempt.finish(Verdict::done()),
            (Err(Halt { verdict, link }), _) => {
                // An order that may have reached the machine stays requested until it shows or time runs out.
                if job.order.is_some() && verdict.outcome != Outcome::Unknown {
                    tracker.fail_order(OrderStatus::Refused);
                }
                attempt.finish(verdict);
                return link.map_or(Ok(()), Err);
            }
        }
        Ok(())
    }

    async fn send(&mut self, job: &Job, link: &mut dyn Link, feed: &mut Feed) -> Result<(), Halt> {
        if job.urgency > Urgency::Normal {
            // A Start that still stands would undo the Stop, so it ends as soon as the Stop is out.
            self.cut_pulses_short();
        }
        let writes = match &job.route {
            Route::Method(method) => return Ok(link.call(*method).await?),
            Route::Writes(writes) => writes,
        };
        for write in writes {
            if let Some(pulse) = self.pulses.iter().find(|pulse| pulse.target == write.target).cloned() {
                self.take_back(&pulse, link, feed).await.map_err(WriteError::NotSent)?;
            }
        }
        if let Some(rested) = writes.iter().filter_map(|write| self.rested.get(&write.target)).max() {
            tokio::time::sleep_until((*rested + REST).into()).await;
        }
        for (done, write) in writes.iter().enumerate() {
            // A recipe may have many parameters, and the state must not turn stale meanwhile.
            if done > 0 && job.order.is_some() {
                self.poll_if_due(link, feed).await.map_err(WriteError::Unknown)?;
            }
            let is_command = matches!(job.goal, Some(Goal::State(..)));
            let written = if job.urgency == Urgency::Normal && self.is_urgent() && (is_command || done > 0) {
                Err(Halt { verdict: Verdict::new(Outcome::WrongState, "a Stop or Abort overtook it"), link: None })
            } else {
                self.write(write, job.urgency, link, feed).await
            };
            written.map_err(|mut halt| {
                if done > 0 {
                    halt.verdict.reason += &format!(" (after {done} of its {} writes)", writes.len());
                }
                halt
            })?;
        }
        Ok(())
    }

    async fn write(
        &mut self,
        write: &Write,
        urgency: Urgency,
        link: &mut dyn Link,
        feed: &mut Feed,
    ) -> Result<(), Halt> {
        // Owed from before it is sent: if the reply is lost, the pulse may be standing.
        let owed_before = self.pulses.iter().any(|pulse| pulse.target == write.target);
        if let Some(pulse) = &write.pulse {
            self.note(write.target, Some(Standing::overdue(write.target, pulse.rest.clone())));
        }
        let written = link.write(write.target, &write.value).await;
        match (&write.pulse, &written) {
            (Some(pulse), Ok(())) => {
                let due = Instant::now() + pulse.length;
                self.note(
                    write.target,
                    Some(Standing { target: write.target, rest: pulse.rest.clone(), due, urgency }),
                );
            }
            (None, _) | (_, Err(WriteError::Unknown(_))) => {}
            (Some(_), Err(_)) if owed_before => {}
            (Some(_), Err(_)) => self.note(write.target, None),
        }
        written?;
        self.read_back(write, link, feed).await
    }

    async fn read_back(&self, write: &Write, link: &mut dyn Link, feed: &mut Feed) -> Result<(), Halt> {
        let name = self.machine.spec.name_of(write.target);
        let unknown = |reason: &str, link| {
            let reason = format!("the machine took the write to {name}, but it could not be read back: {reason}");
            Halt { verdict: Verdict::new(Outcome::Unknown, reason), link }
        };
        let mut tries = 1;
        loop {
            let read = self
                .refresh(write.target, link, feed)
                .await
                .map_err(|error| unknown(&error.reason.clone(), Some(error)))?;
            match read {
                Some(Ok(value)) if write.verify && value != write.value => {
                    if tries == READ_BACKS || self.is_urgent() {
                        let reason =
                            format!("the machine took the write to {name}, but it reads back {:?}", value.to_string());
                        return Err(Halt { verdict: Verdict::new(Outcome::Refused, reason), link: None });
                    }
                }
                Some(Err(bad)) if write.verify => return Err(unknown(bad.name(), None)),
                _ => return Ok(()),
            }
            tries += 1;
            tokio::time::sleep(READ_BACK_PAUSE).await;
        }
    }

    /// Reads a target that has just been written, and publishes it. `None` if it cannot be read.
    async fn refresh(
        &self,
        target: Target,
        link: &mut dyn Link,
        feed: &mut Feed,
    ) -> Result<Option<Result<Value, Bad>>, LinkError> {
        if matches!(target, Target::Point(_)) && !self.machine.spec.reads.contains(&target) {
            return Ok(None);
        }
        let sent = Instant::now();
        let read = link.read(target).await?;
        feed.replied(sent);
        // Straight after connecting, this one value would put a machine online whose state is not known yet.
        if self.machine.snapshot().online {
            feed.set(target, read.clone());
            feed.commit();
        }
        Ok(Some(read).filter(|read| *read != Err(Bad::Absent)))
    }

    /// The only write that is ever repeated: until the machine has taken it.
    async fn take_back(&mut self, pulse: &Standing, link: &mut dyn Link, feed: &mut Feed) -> Result<(), LinkError> {
        match link.write(pulse.target, &pulse.rest).await.map_err(Halt::from) {
            Ok(()) => {
                self.note(pulse.target, None);
                self.rested.insert(pulse.target, Instant::now());
                self.refresh(pulse.target, link, feed).await.map(drop)
            }
            Err(Halt { link: Some(error), .. }) => Err(error),
            Err(Halt { verdict, link: None }) => {
                self.note(
                    pulse.target,
                    Some(Standing {
                        due: Instant::now() + TAKE_BACK_AGAIN,
                        ..Standing::overdue(pulse.target, pulse.rest.clone())
                    }),
                );
                let (name, evidence) = (
                    self.machine.spec.name_of(pulse.target),
                    format!("a pulse still stands, since its end was {verdict}"),
                );
                feed.report(Finding::new(
                    "standing_pulse",
                    Some(&name),
                    evidence,
                    "check `rest`, and reset the tag at the machine",
                ));
                Ok(())
            }
        }
    }

    /// Takes back every pulse before the link is closed.
    pub async fn release(&mut self, link: &mut dyn Link, feed: &mut Feed) -> Result<(), LinkError> {
        self.machine.inbox.close();
        let (latest, mut pulses) = (Instant::now() + SHUTDOWN_GRACE, self.pulses.clone());
        pulses.sort_by_key(|pulse| pulse.urgency);
        for pulse in pulses {
            if pulse.urgency > Urgency::Normal {
                tokio::time::sleep_until(pulse.due.min(latest).into()).await;
            }
            self.take_back(&pulse, link, feed).await?;
        }
        Ok(())
    }

    pub fn warn_of_standing_pulses(&self) {
        for pulse in &self.pulses {
            let (machine, tag) = (&self.machine.spec.name, self.machine.spec.name_of(pulse.target));
            tracing::error!(machine, tag, "a pulse could not be taken back and may still stand in the machine");
        }
    }

    fn note(&mut self, target: Target, standing: Option<Standing>) {
        self.pulses.retain(|pulse| pulse.target != target);
        self.pulses.extend(standing);
        self.machine.tracker.lock().edit(|next| next.pulses.clone_from(&self.pulses));
    }
}
