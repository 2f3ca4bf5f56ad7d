//! A machine's data points while its configuration is resolved: described, bound, corrected and derived.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use packgate_engine::{MachineDescription, TagIndex, Target, no_such};
use packgate_mappings::catalogue;
use packgate_protocols::description::Description;
use packgate_protocols::packml::PackTag;
use packgate_protocols::{Access, Number, Signal, SignalType, TagNumber};
use serde::Deserialize;

use super::{Interval, Problem, numeric_key};

/// Numbers for signals that are bound without one. No standard category lies here.
const FREE_NUMBERS: [std::ops::Range<u16>; 3] = [9000..10000, 1000..9000, 61000..65535];

/// An entry of `[machine.tags]`: corrections to a data point, or a further one.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct TagSettings {
    pub number: Option<u16>,
    pub r#type: Option<SignalType>,
    pub access: Option<Access>,
    pub unit: Option<String>,
    /// Texts for the tag's values, such as fault codes.
    pub values: BTreeMap<String, String>,
    /// Limits on what is written.
    pub min: Option<Number>,
    pub max: Option<Number>,
    /// Whether the tag gets a total, where its category says otherwise.
    pub counter: Option<bool>,
    /// 16 for a counter that wraps after 65,535.
    pub counter_bits: Option<u8>,
    /// The most UTF-16 units of a string.
    pub length: Option<u16>,
    /// How often it is read, in place of the machine's `poll`.
    pub poll: Option<Interval>,
}

/// A description that is shared until a machine changes it.
#[derive(Clone, Default)]
pub(crate) struct Points {
    pub description: Arc<MachineDescription>,
    pub index: Arc<TagIndex>,
    /// How many of the free numbers are known to be taken.
    numbers_tried: usize,
    /// The tags whose `access` stands in `[machine.tags]`.
    stated_access: Vec<usize>,
}

impl Points {
    pub(crate) fn described(description: Description) -> Self {
        Self::new(Arc::new(description.into()))
    }

    fn new(description: Arc<MachineDescription>) -> Self {
        let mut index = TagIndex::default();
        description.points.iter().enumerate().for_each(|(tag, point)| index.insert(point, tag));
        Self { description, index: Arc::new(index), ..Self::default() }
    }

    pub(crate) fn all(&self) -> &[Signal] {
        &self.description.points
    }

    /// Takes over the memory of an equal description.
    pub(crate) fn share(&mut self, equal: Self) {
        self.description = equal.description;
        self.index = equal.index;
    }

    pub(crate) fn has_stated_access(&self, tag: usize) -> bool {
        self.stated_access.contains(&tag)
    }

    /// Changes a data point, but for its name and number.
    pub(crate) fn edit(&mut self, tag: usize) -> &mut Signal {
        &mut Arc::make_mut(&mut self.description).points[tag]
    }

    /// The data point that the key at `path` names.
    pub(crate) fn find(&self, name: &str, path: &[&str]) -> Result<usize, Problem> {
        let names = || self.all().iter().map(|point| point.name.as_str());
        self.index.name(name).ok_or_else(|| Problem::at(path, no_such("tag", name, names())))
    }

    /// Like [`Self::find`], but a string will not do.
    pub(crate) fn find_numeric(&self, name: &str, path: &[&str]) -> Result<usize, Problem> {
        let tag = self.find(name, path)?;
        if self.all()[tag].data_type == SignalType::String16 {
            return Err(Problem::at(path, format!("{name} is a string, and a number is needed here")));
        }
        Ok(tag)
    }

    fn add(&mut self, point: Signal) -> Result<usize, String> {
        if let Some(number) = point.number
            && let Some(other) = self.index.number(number)
        {
            return Err(format!("{} cannot have the number {number}, which is {}", point.name, self.all()[other].name));
        }
        let tag = self.all().len();
        Arc::make_mut(&mut self.index).insert(&point, tag);
        Arc::make_mut(&mut self.description).points.push(point);
        Ok(tag)
    }

    /// The standard data point with this number, which is added if the machine lacks it.
    pub(crate) fn standard(&mut self, number: TagNumber) -> Result<usize, String> {
        let point = catalogue::by_number(number).ok_or_else(|| format!("{number} is no standard data point"))?;
        let known = self.index.name(&point.name).or_else(|| catalogue::locate_signal(self.all(), number));
        known.map_or_else(|| self.add(point.clone().into()), Ok)
    }

