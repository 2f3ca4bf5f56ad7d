//! Works out which of a machine's data points holds what, and applies its corrections to the tables.

use std::collections::{BTreeMap, HashSet};

use packgate_engine::Target;
use packgate_mappings::{
    Condition, Mapping, ModeTable, Production, Quantity, Roles, Rule, Speed, SpeedUnit, StateTable, Width, catalogue,
};
use packgate_protocols::packml::{PackTag, UnitMode};
use packgate_protocols::{Category, Number, SignalType, TagNumber};

use super::file::MachineSection;
use crate::settings::{NumberOrText, Points, Problem, TagSettings, numeric_key};

/// Switches off a role that would otherwise be chosen by default.
const NONE: &str = "none";

pub(super) fn resolve(
    section: &MachineSection,
    points: &Points,
    reads: &[Target],
    discovers: bool,
    warnings: &mut Vec<Problem>,
) -> Result<Mapping, Problem> {
    let mut chooser = Chooser { points, warnings };
    let roles = Roles {
        state: chooser.role("state_tag", section.state_tag.as_deref(), catalogue::STATE)?,
        mode: chooser.role("mode_tag", section.mode_tag.as_deref(), catalogue::MODE)?,
        program: chooser.role("program_tag", section.program_tag.as_deref(), catalogue::PROGRAM)?,
        fault: chooser.role("fault_tag", section.fault_tag.as_deref(), catalogue::FAULT)?,
        warning: chooser.role("warning_tag", section.warning_tag.as_deref(), catalogue::WARNING)?,
        emergency_stop: chooser.named("emergency_stop", section.emergency_stop.as_deref())?.flatten(),
        speed: chooser.speed("speed_tag", section.speed_tag.as_deref(), catalogue::SPEED)?,
        set_speed: chooser.speed("set_speed_tag", section.set_speed_tag.as_deref(), catalogue::SET_SPEED)?,
        design_speed: match &section.design_speed {
            Some(NumberOrText::Number(speed)) => Some(positive("design_speed", *speed)?),
            Some(NumberOrText::Text(name)) => {
                chooser.speed("design_speed", Some(name), catalogue::DESIGN_SPEED)?.map(Quantity::Tag)
            }
            None => chooser.speed("design_speed", None, catalogue::DESIGN_SPEED)?.map(Quantity::Tag),
        },
        production: chooser.production(section, reads, discovers)?,
        items_per_count: match &section.items_per_count {
            Some(NumberOrText::Number(items)) => Some(positive("items_per_count", *items)?),
            Some(NumberOrText::Text(name)) => {
                chooser.named("items_per_count", Some(name))?.flatten().map(Quantity::Tag)
            }
            None => None,
        },
    };
    chooser.check_speeds(&roles);
    if roles.state.is_none() && section.state_tag.is_none() {
        let message = "it has no WS_Cur_State, StateCurrent or `rules`, so it will have no state";
        warnings.push(Problem::at(&["name"], message));
    }

    let mut rules = Vec::new();
    for (position, rule) in section.rules.iter().enumerate() {
        if rule.when.is_empty() && (position == 0 || position + 1 < section.rules.len()) {
            let message = "a rule without `when` always holds, so it must be the last, after rules with signals";
            return Err(Problem::at(&["rules", &position.to_string()], message));
        }
        let position = position.to_string();
        let signal = |(name, condition): (&String, &Condition)| {
            let path = ["rules", &position, "when"];
            let tag = points.find_numeric(name, &path)?;
            if may_be_rounded(*condition, points.all()[tag].data_type) {
                return Err(Problem::at(&path, format!("{name}: a rule compares only whole numbers below 2^53")));
            }
            Ok((tag, *condition))
        };
        rules.push(Rule { when: rule.when.iter().map(signal).collect::<Result<_, Problem>>()?, state: rule.state });
    }
    Ok(Mapping {
        roles,
        profile: section.profile,
        states: StateTable::new(by_number("states", &section.states)?, section.state_coding),
        modes: ModeTable {
            modes: by_number("modes", &section.modes)?,
            programs: by_number("programs", &section.programs)?,
            unit_modes: by_unit_mode("unit_modes", &section.unit_modes)?,
            foreign: reads.contains(&Target::Pack(PackTag::UnitModeCurrent)),
        },
        rules,
        emergency_stop_reasons: section.emergency_stop_reasons.clone(),
    })
}

