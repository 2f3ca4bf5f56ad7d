//! Keeps the values of a machine's nodes fresh: from the subscription where that works, and by polling where not.
//!
//! The nodes that make up the state are sampled one by one by a server, and could combine into a state that never was.
//! So they always come from a Read of all of them, which a change in any of them prompts.

mod audit;
mod hand_in;
mod reads;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::audit::Audit;
use super::connection::Connection;
use super::drops::Drops;
use super::fault::Fault;
use super::limits::Service;
use super::nodes::{Monitoring, NAMESPACE_ARRAY, Node, Nodes, SERVER_STATE};
use super::polling::{Class, Plan, Polling};
use super::short_links::{ShortLinks, Trial};
use super::subscription::{End, Monitored, Subscription};
use super::{findings, heartbeat};
use crate::runtime::{Feed, LinkError};

/// What the server has said, and the engine has not been told yet.
#[derive(Default)]
struct News {
    nodes: BTreeSet<usize>,
    /// All nodes of the state have been read, and fit together.
    state: bool,
    /// The server has shown that it is running.
    sign_of_life: bool,
}

pub(super) struct Reader {
    pub nodes: Nodes,
    connection: Arc<Connection>,
    polling: Polling,
    subscription: Option<Subscription>,
    trial: Option<Trial>,
    audit: Audit,
    /// The nodes that have a `node_fails` finding.
    failing: BTreeSet<usize>,
    /// The namespaces could not be read before a write, which has to wait until then.
    in_doubt_until: Instant,
    /// Whether the user has been told of that.
    has_unread_namespaces: bool,
    news: News,
    /// How long the first reading took, until the engine has been told of this link.
    first_reading: Option<Duration>,
    /// Whether a node of the state has changed in the current round.
    state_has_changed: bool,
    state_checks: u8,
    /// Lost or busy replies so far, and the last one if the server has answered nothing since.
    retries: u32,
    last_fault: Option<Fault>,
    /// From earlier links, and where to leave it for the next.
    drops: Drops,
    next_drops: Arc<Mutex<Drops>>,
}

impl Reader {
    /// Reads each node once, and then subscribes. So no notification is older than the value that it replaces.
    pub(super) async fn start(
        connection: Arc<Connection>,
        nodes: Nodes,
        next_drops: Arc<Mutex<Drops>>,
        short_links: Option<&ShortLinks>,
    ) -> Result<Self, LinkError> {
        let started = Instant::now();
        let drops = std::mem::take(&mut *next_drops.lock());
        let mut failing = BTreeSet::new();
        for finding in connection.machine.findings().into_iter().filter(|it| it.kind == findings::NODE_FAILS) {
            failing.extend((0..nodes.all.len()).filter(|node| Some(nodes.name(*node)) == finding.tag));
        }
        let mut reader = Self {
            nodes,
            polling: Polling::new(Vec::new(), connection.timing, started),
            connection,
            subscription: None,
            trial: None,
            audit: Audit::default(),
            failing,
            in_doubt_until: started,
            has_unread_namespaces: false,
            news: News::default(),
            first_reading: None,
            state_has_changed: false,
            state_checks: 0,
            retries: 0,
            last_fault: None,
            drops,
            next_drops,
        };
        reader.read_each_once().await?;
        reader.first_reading = Some(started.elapsed());
        match short_links.map(ShortLinks::begin) {
            Some(Ok(trial)) => reader.subscribe(trial).await?,
            Some(Err(links)) => reader.connection.machine.revise(findings::subscription_ends_links(links)),
            None => {}
        }
        reader.plan();

        let timing = reader.connection.timing;
        let is_fresh = started.elapsed() < timing.poll + timing.timeout;
        let is_current = |node: &Node| is_fresh || node.period.is_none() || node.monitoring != Monitoring::No;
        reader.news = News::default();
        reader.news.nodes.extend(reader.nodes.those(|node| node.class != Class::State && is_current(node)));
        reader.news.nodes.extend(reader.nodes.those(|node| reader.is_excluded(node)));
        Ok(reader)
    }

    fn is_excluded(&self, node: &Node) -> bool {
        self.drops.excluded.contains(&node.id)
    }

    async fn read_each_once(&mut self) -> Result<(), LinkError> {
        self.connection.lower_limit(Service::Read, self.drops.read_limit);
        for node in self.nodes.those(|node| self.is_excluded(node)) {
            self.set_unreadable(node);
            self.report_node(node, &Fault::Garbage("the server drops the connection".to_owned()));
        }
        let once = |(position, node): (usize, &Node)| match position {
            SERVER_STATE => Some(self.server_plan()),
            NAMESPACE_ARRAY => None,
            _ => Some(Plan { class: node.class, period: None }).filter(|_| !self.is_excluded(node)),
        };
        let plans = self.nodes.all.iter().enumerate().map(once).collect();
        self.polling = Polling::new(plans, self.connection.timing, Instant::now());
        self.polling.suspect(&self.nodes.those(|node| self.drops.suspects.contains(&node.id)));
        self.connection.report_limit(Service::Read, self.polling.largest_group());
        while !self.polling.has_tried_all() {
            tokio::time::sleep_until(self.polling.due().into()).await;
            self.connection.pause().await;
            self.read_next().await?;
        }
        Ok(())
    }

