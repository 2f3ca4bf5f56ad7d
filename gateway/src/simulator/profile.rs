//! How each simulated machine presents itself, and the configuration that fits it. The files are in fixtures/line.

use std::sync::{Arc, LazyLock};

use packgate_protocols::description::{self, DataPoint, Description, Layout};
use packgate_protocols::{Access, DataType, TagNumber};

use super::line::Kind;

macro_rules! fixture {
    ($path:literal) => {
        include_str!(concat!("../../../fixtures/line/", $path))
    };
}

/// The wrapper's registers from here on can be written.
const FIRST_COMMAND_REGISTER: u16 = 100;

/// The PDACONF.XML of a WS machine.
pub(crate) fn pdaconf(kind: Kind) -> Option<&'static str> {
    match kind {
        Kind::BlowMoulder => Some(fixture!("blow_moulder/PDACONF.XML")),
        Kind::Filler => Some(fixture!("filler/PDACONF.XML")),
        Kind::Labeller => Some(fixture!("labeller/PDACONF.XML")),
        Kind::Packer => Some(fixture!("packer/PDACONF.XML")),
        Kind::Palletiser => Some(fixture!("palletiser/PDACONF.XML")),
        Kind::Wrapper => None,
    }
}

/// The others speak Modbus.
pub(crate) fn speaks_ws(kind: Kind) -> bool {
    pdaconf(kind).is_some()
}

/// The keys of a `[[machine]]` that read and command this machine.
pub(crate) fn machine_keys(kind: Kind) -> &'static str {
    static ALL: LazyLock<[String; Kind::ALL.len()]> = LazyLock::new(|| {
        Kind::ALL.map(|kind| {
            let keys = if speaks_ws(kind) { fixture!("ws.toml") } else { fixture!("wrapper.toml") };
            let packs = if kind.design().bottles_per_count > 1 { "items_per_count = \"WS_Prod_Ratio\"\n" } else { "" };
            format!("{keys}{packs}")
        })
    });
    &ALL[kind as usize]
}

/// The data points that the machine serves. Those of the wrapper are its registers, numbered by address.
pub(crate) fn description(kind: Kind) -> &'static Arc<Description> {
    static ALL: LazyLock<[Arc<Description>; Kind::ALL.len()]> = LazyLock::new(|| {
        Kind::ALL
            .map(|kind| match pdaconf(kind) {
                Some(xml) => description::parse_xml(xml, &Layout::default()).ok().map(|loaded| loaded.description),
                None => registers(machine_keys(kind)),
            })
            .map(|description| Arc::new(description.expect("the built-in machines are valid")))
    });
    &ALL[kind as usize]
}

fn registers(keys: &str) -> Option<Description> {
    let keys: toml::Table = keys.parse().ok()?;
    let point = |(name, register): (&String, &toml::Value)| {
        let address = u16::try_from(register.get("address")?.as_integer()?).ok()?;
        let data_type = if register.get("type")?.as_str()? == "f32" { DataType::Real } else { DataType::Unsigned32 };
        let access = if address >= FIRST_COMMAND_REGISTER { Access::RW } else { Access::R };
        Some(DataPoint::new(TagNumber(address), name, data_type, access))
    };
    let points = keys.get("registers")?.as_table()?.iter().map(point).collect::<Option<_>>()?;
    Some(Description { points, ..Description::default() })
}