/// A condition holds a float, which cannot tell large 64-bit integers apart.
fn may_be_rounded(condition: Condition, data_type: SignalType) -> bool {
    let Condition::Equals(number) = condition else { return false };
    data_type.is_64_bit() && !data_type.is_float() && Number::from(number).to_integer::<i64>().is_none()
}

fn positive<T>(key: &str, number: f64) -> Result<Quantity<T>, Problem> {
    let valid = number.is_finite() && number > 0.0;
    if valid { Ok(Quantity::Fixed(number)) } else { Err(Problem::at(&[key], format!("`{key}` must be above 0"))) }
}

fn by_number<T: Clone>(key: &str, table: &BTreeMap<String, T>) -> Result<BTreeMap<u32, T>, Problem> {
    table.iter().map(|(number, value)| Ok((numeric_key(key, number)?, value.clone()))).collect()
}

/// A table whose keys are the numbers of unit modes.
pub(super) fn by_unit_mode<T: Clone>(key: &str, table: &BTreeMap<String, T>) -> Result<BTreeMap<UnitMode, T>, Problem> {
    let entry = |(number, value): (&String, &T)| {
        let mode = UnitMode::try_from(numeric_key::<i32>(key, number)?)
            .map_err(|message| Problem::at(&[key, number], message))?;
        Ok((mode, value.clone()))
    };
    table.iter().map(entry).collect()
}

struct Chooser<'a> {
    points: &'a Points,
    warnings: &'a mut Vec<Problem>,
}

impl Chooser<'_> {
    /// `None` if the key is not there, `Some(None)` if it says "none".
    fn named(&self, key: &str, name: Option<&str>) -> Result<Option<Option<usize>>, Problem> {
        name.map(|name| (name != NONE).then(|| self.points.find_numeric(name, &[key])).transpose()).transpose()
    }

    fn role(&mut self, key: &str, name: Option<&str>, standard: TagNumber) -> Result<Option<usize>, Problem> {
        if let Some(chosen) = self.named(key, name)? {
            return Ok(chosen);
        }
        let found = catalogue::locate_signal(self.points.all(), standard);
        if let (None, Some(other), Some(standard)) =
            (found, self.points.index.number(standard), catalogue::by_number(standard))
        {
            let other = &self.points.all()[other];
            let standard = &standard.name;
            let message = format!(
                "{} has the number of {standard} but is not taken for it; if it should be, set `{key} = {:?}`",
                other.name, other.name
            );
            self.warnings.push(Problem::at(&["description"], message));
        }
        Ok(found)
    }

    fn speed(&mut self, key: &str, name: Option<&str>, standard: TagNumber) -> Result<Option<Speed>, Problem> {
        let Some(tag) = self.role(key, name, standard)? else { return Ok(None) };
        let point = &self.points.all()[tag];
        if let Some(unit) = SpeedUnit::parse(point.unit.as_deref()) {
            return Ok(Some(Speed { tag, unit }));
        }
        let tag = &point.name;
        let unit = point.unit.as_deref().unwrap_or_default();
        let message = format!(
            "{tag} is in {unit:?}, which cannot be converted to items a minute; in [machine.tags], give it a `unit` like \"1/min\" or \"1/h\""
        );
        if name.is_some() {
            return Err(Problem::at(&[key], message));
        }
        self.warnings.push(Problem::at(&["tags", tag], format!("{message}, or it is not published as a speed")));
        Ok(None)
    }

    fn check_speeds(&mut self, roles: &Roles) {
        let design = if let Some(Quantity::Tag(speed)) = roles.design_speed { Some(speed) } else { None };
        let speeds: Vec<Speed> = [roles.speed, roles.set_speed, design].into_iter().flatten().collect();
        let other_unit = speeds.iter().any(|speed| speed.unit != SpeedUnit::PER_MINUTE);
        for speed in speeds {
            let point = &self.points.all()[speed.tag];
            let doubt = if speed.unit.packs && roles.items_per_count.is_none() {
                "counts packs, and without `items_per_count` each is taken for one item"
            } else if other_unit && point.unit.is_none() {
                "has no unit and is taken as per minute, unlike the machine's other speeds"
            } else {
                continue;
            };
            self.warnings.push(Problem::at(&["tags", &point.name], format!("{} {doubt}", point.name)));
        }
    }

    fn production(
        &self,
        section: &MachineSection,
        reads: &[Target],
        discovers: bool,
    ) -> Result<Vec<Production>, Problem> {
        let processed = self.named("processed", section.processed.as_deref())?;
        let defective = self.named("defective", section.defective.as_deref())?;
        let good = self.named("good", section.good.as_deref())?;
        let locate = |number: Option<TagNumber>| {
            catalogue::locate_signal(self.points.all(), number?).filter(|tag| reads.contains(&Target::Point(*tag)))
        };
        let standard = catalogue::production_counters().iter().map(|row| Production {
            processed: locate(Some(row.processed)),
            defective: locate(row.defective),
            good: locate(row.good),
        });
        // A chosen counter keeps only the companions that count the same kind of thing.
        let fits = |row: &Production| row.processed.is_some() && processed.is_none_or(|chosen| chosen == row.processed);
        let mut choices: Vec<_> = standard.filter(fits).take(if discovers { usize::MAX } else { 1 }).collect();
        if choices.is_empty() {
            choices.push(Production { processed: processed.flatten(), ..Production::default() });
        }
        for choice in &mut choices {
            // Naming one of the two counters says that the other is not to be trusted.
            if defective.is_some() || good.is_some() {
                choice.good = good.unwrap_or(choice.good.filter(|_| defective == Some(None)));
                choice.defective = defective.unwrap_or(choice.defective.filter(|_| good == Some(None)));
            }
            let tags: Vec<_> = [choice.processed, choice.defective, choice.good].into_iter().flatten().collect();
            if tags.iter().collect::<HashSet<_>>().len() < tags.len() {
                let key = if good.is_some() { "good" } else { "defective" };
                return Err(Problem::at(&[key], "`processed`, `defective` and `good` must be different tags"));
            }
        }
        Ok(choices)
    }
}

