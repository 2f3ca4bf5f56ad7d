//! Where the Modbus server keeps each value of a machine.

use packgate_protocols::DataType::{self, Hex32, Real, Signed32, Unsigned32};
use packgate_protocols::description::DataPoint;
use packgate_protocols::{Signal, SignalType};

use super::Span;

/// The first register of the command block: three pairs of a value and its change request, then [`RESULT`].
pub const COMMAND_BLOCK: u16 = 100;
/// The result of the last command, followed by the count of commands.
pub const RESULT: u16 = 112;
const FIRST_TAG: u32 = 1000;
const DEFAULT_LENGTH: u16 = 40;

/// A value that every machine has at the same address.
#[derive(Debug, Clone, Copy)]
pub struct Field {
    /// The first of its two registers.
    pub address: u16,
    /// Its PackTag, or a name of ours.
    pub name: &'static str,
    /// How its 32 bits are read.
    pub data_type: DataType,
    /// Its engineering unit; empty if it has none.
    pub unit: &'static str,
}

impl Field {
    /// The field of a [`Slot`] that holds no tag.
    pub fn at(address: u16) -> Self {
        FIELDS[FIELDS.partition_point(|field| field.address < address)]
    }
}

const fn field(address: u16, name: &'static str, data_type: DataType, unit: &'static str) -> Field {
    Field { address, name, data_type, unit }
}

/// The status block and the command block.
const FIELDS: [Field; 24] = [
    field(0, "TestPattern", Hex32, ""),
    field(2, "Online", Unsigned32, ""),
    field(4, "DataAge", Unsigned32, "ms"),
    field(6, "StateCurrent", Signed32, ""),
    field(8, "UnitModeCurrent", Signed32, ""),
    field(10, "WSState", Hex32, ""),
    field(12, "Blocked", Unsigned32, ""),
    field(14, "Starved", Unsigned32, ""),
    field(16, "CurMachSpeed", Real, "1/min"),
    field(18, "MachSpeed", Real, "1/min"),
    field(20, "MachDesignSpeed", Real, "1/min"),
    field(22, "ProdProcessedCount", Unsigned32, ""),
    field(24, "ProdDefectiveCount", Unsigned32, ""),
    field(26, "StopReason.ID", Signed32, ""),
    field(28, "MapChecksum", Hex32, ""),
    field(30, "ValidityBits", Hex32, ""),
    field(100, "CntrlCmd", Signed32, ""),
    field(102, "CmdChangeRequest", Unsigned32, ""),
    field(104, "UnitMode", Signed32, ""),
    field(106, "UnitModeChangeRequest", Unsigned32, ""),
    field(108, "Command.MachSpeed", Real, "1/min"),
    field(110, "MachSpeedChangeRequest", Unsigned32, ""),
    field(112, "CommandResult", Unsigned32, ""),
    field(114, "CommandCount", Unsigned32, ""),
];

/// What the configuration says about a tag's registers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Placement {
    /// Its pinned address.
    pub register: Option<u16>,
    /// The registers of a string.
    pub length: Option<u16>,
}

/// The registers of one value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Slot {
    /// Where they are.
    pub span: Span,
    tag: Option<(u32, SignalType)>,
}

impl Slot {
    /// The index of its data point; `None` for a [`Field`].
    pub fn tag(self) -> Option<usize> {
        self.tag.map(|(tag, _)| tag as usize)
    }

    /// The type of its value.
    pub fn data_type(self) -> SignalType {
        self.tag.map_or_else(|| Field::at(self.span.address).data_type.into(), |(_, data_type)| data_type)
    }
}

/// A pinned tag that does not fit where it is put.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Overlap {
    /// The index of its data point.
    pub tag: usize,
    message: String,
}

/// The registers of a machine. Machines with the same description and placements can share one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Map {
    /// In the order of their addresses.
    slots: Vec<Slot>,
    tags: usize,
    checksum: u32,
}

