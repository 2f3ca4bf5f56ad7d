//! Tells the engine what has been read, and how long that stays fresh.

use std::time::{Duration, Instant};

use packgate_engine::Pace;

use super::Reader;
use crate::runtime::Feed;
use crate::sources::opcua::nodes::Monitoring;
use crate::sources::opcua::polling::Class;

/// State machines that contradict each other get this long to finish their transition.
const SETTLING: Duration = Duration::from_millis(50);

impl Reader {
    pub(super) fn hand_in(&mut self, feed: &mut Feed) {
        let timing = self.connection.timing;
        // With no node of the state left to read, what is known of them still has to be told.
        self.news.state |= self.news.sign_of_life && !self.polling.has_state();
        if let Some(took) = self.first_reading {
            // A machine does not go online before its state is known, unless reading that fails.
            if !self.news.state && !self.polling.has_failures() {
                return;
            }
            self.first_reading = None;
            self.nodes.announce(feed);
            feed.cycle_done(took, timing.poll.max(took));
        }
        let news = std::mem::take(&mut self.news);
        if news.sign_of_life {
            self.check_promises();
            let now = Instant::now();
            self.audit.overdue(now).for_each(|node| self.polling.prompt(node, now));
            self.confirm_monitored(feed);
        }
        news.nodes.into_iter().for_each(|node| self.nodes.hand_in(node, feed));
        if news.state && !self.nodes.hand_in_state(feed) {
            let state = self.nodes.those(|node| node.class == Class::State);
            state.into_iter().for_each(|node| self.polling.prompt(node, Instant::now() + SETTLING));
        }
        if let Some(took) = self.polling.take_cycle() {
            feed.cycle_done(took, timing.poll);
        }
        self.set_pace(&mut feed.pace);
        feed.commit();
    }

    /// While the subscription works, a value for which it has sent no change still holds.
    fn confirm_monitored(&mut self, feed: &mut Feed) {
        // Nothing has been received, so nothing is counted.
        let stats = feed.stats;
        for node in self.nodes.those(|node| node.monitoring == Monitoring::Working && node.class != Class::State) {
            self.nodes.hand_in(node, feed);
        }
        feed.stats = stats;
    }

    fn set_pace(&self, pace: &mut Pace) {
        let timing = self.connection.timing;
        let now = Instant::now();
        // A value turns stale after three times its pace, and all tries of a Read have to fit into that.
        let tries = timing.timeout * (u32::from(timing.retries) + 1);
        let with_retries = |pace: Duration| pace.max((pace + tries) / 3);
        pace.tags = with_retries(self.polling.pace(|_| true, now).max(timing.poll));
        pace.state = with_retries(self.polling.pace(|class| class == Class::State, now).max(timing.state_poll));
    }
}
