//! The standard data points, as far as public sources tell: `data/standard_points.toml`.

use std::collections::HashMap;
use std::sync::LazyLock;

use serde::Deserialize;

use super::DataPoint;
use crate::{Access, DataType, TagNumber};

/// A data point of the standard.
#[derive(Debug)]
pub struct StandardPoint {
    /// Its number, name and type. A type that is only inferred is marked as guessed.
    pub point: DataPoint,
    aliases: Vec<String>,
}

impl StandardPoint {
    /// Whether this is its name or a known variant of it, in any letter case.
    pub fn is_called(&self, name: &str) -> bool {
        self.names().any(|known| known.eq_ignore_ascii_case(name))
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        self.aliases.iter().chain([&self.point.name])
    }
}

#[derive(Deserialize)]
struct File {
    points: Vec<Row>,
    further: Vec<Row>,
}

#[derive(Deserialize)]
struct Row {
    number: TagNumber,
    name: String,
    r#type: DataType,
    access: Access,
    label: String,
    #[serde(default)]
    aliases: Vec<String>,
}

struct Table {
    /// The defaults come first.
    points: Vec<StandardPoint>,
    defaults: usize,
    /// By name in lower case.
    numbers: HashMap<String, Vec<TagNumber>>,
}

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let file: File = toml::from_str(include_str!("../../data/standard_points.toml")).expect("the table is valid");
    let defaults = file.points.len();
    let mut table = Table { points: Vec::new(), defaults, numbers: HashMap::new() };
    for (index, row) in file.points.into_iter().chain(file.further).enumerate() {
        let mut point = DataPoint::new(row.number, row.name, row.r#type, row.access);
        point.display_name.set("en", row.label);
        point.type_guessed = index >= defaults;
        let standard = StandardPoint { point, aliases: row.aliases };
        for name in standard.names() {
            table.numbers.entry(name.to_ascii_lowercase()).or_default().push(row.number);
        }
        table.points.push(standard);
    }
    table
});

/// Every standard data point that is known.
pub fn all() -> &'static [StandardPoint] {
    &TABLE.points
}

/// Those that a machine without a description is asked for. They make its register map, so they never change.
pub fn defaults() -> &'static [StandardPoint] {
    &TABLE.points[..TABLE.defaults]
}

/// The standard data point with this number.
pub fn by_number(number: TagNumber) -> Option<&'static DataPoint> {
    all().iter().map(|standard| &standard.point).find(|point| point.number == number)
}

/// The first standard data point that [is called](StandardPoint::is_called) so.
pub fn by_name(name: &str) -> Option<&'static DataPoint> {
    all().iter().find(|standard| standard.is_called(name)).map(|standard| &standard.point)
}

/// The numbers that the standard has for a name, which may end with a number as in `WS_Cur_State_00300`.
pub fn numbers_of(name: &str) -> &'static [TagNumber] {
    let name = name.to_ascii_lowercase();
    // WS_Tot_Bottles_2 is a second counter, and not WS_Tot_Bottles.
    let is_number = |ending: &str| ending.len() >= 3 && ending.bytes().all(|byte| byte.is_ascii_digit());
    let stem = name.rsplit_once('_').filter(|(_, ending)| is_number(ending)).map(|(stem, _)| stem);
    TABLE.numbers.get(&name).or_else(|| TABLE.numbers.get(stem?)).map_or(&[], Vec::as_slice)
}
