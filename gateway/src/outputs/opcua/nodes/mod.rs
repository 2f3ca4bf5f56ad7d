//! The address space. Types are stored; the nodes of machines are worked out from templates whenever they are asked for.

mod attributes;
mod instance;
mod links;
pub(super) mod model;
mod range;
mod server_object;
mod space;
mod stamps;
pub(super) mod structures;
mod units;
mod values;

pub(super) use self::attributes::{Moment, Origin, Target};
pub(super) use self::instance::{Instance, MACHINES, PACKML_OBJECTS, split};
pub(super) use self::links::{Link, Node};
pub(super) use self::model::load;
pub(super) use self::range::Ranges;
pub(super) use self::space::Space;
pub(super) use self::stamps::Stamps;
pub(super) use self::values::{Reading, ValueSource, date_time, stamped, status, timestamp};
