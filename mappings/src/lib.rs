//! Pure translation between WS data points and PackML. Nothing here opens a socket or reads a clock.
//!
//! The tables are the files in `data/`, built into the library.

mod activity;
pub mod catalogue;
mod counter;
mod modes;
pub mod registers;
pub mod report;
mod sample;
mod speed;
mod states;
mod status_field;
mod tags;
mod totals;
mod translate;

pub use activity::Activity;
pub use counter::{Counter, Step, Width};
pub use modes::{ModeTable, Program, UnitModeMeaning, WsMode};
pub use sample::{Bad, Sample, SignalSample, value_from_number};
pub use speed::SpeedUnit;
pub use states::{Coding, Decoded, Profile, StateTable, WsState};
pub use status_field::StatusField;
pub use tags::{TagStore, TagStoreMut};
pub use totals::{Counts, Totals};
pub use translate::{Condition, Mapping, Production, Quantity, Reported, Roles, Rule, Speed, Status};

/// Property tests run the same cases everywhere.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases: 2000, rng_seed: RngSeed::Fixed(40600), failure_persistence: None, ..Config::default() }
}