impl Map {
    /// Puts pinned tags at their addresses, and the others in order around them. Those for which no address is
    /// left are left out.
    pub fn new(points: &[DataPoint], placement: impl Fn(usize) -> Placement) -> Result<Self, Overlap> {
        let signals: Vec<Signal> = points.iter().cloned().map(Signal::from).collect();
        Self::of_signals(&signals, placement)
    }

    /// Like [`Self::new`], for signals. Those of 64 bits take four registers, and come after all others so that a
    /// new one moves none of them.
    pub fn of_signals(points: &[Signal], placement: impl Fn(usize) -> Placement) -> Result<Self, Overlap> {
        let slot = |tag: usize, address| {
            let data_type = points[tag].data_type;
            let count = match data_type {
                SignalType::String16 => placement(tag).length.unwrap_or(DEFAULT_LENGTH),
                _ if data_type.is_64_bit() => 4,
                _ => 2,
            };
            Slot { span: Span { address, count }, tag: Some((tag as u32, data_type)) }
        };
        let fields = FIELDS.iter().map(|field| Slot { span: Span { address: field.address, count: 2 }, tag: None });
        let pinned = (0..points.len()).filter_map(|tag| Some(slot(tag, placement(tag).register?)));
        let mut slots: Vec<Slot> = fields.chain(pinned).collect();
        slots.sort_by_key(|slot| slot.span.address);
        check_pins(&slots, points)?;

        let mut unpinned: Vec<usize> = (0..points.len()).filter(|tag| placement(*tag).register.is_none()).collect();
        unpinned.sort_by_key(|tag| points[*tag].data_type.is_64_bit());
        let mut next = FIRST_TAG;
        let mut flowing = Vec::new();
        let mut ahead = slots.iter().map(|slot| slot.span).peekable();
        for tag in unpinned {
            let count = u32::from(slot(tag, 0).span.count);
            while let Some(taken) = ahead.next_if(|taken| u32::from(taken.address) < next + count) {
                next = next.max(taken.end());
            }
            if next + count > Span::LIMIT {
                break;
            }
            flowing.push(slot(tag, next as u16));
            next += count;
        }
        slots.extend(flowing);
        slots.sort_by_key(|slot| slot.span.address);
        Ok(Self { checksum: checksum(&slots, points), slots, tags: points.len() })
    }

    /// Every value, in the order of the addresses.
    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    /// For each tag its address, unless it is left out.
    pub fn addresses(&self) -> Vec<Option<u16>> {
        let mut addresses = vec![None; self.tags];
        for (tag, slot) in self.slots.iter().filter_map(|slot| Some((slot.tag()?, slot))) {
            addresses[tag] = Some(slot.span.address);
        }
        addresses
    }

    /// Changes whenever a tag moves or changes its name, type or length.
    pub fn checksum(&self) -> u32 {
        self.checksum
    }

    /// The values that `span` touches; `None` if any of its addresses is unmapped.
    pub fn covering(&self, span: Span) -> Option<&[Slot]> {
        let rest = &self.slots[self.slots.partition_point(|slot| slot.span.end() <= span.address.into())..];
        let slots = &rest[..rest.partition_point(|slot| u32::from(slot.span.address) < span.end())];
        let reaches = slots.first()?.span.address <= span.address && slots.last()?.span.end() >= span.end();
        let gapless = slots.windows(2).all(|pair| pair[0].span.end() == u32::from(pair[1].span.address));
        (reaches && gapless).then_some(slots)
    }
}

fn check_pins(slots: &[Slot], points: &[Signal]) -> Result<(), Overlap> {
    for (index, slot) in slots.iter().enumerate() {
        let Some(tag) = slot.tag() else { continue };
        let mut neighbours = slots[..index].last().into_iter().chain(slots.get(index + 1));
        let fault = match neighbours.find(|other| other.span.overlaps(slot.span)).map(|other| other.tag()) {
            Some(Some(other)) => format!("overlap those of {}", points[other].name),
            Some(None) => "overlap the status block (0 to 31) or the command block (100 to 115)".to_owned(),
            None if slot.span.end() > Span::LIMIT => "go past the last address, 65535".to_owned(),
            None => continue,
        };
        let name = &points[tag].name;
        let first = slot.span.address;
        let last = slot.span.end() - 1;
        return Err(Overlap { tag, message: format!("the registers of {name}, {first} to {last}, {fault}") });
    }
    Ok(())
}

