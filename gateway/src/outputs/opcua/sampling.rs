//! The tasks that drive the subscriptions: one for their cycles, and one for each machine that somebody monitors.

use std::sync::Arc;
use std::time::{Duration, Instant};

use packgate_engine::{Changes, Snapshot};
use tokio::time::{sleep, sleep_until};

use super::nodes::{Moment, Origin, Target};
use super::server::Server;
use super::subscriptions::{Feed, Sampled};

/// The least time between two looks at one machine's items.
const REST: Duration = Duration::from_millis(10);
/// How often the server's own values, such as its clock, are looked at.
pub(super) const SERVER_PERIOD: Duration = Duration::from_millis(100);

async fn sleep_if_due(due: Option<Instant>) {
    match due {
        Some(due) => sleep_until(due.into()).await,
        None => std::future::pending().await,
    }
}

pub(super) async fn keep_time(server: Arc<Server>) {
    loop {
        while server.subscriptions.lock().end_next_cycle(Instant::now()) {
            tokio::task::coop::consume_budget().await;
        }
        let due = server.subscriptions.lock().next_cycle();
        tokio::select! {
            () = sleep_if_due(due) => {}
            () = server.rescheduled.notified() => {}
        }
    }
}

impl Server {
    /// Reads targets for monitored items. Make it while holding the subscriptions, so that none is given an older value
    /// than it has had.
    pub(super) fn sampler<'a>(&'a self, mut moment: Moment<'a>) -> impl FnMut(&mut Target) -> Sampled + 'a {
        move |target| {
            let reading = moment.read(target).unwrap_or_else(|status| moment.bad(status));
            Sampled { reading, span: moment.span(target) }
        }
    }

    pub(super) fn start_feeds(self: &Arc<Self>, feeds: Vec<Feed>) {
        for feed in feeds {
            tokio::spawn(follow(self.clone(), feed));
        }
    }
}

/// Runs until the feed has no items left, through reloads that replace or remove its machine.
async fn follow(server: Arc<Server>, Feed { origin, wake }: Feed) {
    let mut reloads = server.plant.watch_machines();
    loop {
        let machines = reloads.borrow_and_update().clone();
        let machine = match &origin {
            Origin::Machine(name) => machines.get(name),
            Origin::Server => None,
        };
        let mut snapshots = machine.map(|machine| machine.watch());
        let mut looked_at: Option<Arc<Snapshot>> = None;
        loop {
            let (due, is_quiet) = {
                let mut subscriptions = server.subscriptions.lock();
                if subscriptions.retire(&origin) {
                    return;
                } else if !Arc::ptr_eq(&machines, &server.plant.machines()) {
                    break;
                }
                let snapshot = snapshots.as_mut().map(|snapshots| snapshots.borrow_and_update().clone());
                let earlier = std::mem::replace(&mut looked_at, snapshot.clone());
                let changes = snapshot.as_ref().zip(earlier.as_ref()).map(|(now, before)| now.changes_since(before));
                let has_tag = changes.map(|changes| move |tag| !changes.is_empty() && changes.has_tag(tag));
                let moment = Moment::with(&server, machines.clone(), machine.zip(snapshot.clone()));
                let has_tag = has_tag.as_ref().map(|it| it as &dyn Fn(usize) -> bool);
                let due = subscriptions.sample(&origin, has_tag, &mut server.sampler(moment), Instant::now());
                (due, changes.is_some_and(Changes::is_empty))
            };
            let due = if origin == Origin::Server { Some(Instant::now() + SERVER_PERIOD) } else { due };
            if !is_quiet {
                sleep(REST).await;
            }
            tokio::select! {
                biased;
                reloaded = reloads.changed() => if reloaded.is_ok() { break } else { return },
                () = wake.notified() => sleep(REST).await,
                Some(()) = async { snapshots.as_mut()?.changed().await.ok() } => {}
                () = sleep_if_due(due) => {}
            }
        }
    }
}