    /// What a source's binding of `name` feeds: a PackTag, a described or standard data point, or else a
    /// signal of the machine's own, which is added with `number`, `data_type` and `access`. Without `number` it gets a
    /// free one, unless it has 64 bits.
    ///
    /// A PackTag that holds the same value as a data point stands for that data point.
    pub(crate) fn bind(
        &mut self,
        name: &str,
        number: Option<u16>,
        data_type: SignalType,
        access: Access,
    ) -> Result<Target, String> {
        if let Some(tag) = self.index.name(name) {
            return Ok(Target::Point(tag));
        }
        if let Some(tag) = PackTag::from_name(name) {
            return catalogue::paired_with(tag)
                .map_or(Ok(Target::Pack(tag)), |paired| self.standard(paired).map(Target::Point));
        }
        if let Some(standard) = catalogue::by_name(name) {
            let mut point = Signal::from(standard.clone());
            point.number = number.map(TagNumber).or(point.number);
            point.name = name.to_owned();
            return self.add(point).map(Target::Point);
        }
        let number = match number {
            Some(number) => Some(TagNumber(number)),
            None => {
                check_spelling(name)?;
                if data_type.is_64_bit() { None } else { self.free_number() }
            }
        };
        self.add(Signal::new(number, name, data_type, access)).map(Target::Point)
    }

    /// `None` once all are taken.
    fn free_number(&mut self) -> Option<TagNumber> {
        let mut untried = FREE_NUMBERS.into_iter().flatten().map(TagNumber).enumerate().skip(self.numbers_tried);
        let free = untried.find(|(_, number)| self.index.number(*number).is_none());
        self.numbers_tried = free.map_or(usize::MAX, |(tried, _)| tried);
        free.map(|(_, number)| number)
    }

    /// Adds the entries of `[machine.tags]` that define a further data point. With `replace`, one takes the
    /// place of a data point with its number, as a vendor's tag does with the catalogue's.
    pub(crate) fn define(&mut self, tags: &BTreeMap<String, TagSettings>, replace: bool) -> Result<(), Problem> {
        for (name, settings) in tags {
            let (None, Some(number)) = (self.index.name(name), settings.number.map(TagNumber)) else { continue };
            let problem = |message| Problem::at(&["tags", name], message);
            let data_type = settings.r#type.ok_or_else(|| problem(format!("the new tag {name} needs a `type`")))?;
            if let Some(tag) = self.index.number(number).filter(|_| replace) {
                let mut description = MachineDescription::clone(&self.description);
                description.points.remove(tag);
                *self = Self::new(Arc::new(description));
            }
            self.add(Signal::new(Some(number), name, data_type, Access::R)).map_err(problem)?;
        }
        Ok(())
    }

    /// Applies `[machine.tags]`, and returns its entries by tag.
    pub(crate) fn correct(
        &mut self,
        tags: &BTreeMap<String, TagSettings>,
        language: &str,
    ) -> Result<BTreeMap<usize, TagSettings>, Problem> {
        let mut by_tag = BTreeMap::new();
        for (name, settings) in tags {
            let problem = |message: &str| Err(Problem::at(&["tags", name], format!("{name}: {message}")));
            let tag = self.find(name, &["tags", name])?;
            let mut point = self.all()[tag].clone();
            let min = settings.min.unwrap_or(f64::MIN.into());
            let max = settings.max.unwrap_or(f64::MAX.into());
            if let Some((stated, own)) = settings.number.zip(point.number)
                && stated != own.0
            {
                return problem(&format!("its number is {own}, which only the description can change"));
            } else if min.partial_cmp(&max).is_none_or(Ordering::is_gt) {
                return problem("`min` is above `max`");
            } else if settings.counter_bits.is_some_and(|bits| bits != 16 && bits != 32) {
                return problem("`counter_bits` is 16 or 32");
            } else if settings.length.is_some_and(|length| !(1..=4096).contains(&length)) {
                return problem("`length` is from 1 to the limit of 4096 UTF-16 units");
            }
            point.type_guessed &= settings.r#type.is_none();
            point.data_type = settings.r#type.unwrap_or(point.data_type);
            point.access = settings.access.unwrap_or(point.access);
            point.unit = settings.unit.clone().or(point.unit);
            for (code, text) in &settings.values {
                let code = numeric_key("values", code).map_err(|problem| problem.under(&["tags", name]))?;
                point.values.entry(code).or_default().set(language, text);
            }
            if point != self.all()[tag] {
                *self.edit(tag) = point;
            }
            self.stated_access.extend(settings.access.map(|_| tag));
            by_tag.insert(tag, settings.clone());
        }
        Ok(by_tag)
    }
}

/// Refuses a name for a new signal that looks like a mistake.
fn check_spelling(name: &str) -> Result<(), String> {
    let lower = name.to_lowercase();
    let near = |known: &String| {
        known.len().abs_diff(name.len()) <= 2 && strsim::damerau_levenshtein(&known.to_lowercase(), &lower) <= 2
    };
    let standard =
        catalogue::description().points.iter().filter(|_| lower.starts_with("ws")).map(|point| point.name.clone());
    // Short PackTags such as Starved are left out: `starved` is a fair name for a signal.
    let mut known = PackTag::ALL.iter().map(PackTag::to_string).filter(|known| known.len() > 8).chain(standard);
    if let Some(meant) = known.find(near) {
        return Err(format!("{name:?} looks like {meant} misspelt; if it is a signal of its own, give it a `number`"));
    }
    Ok(())
}
