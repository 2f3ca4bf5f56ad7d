//! PackML (ISA-TR88.00.02): states, commands, modes, the transition tables and the four managers.
//!
//! Nothing here reads a clock; time is passed in.
//!
//! ```
//! use packgate_protocols::packml::{Command, Edition, State, Unit};
//!
//! let mut unit = Unit::new(Edition::E2022);
//! unit.command(Command::Reset)?;
//! assert_eq!(unit.state(), State::Resetting);
//! unit.state_complete();
//! assert_eq!(unit.state(), State::Idle);
//! assert!(unit.command(Command::Unhold).is_err());
//! # Ok::<(), packgate_protocols::packml::CommandError>(())
//! ```

mod alarms;
mod matrix;
mod mode_manager;
mod names;
mod state_manager;
mod tags;
mod times;
mod unit;

pub use alarms::{Alarm, AlarmManager};
pub use matrix::Edition;
pub use mode_manager::{ModeError, ModeManager};
pub use names::{Command, State, UnitMode, UnknownName};
pub use state_manager::{CommandError, MandatoryState, StateManager, StateSet};
pub use tags::{CommandTags, PackTag, StatusTags, wrap_count};
pub use times::{ResetScope, TimeManager, Timer};
pub use unit::Unit;
