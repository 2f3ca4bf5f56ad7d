//! A machine's task: connects, polls, carries out writes, and connects again.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{Failure, Feed, Machine, Timing};
use crate::control::Executor;
use crate::sources::{Context, Link, LinkError};

/// How often values are checked for their age.
const TICK: Duration = Duration::from_millis(250);
/// A link that lasts this long was sound, so the back-off starts anew.
const SETTLED: Duration = Duration::from_secs(5);

pub struct Task {
    stop: CancellationToken,
    handle: JoinHandle<()>,
}

impl Task {
    pub fn spawn(machine: Arc<Machine>, context: Context) -> Self {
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
        machine.tracker.lock().lose(if panicked {
            "its task failed and is started again"
        } else {
            "the gateway has let go of it"
        });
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
                // A flood of writes must not stop the polling, but Stop and Abort wait for nothing.
                if !executor.is_urgent() && let Some(ready) = link.ready().now_or_never() {
                    ready?;
                    link.poll(feed).await?;
                }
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
