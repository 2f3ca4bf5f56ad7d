//! What a machine is, and which signals it has.

use packgate_protocols::Signal;
use packgate_protocols::description::{Connection, Description, Identity, List};

/// A [`Description`] whose data points may be of any type, and need no WS number.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct MachineDescription {
    pub identity: Identity,
    pub connection: Option<Connection>,
    /// Names are unique, and so are numbers.
    pub points: Vec<Signal>,
    pub lists: Vec<List>,
}

impl From<Description> for MachineDescription {
    fn from(Description { identity, connection, points, lists }: Description) -> Self {
        Self { identity, connection, points: points.into_iter().map(Signal::from).collect(), lists }
    }
}
