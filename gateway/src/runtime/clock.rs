//! The gateway's steady time, and the clock times that label it. See [`WallClock`].

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use humantime::format_duration;
use packgate_engine::{ClockFault, Now, RunStart, WallClock};
use packgate_mappings::report::{Micros, SECOND};
use parking_lot::Mutex;

use super::Plant;

/// How often the computer's clock is compared with the steady time.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// A thread that was held up for longer between reading the two clocks cannot compare them.
const LONGEST_READING: Duration = Duration::from_millis(50);
/// The end of the year 9999, the last that can be written.
const LAST_LABEL: Micros = 253_402_300_799 * SECOND;

struct Clock {
    /// A moment by the monotonic clock and in steady time.
    origin: (Instant, Micros),
    last: Micros,
    wall: Arc<WallClock>,
}

impl Clock {
    fn start(mut wall: WallClock, recorded: Micros) -> (Self, RunStart) {
        let start = wall.start_run(recorded, system());
        (Self { origin: (Instant::now(), start.now), last: start.now, wall: Arc::new(wall) }, start)
    }

    fn steady(&self, instant: Instant) -> Micros {
        self.origin.1 + instant.saturating_duration_since(self.origin.0).as_micros() as Micros
    }
}

static CLOCK: LazyLock<Mutex<Clock>> = LazyLock::new(|| Mutex::new(Clock::start(WallClock::default(), 0).0));

pub(crate) fn micros(time: SystemTime) -> Micros {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_micros().try_into().unwrap_or(Micros::MAX)
}

pub(crate) fn system_time(time: Micros) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_micros(time.try_into().unwrap_or(0))
}

/// What the computer's clock shows.
pub(crate) fn system() -> Micros {
    micros(SystemTime::now())
}

/// Goes on from a history that ends at `recorded`. Call it before any machine is made.
pub(crate) fn resume(wall: WallClock, recorded: Micros) -> RunStart {
    let (clock, start) = Clock::start(wall, recorded);
    *CLOCK.lock() = clock;
    start
}

/// The steady time, later by at least a microsecond than any earlier result. Show it only through [`label`].
pub(crate) fn now() -> SystemTime {
    read().steady
}

/// The same, with the monotonic time.
pub(crate) fn read() -> Now {
    let mut clock = CLOCK.lock();
    let instant = Instant::now();
    clock.last = clock.steady(instant).max(clock.last + 1);
    Now { instant, steady: system_time(clock.last) }
}

/// The clock time of a moment in steady time.
pub(crate) fn label(time: SystemTime) -> SystemTime {
    system_time(CLOCK.lock().wall.label(micros(time)).min(LAST_LABEL))
}

/// A new one after each step of the computer's clock.
pub(crate) fn wall() -> Arc<WallClock> {
    CLOCK.lock().wall.clone()
}

/// Follows the computer's clock, and keeps the fault `clock` up to date.
pub(crate) async fn watch(plant: Arc<Plant>) {
    loop {
        plant.health.set("clock", check().map(explain));
        tokio::time::sleep(CHECK_INTERVAL).await;
    }
}

fn check() -> Option<ClockFault> {
    let instant = Instant::now();
    let shown = system();
    let is_exact = instant.elapsed() < LONGEST_READING;
    let now = CLOCK.lock().steady(instant);
    let mut wall = wall();
    if is_exact && wall.has_stepped(now, shown) {
        Arc::make_mut(&mut wall).step(now, shown);
        CLOCK.lock().wall = wall.clone();
    }
    wall.fault(now)
}

/// How far a clock is off, for people.
pub(crate) fn spell_length(length: Micros) -> String {
    let seconds = (length.unsigned_abs() + 500_000) / 1_000_000;
    match (seconds + 43_200) / 86_400 {
        days @ 3.. => format!("{days} days"),
        _ => format_duration(Duration::from_secs(seconds)).to_string(),
    }
}

fn explain(fault: ClockFault) -> String {
    match fault {
        ClockFault::NotSet => "the computer's clock is not set, so time stamps are estimates; set it".to_owned(),
        ClockFault::Behind(by) => {
            format!("the computer's clock is {} behind that of the last run; check that it is right", spell_length(by))
        }
        ClockFault::Ahead(by) => {
            format!("by the computer's clock, the last run ended {} ago; check that it is right", spell_length(by))
        }
        ClockFault::Stepped(by) => {
            let direction = if by > 0 { "forward" } else { "back" };
            format!("the computer's clock was set {direction} by {}; check that it is right", spell_length(by))
        }
    }
}
