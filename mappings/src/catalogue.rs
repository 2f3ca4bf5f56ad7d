//! The standard data points that stand in for a description, and what they mean for translation.

use std::sync::{Arc, LazyLock};

use packgate_protocols::description::{DataPoint, Description, standard};
use packgate_protocols::packml::PackTag;
use packgate_protocols::{DataType, Signal, SignalType, TagNumber};
use serde::Deserialize;

/// `WS_Set_Batch_ID_L` and `_H`.
pub const SET_BATCH: [TagNumber; 2] = [TagNumber(61), TagNumber(62)];
/// `WS_Cur_Batch_ID_L` and `_H`.
pub const CURRENT_BATCH: [TagNumber; 2] = [TagNumber(63), TagNumber(64)];
/// `WS_Cur_Mode`.
pub const MODE: TagNumber = TagNumber(100);
/// `WS_Cur_Prog`.
pub const PROGRAM: TagNumber = TagNumber(200);
/// `WS_Cur_State`.
pub const STATE: TagNumber = TagNumber(300);
/// `WS_Cur_Mach_Spd`.
pub const SPEED: TagNumber = TagNumber(401);
/// `WS_Set_Mach_Spd`.
pub const SET_SPEED: TagNumber = TagNumber(402);
/// `WS_Mach_Design_Spd`.
pub const DESIGN_SPEED: TagNumber = TagNumber(403);
/// `WS_Not_Of_Fail_Code`.
pub const FAULT: TagNumber = TagNumber(10000);
/// `WS_Pointer_Code`.
pub const WARNING: TagNumber = TagNumber(20000);

#[derive(Deserialize)]
struct File {
    production: Vec<ProductionCounters>,
}

/// Standard counters that count the same kind of thing.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct ProductionCounters {
    /// Everything that went through.
    pub processed: TagNumber,
    /// The bad ones.
    pub defective: Option<TagNumber>,
    /// The good ones.
    pub good: Option<TagNumber>,
}

static FILE: LazyLock<File> =
    LazyLock::new(|| toml::from_str(include_str!("../data/catalogue.toml")).expect("the built-in catalogue is valid"));

static DESCRIPTION: LazyLock<Arc<Description>> = LazyLock::new(|| {
    let points = standard::defaults().iter().map(|row| row.point.clone());
    Arc::new(Description { points: points.collect(), ..Description::default() })
});

/// The [default](standard::defaults) standard data points, as the description of a machine that has none of its own.
pub fn description() -> &'static Arc<Description> {
    &DESCRIPTION
}

/// The standard data point with this number.
pub fn by_number(number: TagNumber) -> Option<&'static DataPoint> {
    DESCRIPTION.points.iter().find(|point| point.number == number)
}

/// The standard data point with this name or a known variant of it, in any letter case.
pub fn by_name(name: &str) -> Option<&'static DataPoint> {
    standard::defaults().iter().position(|row| row.is_called(name)).map(|index| &DESCRIPTION.points[index])
}

/// The counters that may count production, the likeliest first.
pub fn production_counters() -> &'static [ProductionCounters] {
    &FILE.production
}

/// The data point that holds the same value as a PackTag.
pub fn paired_with(tag: PackTag) -> Option<TagNumber> {
    match tag {
        PackTag::CurMachSpeed => Some(SPEED),
        PackTag::MachSpeed => Some(SET_SPEED),
        PackTag::MachDesignSpeed => Some(DESIGN_SPEED),
        PackTag::ProdProcessedCount => Some(TagNumber(50220)),
        PackTag::ProdDefectiveCount => Some(TagNumber(50240)),
        PackTag::StopReason => Some(FAULT),
        PackTag::Warning => Some(WARNING),
        _ => None,
    }
}

/// Where a machine keeps a standard data point: under its name, or else at its number under another
/// `WS_` name. Vendors reuse numbers, so a vendor's own name at that number is not taken for it.
pub fn locate(points: &[DataPoint], standard: TagNumber) -> Option<usize> {
    let numeric = points.iter().enumerate().filter(|(_, point)| point.data_type != DataType::String16);
    locate_among(numeric.map(|(tag, point)| (tag, Some(point.number), point.name.as_str())), standard)
}

/// Like [`locate`], among signals.
pub fn locate_signal(signals: &[Signal], standard: TagNumber) -> Option<usize> {
    let numeric = signals.iter().enumerate().filter(|(_, signal)| signal.data_type != SignalType::String16);
    locate_among(numeric.map(|(tag, signal)| (tag, signal.number, signal.name.as_str())), standard)
}

/// Each candidate is a tag with its number and name.
fn locate_among<'a>(
    mut candidates: impl Iterator<Item = (usize, Option<TagNumber>, &'a str)> + Clone,
    standard: TagNumber,
) -> Option<usize> {
    let row = standard::defaults().iter().find(|row| row.point.number == standard)?;
    let renamed = |&(_, number, name): &(usize, Option<TagNumber>, &str)| {
        number == Some(standard) && name.to_ascii_uppercase().starts_with("WS_") && by_name(name).is_none()
    };
    let named = candidates.clone().find(|(_, _, name)| row.is_called(name));
    named.or_else(|| candidates.find(renamed)).map(|(tag, ..)| tag)
}

#[cfg(test)]
mod tests {
    use packgate_protocols::Access;

    use super::*;

    fn located(points: &[(u16, &str)], standard: u16) -> Option<usize> {
        let point = |&(number, name): &(u16, &str)| DataPoint::new(TagNumber(number), name, DataType::Real, Access::R);
        locate(&points.iter().map(point).collect::<Vec<_>>(), TagNumber(standard))
    }

    #[test]
    fn the_description_wins_over_the_catalogue() {
        assert_eq!(located(&[(401, "KRO_Oil"), (7, "ws_cur_mach_spd")], 401), Some(1));
        assert_eq!(located(&[(401, "KRO_Oil")], 401), None);
        assert_eq!(located(&[(401, "WS_Set_Mach_Spd")], 401), None);
        assert_eq!(located(&[(50005, "WS_Tot_Cans")], 50005), Some(0));
        assert_eq!(located(&[(9, "WS_Tot_Containers")], 50005), Some(0));
    }

    #[test]
    fn a_machine_without_a_description_keeps_its_register_map() {
        let map = crate::registers::Map::new(&description().points, |_| Default::default()).unwrap();
        assert_eq!((description().points.len(), map.checksum()), (66, 0x3d74_50a5));
    }

    #[test]
    fn numbers_are_unique_and_every_reference_exists() {
        assert!(description().points.windows(2).all(|pair| pair[0].number < pair[1].number));
        let counters = production_counters().iter().flat_map(|row| [Some(row.processed), row.defective, row.good]);
        for number in counters.chain(PackTag::ALL.map(paired_with)).flatten() {
            assert!(by_number(number).is_some(), "{number}");
        }
    }
}
