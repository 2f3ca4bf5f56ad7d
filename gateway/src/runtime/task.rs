//! A machine's task: connects, works the link, and connects again.

use std::io;
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use packgate_engine::{Engine, Failure, RELEASED, Unrecorded};
use tokio::runtime::{Builder, Runtime};
use tokio::time::{MissedTickBehavior, sleep};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tracing::Instrument;

use super::{Connecting, Feed, Link, LinkError, Machine, PulseFile, device_of, source_of, wire};

/// How often values and waiting requests are checked for their age.
const TICK: Duration = Duration::from_millis(250);
/// A link that lasts this long was sound, so the back-off starts anew.
const SETTLED: Duration = Duration::from_secs(5);
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// How long a pulse is still taken to an address that has left the configuration. Later, another device may be there.
pub(crate) const LONGEST_DEBT: Duration = Duration::from_mins(10);

/// The thread on which all machines' tasks run. Nothing that an output does can hold it up, and its sockets
/// and timers wake no other thread.
pub(crate) struct Acquisition(Option<Runtime>);

impl Acquisition {
    pub(crate) fn start() -> io::Result<Self> {
        Ok(Self(Some(Builder::new_multi_thread().worker_threads(1).thread_name("machines").enable_all().build()?)))
    }

    pub(crate) fn spawn(&self, machine: Arc<Machine>, setup: TaskSetup) -> Task {
        let _here = self.0.as_ref().map(Runtime::enter);
        Task::spawn(machine, setup)
    }
}

impl Drop for Acquisition {
    fn drop(&mut self) {
        // Merely dropped, a runtime waits for its threads, which async code must not do.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

pub(crate) struct TaskSetup {
    /// Where the machine is; for a simulated one, where it was started.
    pub address: String,
    pub certificate_dir: PathBuf,
    pub pulses: PulseFile,
    pub unrecorded: Unrecorded,
    /// From [`Task::make_way_for`].
    pub wait_for: Vec<CancellationToken>,
    /// For a retired machine that only makes one attempt at stray pulses: their places.
    pub strays: Option<Vec<String>>,
}

/// It runs until its machine is retired and has had its pulses taken back.
#[derive(Clone)]
pub(crate) struct Task {
    machine: Arc<Machine>,
    device: String,
    /// Tells it to make only one attempt at a machine that is out of reach.
    give_up: CancellationToken,
    /// It has closed its link, or has made that attempt.
    released: CancellationToken,
    ended: CancellationToken,
}

impl Task {
    fn spawn(machine: Arc<Machine>, setup: TaskSetup) -> Self {
        let span = tracing::debug_span!("machine", name = %machine.spec.name);
        let ended = CancellationToken::new();
        let device = device_of(&machine.spec);
        let task = Self { machine, device, give_up: CancellationToken::new(), released: ended.child_token(), ended };
        tokio::spawn(task.clone().run(setup).instrument(span));
        task
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.machine.inspect(Engine::is_retired)
    }

    pub(crate) fn device(&self) -> &str {
        &self.device
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.is_cancelled()
    }

    pub(crate) fn released(&self) -> WaitForCancellationFutureOwned {
        self.released.clone().cancelled_owned()
    }

    /// What the task of a new machine has to wait for, if it takes this one's device or name.
    pub(crate) fn make_way_for(&self, name: &str, device: &str) -> Option<CancellationToken> {
        if device == self.device {
            self.give_up.cancel();
            return Some(self.ended.clone());
        }
        (name == self.machine.spec.name).then(|| self.released.clone())
    }

    pub(crate) async fn end(self) {
        self.give_up.cancel();
        self.ended.cancelled().await;
    }

    async fn run(self, setup: TaskSetup) {
        let TaskSetup { address, certificate_dir, pulses, unrecorded, wait_for, strays } = setup;
        let _ends = self.ended.clone().drop_guard();
        let machine = &self.machine;
        for earlier in wait_for {
            earlier.cancelled().await;
        }
        let records = pulses.take_over(&machine.spec, strays.as_deref());
        machine.tell(|engine, now| engine.inherit_pulses(&records, unrecorded, now.instant));
        // Once the file says that pulses may be sent, no command has to wait for the disk.
        pulses.saved_for(&self.device).await;
        let context = Connecting { machine: machine.clone(), address, certificate_dir };
        if strays.is_some() {
            let _ = self.work(source_of(&machine.spec).connect(&context).await, &mut Feed::new(machine.clone())).await;
        } else {
            self.supervise(&context).await;
        }
        machine.tell(|engine, now| engine.link_lost(RELEASED, engine.stats(), now));
        let mut left = machine.inspect(Engine::pulse_records);
        left.retain(|record| strays.as_ref().is_none_or(|places| places.contains(&record.place)));
        pulses.hand_over(&machine.spec, left);
        for target in machine.inspect(Engine::standing_pulses) {
            let tag = machine.spec.name_of(target);
            let machine = &machine.spec.name;
            tracing::error!(machine, tag, "a pulse could not be taken back and may still stand in the machine");
        }
        source_of(&machine.spec).finish().await;
    }

    async fn supervise(&self, context: &Connecting) {
        loop {
            let is_last_round = self.is_retired();
            let work = async {
                tokio::select! {
                    biased;
                    () = self.keep_connected(context) => {}
                    () = self.tick() => {}
                }
            };
            if AssertUnwindSafe(work).catch_unwind().await.is_ok() || is_last_round {
                return;
            }
            self.machine.count_restart();
            self.pause(RESTART_PAUSE).await;
        }
    }

    async fn tick(&self) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let demand_has_changed = self.machine.tell_with_rights(|engine, permission, now| {
                let before = engine.demand(now.instant);
                engine.tick(permission, now);
                engine.demand(now.instant) != before
            });
            if demand_has_changed {
                self.machine.wake.notify_one();
            }
        }
    }

