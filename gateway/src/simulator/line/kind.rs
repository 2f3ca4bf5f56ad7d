//! The machines of the simulated line and their fixed properties.

use std::fmt;

use serde::Deserialize;

/// One of the six machines, in the order in which bottles pass them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub(crate) enum Kind {
    BlowMoulder,
    Filler,
    Labeller,
    Packer,
    Palletiser,
    Wrapper,
}

/// What sets one kind of machine apart.
#[derive(Debug)]
pub(crate) struct Design {
    name: &'static str,
    /// Bottles a minute. Speeds rise away from the filler, so that its neighbours can catch up after a stop.
    pub speed: f32,
    /// Bottles for each step of its counters.
    pub bottles_per_count: u32,
    /// The share of bottles that it rejects.
    pub reject_rate: f32,
    /// The codes of its faults.
    pub faults: [u32; 3],
    /// The code of its "material low" warning.
    pub warning: u32,
}

impl Kind {
    pub(crate) const ALL: [Self; 6] =
        [Self::BlowMoulder, Self::Filler, Self::Labeller, Self::Packer, Self::Palletiser, Self::Wrapper];

    /// The machine that sets the pace of the line.
    pub(crate) const LEAD: Self = Self::Filler;

    pub(crate) fn design(self) -> Design {
        let (name, speed, bottles_per_count, reject_rate, faults, warning) = match self {
            Self::BlowMoulder => ("blow_moulder", 660.0, 1, 0.004, [11, 12, 13], 101),
            Self::Filler => ("filler", 600.0, 1, 0.008, [17, 21, 22], 201),
            Self::Labeller => ("labeller", 690.0, 1, 0.005, [31, 32, 33], 301),
            Self::Packer => ("packer", 750.0, 6, 0.002, [41, 42, 43], 401),
            Self::Palletiser => ("palletiser", 780.0, 6, 0.0, [51, 52, 53], 501),
            Self::Wrapper => ("wrapper", 810.0, 1, 0.0, [61, 62, 63], 601),
        };
        Design { name, speed, bottles_per_count, reject_rate, faults, warning }
    }

    pub(crate) fn name(self) -> &'static str {
        self.design().name
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