/// The data points that get a total.
pub(super) fn counters(
    points: &Points,
    roles: &Roles,
    tags: &BTreeMap<usize, TagSettings>,
    narrow: &[(usize, Width)],
) -> Vec<(usize, Width)> {
    let production: Vec<_> =
        roles.production.iter().flat_map(|it| [it.processed, it.defective, it.good]).flatten().collect();
    let counters = points.all().iter().enumerate().filter_map(|(tag, point)| {
        let (counter, bits) = tags.get(&tag).map_or((None, None), |settings| (settings.counter, settings.counter_bits));
        let source_width = narrow.iter().find(|(narrow, _)| *narrow == tag).map(|(_, width)| *width);
        let width = match (point.data_type, bits) {
            (SignalType::String16, _) => return None,
            (_, Some(16)) => Width::Bits16,
            (_, None) if source_width == Some(Width::Bits16) => Width::Bits16,
            (data_type, None) if data_type.is_64_bit() => source_width.unwrap_or(Width::Unbounded),
            (SignalType::Real, None) => Width::Unbounded,
            _ => Width::Bits32,
        };
        let counts = counter.unwrap_or(point.category == Category::Counters || bits.is_some());
        (counts || production.contains(&tag)).then_some((tag, width))
    });
    counters.collect()
}

/// What is read at `state_poll`. The state comes last, so that it is published the moment it arrives.
pub(super) fn state_reads(mapping: &Mapping, reads: &[Target]) -> Vec<Target> {
    let roles = &mapping.roles;
    let signals = mapping.rules.iter().flat_map(|rule| &rule.when).map(|(tag, _)| Some(*tag));
    let points =
        [roles.mode, roles.program, roles.fault, roles.emergency_stop].into_iter().chain(signals).chain([roles.state]);
    let pack = [PackTag::UnitModeCurrent, PackTag::Blocked, PackTag::Starved, PackTag::StateCurrent];
    let mut seen = HashSet::new();
    let wanted = points.flatten().map(Target::Point).chain(pack.map(Target::Pack));
    wanted.filter(|target| reads.contains(target) && seen.insert(*target)).collect()
}