    async fn keep_connected(&self, context: &Connecting) {
        let spec = &self.machine.spec;
        let mut feed = Feed::new(self.machine.clone());
        let mut failures = 0;
        while !self.is_retired() {
            let connected = tokio::select! {
                biased;
                () = self.retired() => break,
                connected = source_of(spec).connect(context) => connected,
            };
            let started = Instant::now();
            let Err(error) = self.work(connected, &mut feed).await else { return };
            tracing::debug!(reason = error.reason, "no link");
            if error.failure != Failure::Connect && started.elapsed() > SETTLED {
                failures = 0;
            }
            self.pause(spec.timing.back_off(failures, fastrand::f64())).await;
            failures = failures.saturating_add(1);
        }
        self.take_pulses_back(context, &mut feed).await;
    }

    /// For a machine that was retired while it had no link.
    async fn take_pulses_back(&self, context: &Connecting, feed: &mut Feed) {
        let spec = &self.machine.spec;
        let began = Instant::now();
        let owes_pulses = || !self.machine.inspect(Engine::standing_pulses).is_empty();
        while owes_pulses() && began.elapsed() < LONGEST_DEBT {
            if self.work(source_of(spec).connect(context).await, feed).await.is_ok() {
                return;
            }
            self.released.cancel();
            if self.give_up.run_until_cancelled(sleep(spec.timing.reconnect_max)).await.is_none() {
                return;
            }
        }
    }

    async fn work(&self, connected: Result<Box<dyn Link>, LinkError>, feed: &mut Feed) -> Result<(), LinkError> {
        let mut link = connected.inspect_err(|error| feed.fail(error))?;
        feed.stats.connections += 1;
        self.machine.tell(|engine, _| engine.link_made());
        let ended = wire::serve(&self.machine, link.as_mut(), feed).await.inspect_err(|error| feed.fail(error));
        link.release();
        link.close().await;
        ended
    }

    async fn retired(&self) {
        while !self.is_retired() {
            self.machine.wake.notified().await;
        }
    }

    /// Ends early when the machine is retired.
    async fn pause(&self, length: Duration) {
        let _ = tokio::time::timeout(length, self.retired()).await;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use async_trait::async_trait;
    use packgate_engine::{Addressing, Memory, Place, Spec, Target};

    use super::*;
    use crate::app::config;
    use crate::runtime::{Advice, Plant, Source};

    /// Panics at its first attempt to connect, and fails at all others.
    struct Faulty(Arc<AtomicU32>);

    impl Addressing for Faulty {
        fn place(&self, _: &Spec, _: Target) -> Option<Place> {
            None
        }
    }

    #[async_trait]
    impl Source for Faulty {
        async fn connect(&self, context: &Connecting) -> Result<Box<dyn Link>, LinkError> {
            assert_ne!(self.0.fetch_add(1, Ordering::Relaxed), 0, "a bug in a source");
            Err(LinkError::connect(&context.address, "nobody there"))
        }

        fn advice(&self) -> &'static Advice {
            &Advice { refused_tags: "", wrong_type: None, wrong_protocol: None }
        }
    }

    fn faulty_machine() -> (Arc<Machine>, Arc<AtomicU32>, Task) {
        let mut config =
            config::parse("[[machine]]\nname = 'm'\naddress = '127.0.0.1:1'", "test.toml".as_ref()).unwrap();
        let mut spec = config.machines.remove(0);
        let attempts = Arc::<AtomicU32>::default();
        Arc::get_mut(&mut spec).unwrap().extensions.insert::<Arc<dyn Source>>(Arc::new(Faulty(attempts.clone())));
        let machine = Plant::new(Arc::new(config)).new_machine(spec, Memory::default());
        let setup = TaskSetup {
            address: "plc".to_owned(),
            certificate_dir: PathBuf::new(),
            pulses: PulseFile::open(None),
            unrecorded: Unrecorded::Leave,
            wait_for: Vec::new(),
            strays: None,
        };
        (machine.clone(), attempts, Task::spawn(machine, setup))
    }

    #[tokio::test(start_paused = true)]
    async fn a_panic_restarts_the_machines_task_and_is_counted() {
        let (machine, _, task) = faulty_machine();
        sleep(Duration::from_secs(2)).await;
        assert_eq!(machine.stats().restarts, 1);
        assert_eq!(machine.snapshot().why_down.as_deref(), Some("cannot connect to plc: nobody there"));
        machine.retire();
        task.end().await;
    }

    #[tokio::test(start_paused = true)]
    async fn reconnects_back_off_with_jitter_and_do_not_flood_a_machine() {
        let (machine, attempts, task) = faulty_machine();
        sleep(Duration::from_secs(60)).await;
        assert!((16..=30).contains(&attempts.load(Ordering::Relaxed)), "{attempts:?}");
        let pauses = [0.0, 1.0].map(|random| machine.spec.timing.back_off(u32::MAX, random).as_millis());
        assert_eq!(pauses, [2500, 5000]);
        machine.retire();
        task.end().await;
    }
}
