//! A machine's task: connects, polls, carries out writes, and connects again.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::tracker::LET_GO;
use super::{Failure, Feed, Machine, Timing};
use crate::control::Executor;
use crate::sources::{Context, Link, LinkError};

/// How often values are checked for their age.
const TICK: Duration = Duration::from_millis(250);
/// A link that lasts this long was sound, so the back-off starts anew.
const SETTLED: Duration = Duration::from_secs(5);

/// The thread on which all machines' tasks run. Nothing that an output does can hold it up, and its sockets
/// and timers wake no other thread.
pub struct Acquisition(Option<Runtime>);

impl Acquisition {
    pub fn start() -> io::Result<Self> {
        Ok(Self(Some(Builder::new_multi_thread().worker_threads(1).thread_name("machines").enable_all().build()?)))
    }

    pub fn spawn(&self, machine: Arc<Machine>, context: Context) -> Task {
        let _here = self.0.as_ref().map(Runtime::enter);
        Task::spawn(machine, context)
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

pub struct Task {
    stop: CancellationToken,
    handle: JoinHandle<()>,
}

impl Task {
    fn spawn(machine: Arc<Machine>, context: Context) -> Self {
        let stop = CancellationToken::new();
        let span = tracing::debug_span!("machine", name = %machine.spec.name);
        Self { handle: tokio::spawn(supervise(machine, context, stop.clone()).instrument(span)), stop }
    }

    /// Takes back standing pulses, closes the link and leaves the machine marked as down.
    pub async fn stop(self) {
        self.stop.cancel();
        // The task catches its own panics.
        let _ = self.handle.await;
    }
}

async fn supervise(machine: Arc<Machine>, context: Context, stop: CancellationToken) {
    loop {
        let work = async {
            tokio::select! {
                biased;
                () = keep_connected(&machine, &context, &stop) => {}
                () = watch_age(&machine) => {}
            }
        };
        let panicked = AssertUnwindSafe(work).catch_unwind().await.is_err();
        machine.inbox.close();
        machine.tracker.lock().stats.restarts += u64::from(panicked);
        machine.tracker.lock().lose(if panicked { "its task failed and is started again" } else { LET_GO });
        if !panicked {
            return;
        }
        // Even when stopping, one more round is needed to take back pulses.
        if stop.run_until_cancelled(tokio::time::sleep(Duration::from_secs(1))).await.is_none() {
            let _ = AssertUnwindSafe(keep_connected(&machine, &context, &stop)).catch_unwind().await;
            return;
        }
    }
}

async fn watch_age(machine: &Machine) {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        machine.tracker.lock().tick();
    }
}

async fn keep_connected(machine: &Arc<Machine>, context: &Context, stop: &CancellationToken) {
    let (spec, mut feed) = (&machine.spec, Feed::new(machine.clone()));
    let (mut executor, mut failures) = (Executor::new(machine.clone()), 0);
    while let Some(connected) = stop.run_until_cancelled(spec.source.connect(spec, context)).await {
        let started = Instant::now();
        let error = match connected {
            Ok(mut link) => {
                feed.stats.connections += 1;
                machine.inbox.open();
                let ended = serve(link.as_mut(), &mut feed, &mut executor, stop).await;
                machine.inbox.close();
                executor.cut_pulses_short();
                if let Err(error) = &ended {
                    feed.fail(error.failure, &error.reason);
                }
                link.close().await;
                let Err(error) = ended else { break };
                error
            }
            Err(error) => {
                feed.fail(error.failure, &error.reason);
                error
            }
        };
        tracing::debug!(reason = error.reason, "no link");
        failures = if error.failure != Failure::Connect && started.elapsed() > SETTLED { 0 } else { failures };
        stop.run_until_cancelled(tokio::time::sleep(back_off(&spec.timing, failures))).await;
        failures = failures.saturating_add(1);
    }
    if executor.owes_pulses()
        && let Ok(mut link) = spec.source.connect(spec, context).await
    {
        let _ = executor.release(link.as_mut(), &mut feed).await;
        link.close().await;
    }
    executor.warn_of_standing_pulses();
}

/// Ends well only when told to stop.
async fn serve(
    link: &mut dyn Link,
    feed: &mut Feed,
    executor: &mut Executor,
    stop: &CancellationToken,
) -> Result<(), LinkError> {
    let mut stopped = std::pin::pin!(stop.cancelled());
    loop {
        tokio::select! {
            biased;
            () = &mut stopped => return executor.release(link, feed).await,
            work = executor.next() => {
                executor.run(work, link, feed).await?;
                // A flood of writes must not stop the polling.
                executor.poll_if_due(link, feed).await?;
            }
            ready = link.ready() => {
                ready?;
                link.poll(feed).await?;
            }
        }
    }
}

/// Doubles with each failure, less up to a half at random, so that machines do not come back in step.
fn back_off(timing: &Timing, failures: u32) -> Duration {
    let full = timing.reconnect.saturating_mul(1 << failures.min(20)).min(timing.reconnect_max);
    full.mul_f64(0.5 + fastrand::f64() / 2.0)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use async_trait::async_trait;

    use super::*;
    use crate::config::Config;
    use crate::machine::{Events, Memory, Spec};
    use crate::sources::Source;

    /// Panics at its first attempt to connect, and fails at all others.
    struct Faulty(Arc<AtomicU32>);

    #[async_trait]
    impl Source for Faulty {
        async fn connect(&self, _: &Arc<Spec>, context: &Context) -> Result<Box<dyn Link>, LinkError> {
            assert_ne!(self.0.fetch_add(1, Ordering::Relaxed), 0, "a bug in a source");
            Err(LinkError::connect(&context.address, "nobody there"))
        }
    }

    fn faulty_machine() -> (Arc<Machine>, Arc<AtomicU32>, Task) {
        let mut config =
            Config::parse("[[machine]]\nname = 'm'\naddress = '127.0.0.1:1'", "test.toml".as_ref()).unwrap();
        let (mut spec, attempts) = (config.machines.remove(0), Arc::<AtomicU32>::default());
        Arc::get_mut(&mut spec).unwrap().source = Box::new(Faulty(attempts.clone()));
        let machine = Machine::new(spec, Events::default(), Memory::default());
        let task =
            Task::spawn(machine.clone(), Context { address: "plc".to_owned(), certificate_dir: Default::default() });
        (machine, attempts, task)
    }

    #[tokio::test(start_paused = true)]
    async fn a_panic_restarts_the_machines_task_and_is_counted() {
        let (machine, _, task) = faulty_machine();
        tokio::time::sleep(Duration::from_secs(2)).await;
        assert_eq!(machine.stats().restarts, 1);
        assert_eq!(machine.snapshot().why_down.as_deref(), Some("cannot connect to plc: nobody there"));
        task.stop().await;
    }

    #[tokio::test(start_paused = true)]
    async fn reconnects_back_off_with_jitter_and_do_not_flood_a_machine() {
        let (machine, attempts, task) = faulty_machine();
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert!((16..=30).contains(&attempts.load(Ordering::Relaxed)), "{attempts:?}");
        let pauses: Vec<_> = (0..50).map(|_| back_off(&machine.spec.timing, u32::MAX).as_millis()).collect();
        assert!(
            pauses.iter().all(|pause| (2500..=5000).contains(pause)) && pauses.iter().any(|pause| *pause != pauses[0])
        );
        task.stop().await;
    }
}
