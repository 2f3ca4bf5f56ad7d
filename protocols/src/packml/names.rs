//! The numbers and names of states, commands and unit modes, which all editions share.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A name that is not a state or a command.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("unknown {kind} `{given}`, expected one of {expected}")]
pub struct UnknownName {
    kind: &'static str,
    given: String,
    expected: String,
}

macro_rules! numbered {
    ($(#[$doc:meta])* $name:ident, $kind:literal { $($variant:ident $(| $alias:literal)? = $code:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        #[expect(missing_docs, reason = "the names are the standard's")]
        pub enum $name { $($variant = $code,)* }

        impl $name {
            /// All of them, in the order of their numbers.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// Its number in the standard.
            pub fn code(self) -> i32 {
                self as i32
            }

            /// The one with this number.
            pub fn from_code(code: i32) -> Option<Self> {
                Self::ALL.iter().copied().find(|one| one.code() == code)
            }

            /// Its name in the standard.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => stringify!($variant),)* }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.name())
            }
        }

        /// Letter case does not matter.
        impl FromStr for $name {
            type Err = UnknownName;

            fn from_str(text: &str) -> Result<Self, UnknownName> {
                $(if text.eq_ignore_ascii_case(stringify!($variant)) $(|| text.eq_ignore_ascii_case($alias))? {
                    return Ok(Self::$variant);
                })*
                let expected = [$(concat!("`", stringify!($variant), "`")),*].join(", ");
                Err(UnknownName { kind: $kind, given: text.to_owned(), expected })
            }
        }

        impl TryFrom<String> for $name {
            type Error = UnknownName;

            fn try_from(text: String) -> Result<Self, UnknownName> {
                text.parse()
            }
        }
    };
}

numbered! {
    /// A machine state. The 2022 edition calls `Complete` "Completed".
    State, "state" {
        Undefined = 0, Clearing = 1, Stopped = 2, Starting = 3, Idle = 4, Suspended = 5,
        Execute = 6, Stopping = 7, Aborting = 8, Aborted = 9, Holding = 10, Held = 11,
        Unholding = 12, Suspending = 13, Unsuspending = 14, Resetting = 15, Completing = 16,
        Complete | "Completed" = 17,
    }
}

numbered! {
    /// A state command (`CntrlCmd`). `Complete` exists from the 2022 edition on.
    Command, "command" {
        Reset = 1, Start = 2, Stop = 3, Hold = 4, Unhold = 5, Suspend = 6, Unsuspend = 7,
        Abort = 8, Clear = 9, Complete | "ToComplete" = 10,
    }
}

impl State {
    /// Where an acting state ends up once its work is done; `None` for every other state.
    pub fn leads_to(self) -> Option<Self> {
        match self {
            Self::Clearing | Self::Stopping => Some(Self::Stopped),
            Self::Starting | Self::Unholding | Self::Unsuspending => Some(Self::Execute),
            Self::Aborting => Some(Self::Aborted),
            Self::Holding => Some(Self::Held),
            Self::Suspending => Some(Self::Suspended),
            Self::Resetting => Some(Self::Idle),
            Self::Completing => Some(Self::Complete),
            _ => None,
        }
    }
}

impl Command {
    /// The acting state that this command enters.
    pub fn acting_state(self) -> State {
        match self {
            Self::Reset => State::Resetting,
            Self::Start => State::Starting,
            Self::Stop => State::Stopping,
            Self::Hold => State::Holding,
            Self::Unhold => State::Unholding,
            Self::Suspend => State::Suspending,
            Self::Unsuspend => State::Unsuspending,
            Self::Abort => State::Aborting,
            Self::Clear => State::Clearing,
            Self::Complete => State::Completing,
        }
    }

    /// The state in which the machine rests once the command is carried out.
    pub fn target(self) -> State {
        let acting = self.acting_state();
        acting.leads_to().unwrap_or(acting)
    }
}

/// A unit mode: 0 to 3 are the standard's, 4 to 31 the user's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i32", into = "i32")]
pub struct UnitMode(u8);

impl UnitMode {
    /// Mode 0.
    pub const INVALID: Self = Self(0);
    /// Mode 1.
    pub const PRODUCTION: Self = Self(1);
    /// Mode 2.
    pub const MAINTENANCE: Self = Self(2);
    /// Mode 3.
    pub const MANUAL: Self = Self(3);

    /// The mode with this number, if it is within 0 to 31.
    pub fn from_code(code: i32) -> Option<Self> {
        u8::try_from(code).ok().filter(|code| *code <= 31).map(Self)
    }

    /// Its number.
    pub fn code(self) -> i32 {
        self.0.into()
    }

    /// The standard's name for it; `None` for user modes.
    pub fn name(self) -> Option<&'static str> {
        ["Invalid", "Production", "Maintenance", "Manual"].get(usize::from(self.0)).copied()
    }
}

impl fmt::Display for UnitMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.pad(name),
            None => f.pad(&format!("User{}", self.0)),
        }
    }
}

impl TryFrom<i32> for UnitMode {
    type Error = String;

    fn try_from(code: i32) -> Result<Self, String> {
        Self::from_code(code).ok_or_else(|| format!("unit mode {code} is not within 0 to 31"))
    }
}

impl From<UnitMode> for i32 {
    fn from(mode: UnitMode) -> Self {
        mode.code()
    }
}
