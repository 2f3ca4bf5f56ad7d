//! Limits how often something happens that anybody can cause, such as a line in the log.

use std::time::{Duration, Instant};

/// Allows `at_once` uses in a burst, and then one in each `every`.
#[derive(Debug)]
pub struct Ration {
    at_once: u32,
    every: Duration,
    /// When the whole burst is allowed again.
    restored: Option<Instant>,
}

impl Ration {
    pub const fn new(at_once: u32, every: Duration) -> Self {
        Self { at_once, every, restored: None }
    }

    /// Whether one more use is allowed now.
    pub fn spend(&mut self, now: Instant) -> bool {
        let restored = self.restored.map_or(now, |restored| restored.max(now)) + self.every;
        let allowed = restored - now <= self.at_once * self.every;
        if allowed {
            self.restored = Some(restored);
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_the_burst_only_the_steady_rate_passes() {
        let start = Instant::now();
        let mut ration = Ration::new(3, Duration::from_secs(10));
        let allowed: Vec<_> = (0..35).filter(|second| ration.spend(start + Duration::from_secs(*second))).collect();
        assert_eq!(allowed, [0, 1, 2, 10, 20, 30]);
    }
}
