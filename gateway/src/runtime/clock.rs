//! Time stamps that never step back: a client drops values whose time does.

use std::time::{Duration, Instant, SystemTime};

use packgate_engine::Now;
use parking_lot::Mutex;

static LAST: Mutex<Option<(SystemTime, Instant)>> = Mutex::new(None);

/// The system time, later by at least a microsecond than any earlier result.
pub(crate) fn now() -> SystemTime {
    read().wall
}

/// The same, with the monotonic time.
pub(crate) fn read() -> Now {
    let mut last = LAST.lock();
    let instant = Instant::now();
    let time = last.map_or_else(SystemTime::now, |(time, then)| follow(time, instant - then, SystemTime::now()));
    *last = Some((time, instant));
    Now { instant, wall: time }
}

/// After the system clock is set back, ours runs at half speed until they meet.
fn follow(last: SystemTime, elapsed: Duration, system: SystemTime) -> SystemTime {
    system.max(last + (elapsed / 2).max(Duration::from_micros(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_that_is_set_back_is_caught_up_with_and_never_followed() {
        let at = |second| SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        let two = Duration::from_secs(2);
        let times = [98, 100, 102, 104].into_iter().scan(at(100), |last, system| {
            *last = follow(*last, two, at(system));
            Some(*last)
        });
        assert_eq!(times.collect::<Vec<_>>(), [101, 102, 103, 104].map(at));
    }
}
