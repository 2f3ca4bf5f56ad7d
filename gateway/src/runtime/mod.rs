//! Carries out what the engine decides: tasks, timers and locks, and the traits that sources and outputs implement.

mod attempt;
pub(crate) mod auth;
pub(crate) mod certificates;
pub(crate) mod clock;
mod config;
pub(crate) mod control;
mod events;
mod feed;
pub(crate) mod health;
pub(crate) mod logging;
mod logins;
mod machine;
mod output;
mod plant;
mod pulse_file;
mod source;
mod task;
mod unread;
mod wire;

pub(crate) use self::attempt::Ticket;
pub(crate) use self::config::{Config, Line};
pub(crate) use self::control::Requester;
pub(crate) use self::feed::Feed;
pub(crate) use self::logins::Origin;
pub(crate) use self::machine::Machine;
pub(crate) use self::output::{Address, Location, Output, OutputContext, Simulation, bind};
pub(crate) use self::plant::{Machines, Plant};
pub(crate) use self::pulse_file::{PastSection, PulseFile, Strays};
pub(crate) use self::source::{
    Advice, Commands, Connecting, Link, LinkError, Preparation, Prepared, Source, SourceKind, WriteError,
    WrongProtocol, device_of, source_of,
};
pub(crate) use self::task::{Acquisition, LONGEST_DEBT, Task, TaskSetup};
pub(crate) use self::unread::{LARGEST_SHARE, Share, UnreadAnswers};
