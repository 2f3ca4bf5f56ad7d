//! Signals and their values, whatever protocol they come from.
//!
//! Beside the five WS types, a signal may be a boolean, a 64-bit integer or a 64-bit float, and it needs no WS number.

mod data_type;
mod number;
mod value;

use std::collections::BTreeMap;

pub use data_type::SignalType;
pub use number::Number;
pub use value::SignalValue;

use crate::description::{DataPoint, Texts};
use crate::{Access, Category, TagNumber};

/// One value that a machine offers. Every WS [`DataPoint`] is one.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Signal {
    /// Its WS number, if it has one.
    pub number: Option<TagNumber>,
    /// Its name, such as `WS_Cur_State`.
    pub name: String,
    /// Which values it can hold.
    pub data_type: SignalType,
    /// Whether the type is a guess, as in a description made by scanning.
    pub type_guessed: bool,
    /// Whether it can be read and written.
    pub access: Access,
    /// What it is about.
    pub category: Category,
    /// The engineering unit as written, such as `1/min`.
    pub unit: Option<String>,
    /// A short name for people.
    pub display_name: Texts,
    /// A longer explanation.
    pub description: Texts,
    /// What its values mean, such as the text of each fault code.
    pub values: BTreeMap<i64, Texts>,
}

impl Signal {
    /// A signal with no unit and no texts, in the category of its number.
    pub fn new(number: Option<TagNumber>, name: impl Into<String>, data_type: SignalType, access: Access) -> Self {
        Self {
            number,
            name: name.into(),
            data_type,
            type_guessed: false,
            access,
            category: number.map_or(Category::Other, TagNumber::category),
            unit: None,
            display_name: Texts::default(),
            description: Texts::default(),
            values: BTreeMap::new(),
        }
    }

    /// The signal as a WS client sees it, with its [`SignalType::ws_type`]; `None` if it has no number.
    pub fn to_data_point(&self) -> Option<DataPoint> {
        Some(DataPoint {
            number: self.number?,
            name: self.name.clone(),
            data_type: self.data_type.ws_type(),
            type_guessed: self.type_guessed,
            access: self.access,
            category: self.category,
            unit: self.unit.clone(),
            display_name: self.display_name.clone(),
            description: self.description.clone(),
            values: self.values.clone(),
        })
    }
}

impl From<DataPoint> for Signal {
    fn from(point: DataPoint) -> Self {
        Self {
            number: Some(point.number),
            name: point.name,
            data_type: point.data_type.into(),
            type_guessed: point.type_guessed,
            access: point.access,
            category: point.category,
            unit: point.unit,
            display_name: point.display_name,
            description: point.description,
            values: point.values,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DataType;

    #[test]
    fn a_data_point_comes_back_from_its_signal_unchanged() {
        let mut point = DataPoint::new(TagNumber(300), "WS_Cur_State", DataType::Hex32, Access::R);
        point.unit = Some("-".to_owned());
        point.display_name.set("en", "State");
        point.values.entry(128).or_default().set("en", "Operating");
        assert_eq!(Signal::from(point.clone()).to_data_point(), Some(point));
    }

    #[test]
    fn only_a_signal_with_a_number_is_a_data_point() {
        let energy = |number| Signal::new(number, "energy", SignalType::Unsigned64, Access::R).to_data_point();
        assert_eq!(energy(None), None);
        assert_eq!(energy(Some(TagNumber(9100))).unwrap().data_type, DataType::Unsigned32);
    }
}