    async fn subscribe(&mut self, mut trial: Trial) -> Result<(), Fault> {
        let mut positions = self.nodes.those(|node| node.period.is_some() && !self.is_excluded(node));
        // If the server has few monitored items to give, the state gets them, since it would be polled most often.
        positions.sort_by_key(|node| self.nodes.all[*node].class);
        let describe = |position: usize| {
            let node = &self.nodes.all[position];
            Some(Monitored { node: position, id: node.id.clone(), sampling_interval: node.period? })
        };
        let wanted: Vec<_> = positions.into_iter().filter_map(describe).collect();
        self.subscription = Subscription::create(&self.connection, &wanted).await?;
        trial.subscribed(self.longest_silence());
        self.trial = Some(trial);
        for node in self.subscription.iter().flat_map(|subscription| &subscription.nodes) {
            self.nodes.all[*node].monitoring = Monitoring::Promised;
        }
        Ok(())
    }

    fn longest_silence(&self) -> Duration {
        self.subscription.as_ref().map(|subscription| subscription.longest_silence).unwrap_or_default()
    }

    /// The sign of life also keeps the session from timing out.
    fn server_plan(&self) -> Plan {
        let period = heartbeat(&self.connection.timing).min(self.connection.session.timeout / 3);
        Plan { class: Class::Server, period: Some(period) }
    }

    /// Polls whatever the subscription does not cover, and audits the rest.
    fn plan(&mut self) {
        let timing = self.connection.timing;
        let state = self.nodes.all.iter().filter(|node| node.class == Class::State && !self.is_excluded(node));
        let unmonitored = state.filter(|node| node.monitoring == Monitoring::No);
        let state_period = unmonitored.filter_map(|node| node.period).min().unwrap_or(heartbeat(&timing));
        let audit_period = |node: &Node| node.period.map(|period| audit::period(&timing, period));
        let plan = |(position, node): (usize, &Node)| {
            let period = match position {
                SERVER_STATE => return Some(self.server_plan()),
                _ if self.is_excluded(node) => return None,
                NAMESPACE_ARRAY => Some(timing.heartbeat),
                _ if node.class == Class::State => Some(state_period),
                _ if node.monitoring == Monitoring::No => node.period,
                _ => audit_period(node).filter(|_| node.value.is_none()),
            };
            Some(Plan { class: node.class, period }).filter(|_| period.is_some() || node.value.is_none())
        };
        let plans = self.nodes.all.iter().enumerate().map(plan).collect();
        let largest_reply = self.polling.largest_reply;
        self.polling = Polling::new(plans, timing, Instant::now());
        self.polling.largest_reply = largest_reply;
        let is_audited =
            |node: &Node| node.monitoring != Monitoring::No && node.class != Class::State && node.value.is_some();
        for position in self.nodes.those(is_audited) {
            let node = &self.nodes.all[position];
            let period = audit_period(node);
            self.polling.add(position, Plan { class: node.class, period }, Instant::now() + period.unwrap_or_default());
        }
    }

    /// Waits until there is something to read or to hand in. Cancel-safe.
    pub(super) async fn ready(&self) -> Result<(), LinkError> {
        // A write that waits is tried again when the doubt ends.
        let due = if self.is_in_doubt() { self.polling.due().min(self.in_doubt_until) } else { self.polling.due() };
        if due <= Instant::now() {
            return Ok(());
        }
        let arrived = async {
            self.subscription.as_ref()?.arrived().await;
            Some(())
        };
        tokio::select! {
            fault = self.connection.session.channel.lost() => Err(fault.into()),
            Some(()) = arrived => Ok(()),
            () = tokio::time::sleep_until(due.into()) => Ok(()),
        }
    }

    /// Sends at most one request.
    pub(super) async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError> {
        self.take_notifications()?;
        let sent = Instant::now();
        if self.read_next().await? {
            feed.replied(sent);
        }
        self.hand_in(feed);
        Ok(())
    }

    pub(super) fn poll_without_request(&mut self, feed: &mut Feed) -> Result<(), LinkError> {
        self.take_notifications()?;
        self.hand_in(feed);
        Ok(())
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        Instant::now() < self.in_doubt_until
    }

    pub(super) fn stop(&mut self) {
        self.subscription = None;
    }

    fn take_notifications(&mut self) -> Result<(), LinkError> {
        let Some(subscription) = &self.subscription else { return Ok(()) };
        let now = Instant::now();
        for (position, value) in subscription.take_changes() {
            let node = &mut self.nodes.all[position];
            if node.monitoring == Monitoring::No {
                continue;
            }
            node.monitoring = Monitoring::Working;
            self.trial.iter_mut().for_each(|trial| trial.has_worked = true);
            self.audit.notified(position, value.clone());
            if node.class == Class::State {
                self.polling.prompt(position, now);
            } else {
                node.store(value);
                self.news.nodes.insert(position);
            }
        }
        match subscription.take_end() {
            Some(End::Lost(error)) => return Err(error),
            Some(End::Unusable(reason)) => {
                self.connection.report(findings::no_subscription(&reason));
                self.poll_instead(&self.nodes.those(|node| node.monitoring != Monitoring::No));
            }
            None => {}
        }
        Ok(())
    }

    fn poll_instead(&mut self, nodes: &[usize]) {
        for &node in nodes {
            self.nodes.all[node].monitoring = Monitoring::No;
            self.audit.forget(node);
        }
        self.plan();
    }

    /// Polls the nodes for which the server has made a monitored item, but has sent no first value in time.
    fn check_promises(&mut self) {
        if self.subscription.as_ref().is_none_or(|subscription| Instant::now() < subscription.first_values_due) {
            return;
        }
        let unheard = self.nodes.those(|node| node.monitoring == Monitoring::Promised);
        if !unheard.is_empty() {
            self.connection.report(findings::not_monitored(unheard.len(), "no first value came"));
            self.poll_instead(&unheard);
        }
    }
}