/// FNV-1a. PLC programs compare it with a constant, so what goes into it must never change.
fn checksum(slots: &[Slot], points: &[Signal]) -> u32 {
    let line = |slot: &Slot| {
        let point = &points[slot.tag()?];
        Some(format!("{} {} {} {}\n", slot.span.address, slot.span.count, point.data_type, point.name))
    };
    let bytes = slots.iter().filter_map(line).flat_map(String::into_bytes);
    bytes.fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

#[cfg(test)]
mod tests {
    use packgate_protocols::DataType::String16;
    use packgate_protocols::{Access, TagNumber};

    use super::*;

    fn map(types: &[DataType], pins: &[(usize, u16)]) -> Result<Map, Overlap> {
        let point =
            |(tag, kind): (usize, &_)| DataPoint::new(TagNumber(tag as u16), format!("T{tag}"), *kind, Access::R);
        let register = |tag| pins.iter().find(|pin| pin.0 == tag).map(|pin| pin.1);
        let points: Vec<_> = types.iter().enumerate().map(point).collect();
        Map::new(&points, |tag| Placement { register: register(tag), length: None })
    }

    #[test]
    fn tags_follow_from_1000_around_the_pinned_ones() {
        let map = map(&[Real, String16, Real, Real, Real], &[(2, 200), (4, 1043)]).unwrap();
        assert_eq!(map.addresses(), [1000, 1002, 200, 1045, 1043].map(Some));
        let touched = |address, count| map.covering(Span { address, count }).map(<[Slot]>::len);
        assert_eq!([touched(0, 32), touched(1001, 2), touched(1043, 4)], [Some(16), Some(2), Some(2)]);
        assert_eq!([touched(30, 3), touched(99, 2), touched(1040, 5), touched(65535, 9)], [None; 4]);
    }

    #[test]
    fn a_pin_that_does_not_fit_is_named_with_its_neighbour() {
        let fault = |pins: &[(usize, u16)]| map(&[Real, String16], pins).unwrap_err().to_string();
        assert_eq!(fault(&[(0, 239), (1, 200)]), "the registers of T1, 200 to 239, overlap those of T0");
        assert!(fault(&[(0, 99)]).contains("command block") && fault(&[(0, 30)]).contains("status block"));
        assert!(fault(&[(0, 65535)]).contains("past the last address"));
    }

    #[test]
    fn tags_past_the_last_address_are_left_out() {
        let addresses = map(&[Real; 32_270], &[]).unwrap().addresses();
        assert_eq!(addresses[32_267..], [Some(65534), None, None]);
    }

    #[test]
    fn the_checksum_is_fixed_for_a_map_and_follows_its_changes() {
        let checksum = |types: &[DataType], pins: &[(usize, u16)]| map(types, pins).unwrap().checksum();
        assert_eq!(checksum(&[Real], &[]), 0x836d_824c);
        assert_ne!(checksum(&[Real], &[]), checksum(&[Signed32], &[]));
        assert_ne!(checksum(&[Real], &[]), checksum(&[Real], &[(0, 200)]));
    }

    #[test]
    fn a_64_bit_signal_takes_four_registers_after_all_others() {
        let types = [SignalType::Unsigned64, SignalType::Real, SignalType::Double, SignalType::Boolean];
        let signals = types.map(|data_type| Signal::new(None, data_type.to_string(), data_type, Access::R));
        let map = Map::of_signals(&signals, |_| Placement::default()).unwrap();
        assert_eq!(map.addresses(), [1004, 1000, 1008, 1002].map(Some));
        assert_eq!(map.slots().last().unwrap().span, Span { address: 1008, count: 4 });
    }
}
