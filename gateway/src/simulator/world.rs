//! One running line: the model, the tags of its machines and the scenario, kept in step with the clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::MissedTickBehavior;

use super::line::{Kind, Line, Machine, Options, STEP, Stop};
use super::plc::Plc;
use super::scenario::{Effect, Event};

/// A host that cannot keep up lets the simulation fall behind, so that the machines still answer.
const MAX_STEPS_AT_ONCE: u32 = 500;
const SHORTEST_TICK: Duration = Duration::from_millis(10);

/// What a machine's port does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Link {
    Serving,
    Cut,
    WebServer,
}

#[derive(Debug)]
struct Inner {
    line: Line,
    plcs: [Plc; Kind::ALL.len()],
    /// The events still to come, the next one last.
    events: Vec<Event>,
}

#[derive(Debug)]
pub(super) struct World {
    inner: Mutex<Inner>,
    /// Every notification ends that machine's connections.
    links: [watch::Sender<Link>; Kind::ALL.len()],
    /// The machines that the scenario gives a quirk on the wire at some time.
    quirky: Vec<Kind>,
}

impl World {
    pub(super) fn new(options: Options, scenario: &[Event]) -> Self {
        let mut events = scenario.to_vec();
        events.sort_by_key(|event| event.at);
        events.reverse();
        let world = Self {
            inner: Mutex::new(Inner { line: Line::new(options), plcs: Kind::ALL.map(Plc::new), events }),
            links: Kind::ALL.map(|_| watch::Sender::new(Link::Serving)),
            quirky: scenario.iter().filter(|it| matches!(it.effect, Effect::Wire(_))).map(|it| it.machine).collect(),
        };
        world.step();
        world
    }

    /// Works on one machine and its tags, between two steps.
    pub(super) fn with<T>(&self, kind: Kind, work: impl FnOnce(&mut Plc, &mut Machine) -> T) -> T {
        let Inner { line, plcs, .. } = &mut *self.inner.lock();
        work(&mut plcs[kind as usize], line.machine_mut(kind))
    }

    pub(super) fn is_quirky(&self, kind: Kind) -> bool {
        self.quirky.contains(&kind)
    }

    pub(super) fn link(&self, kind: Kind) -> watch::Receiver<Link> {
        self.links[kind as usize].subscribe()
    }

    /// Waits for as long as the scenario wants the next reply of this machine to take.
    pub(super) async fn delay_reply(&self, kind: Kind) {
        match self.with(kind, |plc, _| plc.take_delay()) {
            Some(Duration::ZERO) => {}
            Some(delay) => tokio::time::sleep(delay).await,
            // A sleep and not for ever, so that connections whose client has given up do end.
            None => {
                while self.with(kind, |plc, _| plc.shows(Effect::Silent)) {
                    tokio::time::sleep(STEP).await;
                }
            }
        }
    }

    /// Runs `time_scale` times as fast as the clock.
    pub(super) async fn run(self: Arc<Self>, time_scale: f64) {
        let step = STEP.div_f64(time_scale);
        let mut ticks = tokio::time::interval(step.max(SHORTEST_TICK));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut reached = Instant::now();
        loop {
            ticks.tick().await;
            let due = reached.elapsed().div_duration_f64(step).round() as u32;
            reached += step * due;
            (0..due.min(MAX_STEPS_AT_ONCE)).for_each(|_| self.step());
        }
    }

    pub(super) fn step(&self) {
        let Inner { line, plcs, events } = &mut *self.inner.lock();
        let now = line.now();
        let real_time = Instant::now();
        plcs.iter_mut().for_each(|plc| plc.scan(now, real_time));
        while let Some(Event { machine, effect, lasts, .. }) = events.pop_if(|event| event.at <= now) {
            match effect {
                Effect::Fault(code) => line.machine_mut(machine).fail(code, lasts),
                _ => plcs[machine as usize].begin(effect, now.saturating_add(lasts), line.machine(machine)),
            }
        }
        for (plc, link) in plcs.iter().zip(&self.links) {
            let wanted = match (plc.shows(Effect::DropLink), plc.shows(Effect::NotWs)) {
                (true, _) => Link::Cut,
                (false, true) => Link::WebServer,
                (false, false) => Link::Serving,
            };
            link.send_if_modified(|link| std::mem::replace(link, wanted) != wanted);
        }
        for Stop { machine, wait, start, end, cause } in line.step() {
            let (culprit, code) = cause.map(|cause| (cause.machine.name(), cause.code)).unzip();
            tracing::debug!(%machine, ?wait, ?start, ?end, culprit, code, "a simulated stop ended");
        }
    }
}
