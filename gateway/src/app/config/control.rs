//! Resolves what may be written to a machine, and how each command reaches it.

use std::time::Duration;

use packgate_engine::{
    Binding, Given, Method, ModeRoute, Pulse, Rights, Route, Spec, SpeedRoute, Target, Value, Write, checked_value,
};
use packgate_mappings::{Speed, SpeedUnit};
use packgate_protocols::packml::{Command, ModeManager, PackTag, State, StateSet};
use packgate_protocols::{Number, SignalType};

use super::file::{CommandSection, CommandsSection, MachineSection};
use super::mapping::by_unit_mode;
use crate::runtime::Commands;
use crate::settings::{Interval, Points, Problem};

/// Longer than this, a pulse is a latch that nobody meant.
const LONGEST_PULSE: Duration = Duration::from_secs(60);

pub(super) fn resolve(
    section: &MachineSection,
    points: &Points,
    spec: &Spec,
    own: &Commands,
    warnings: &mut Vec<Problem>,
) -> Result<Rights, Problem> {
    let handshake = Interval::or(section.handshake, Duration::from_millis(200));
    let mut rights = Rights {
        read_only: section.read_only,
        writable: section
            .writable
            .iter()
            .map(|name| writable(name, &["writable"], points, spec))
            .collect::<Result<_, _>>()?,
        mode_change_in: section.mode_change_in.as_deref().map_or_else(ModeManager::usual_change_states, set),
        handshake,
        timeout: Interval::or(section.command_timeout, Duration::from_secs(30)),
        ..Rights::default()
    };
    let has_handshake = |value, request| match (own.tags.contains(&value), own.tags.contains(&request)) {
        (true, true) => Ok(true),
        (false, false) => Ok(false),
        _ => Err(Problem::at(&["registers"], format!("the PackML handshake needs both {value} and {request}"))),
    };
    let command_handshake = has_handshake(PackTag::CntrlCmd, PackTag::CmdChangeRequest)?;
    let reports_packml = spec.reads.contains(&Target::Pack(PackTag::StateCurrent));

    for &command in Command::ALL {
        let from: StateSet =
            State::ALL.iter().copied().filter(|state| section.edition.next(*state, command).is_some()).collect();
        let until = arrival(command, reports_packml);
        let binding = if let Some(bound) = bound(&section.commands, command) {
            let key = command.name().to_lowercase();
            let route = route(bound, points, spec).map_err(|problem| problem.under(&["commands", &key]))?;
            if section.writable.contains(&bound.tag) {
                let message = format!(
                    "{} is in `writable` too, so a client can give `{key}` past every check of the state",
                    bound.tag
                );
                warnings.push(Problem::at(&["commands", &key], message));
            }
            Binding {
                route,
                from: bound.from.as_deref().map_or(from, set),
                until: bound.until.as_deref().map_or(until, set),
            }
        } else if from == StateSet::default() {
            continue;
        } else if command_handshake {
            let code = Value::Signed(command.code());
            Binding {
                route: Route::handshake(PackTag::CntrlCmd, code, PackTag::CmdChangeRequest, handshake),
                from,
                until,
            }
        } else if own.methods {
            Binding { route: Route::Method(Method::Command(command)), from, until }
        } else {
            continue;
        };
        rights.commands.insert(command, binding);
    }

    rights.unit_mode = if let Some(bound) = &section.commands.unit_mode {
        let path = ["commands", "unit_mode"];
        let tag = writable(&bound.tag, &path, points, spec)?;
        let numbers = by_unit_mode("values", &bound.values).map_err(|problem| problem.under(&path))?;
        let values = numbers.into_iter().map(|(mode, number)| Ok((mode, number_for(spec, tag, number, &path)?)));
        Some(ModeRoute::Tag(tag, values.collect::<Result<_, Problem>>()?))
    } else if has_handshake(PackTag::UnitMode, PackTag::UnitModeChangeRequest)? {
        Some(ModeRoute::Handshake)
    } else {
        own.methods.then_some(ModeRoute::Method)
    };

    rights.speed = if let Some(bound) = &section.commands.speed {
        let path = ["commands", "speed"];
        points.find_numeric(&bound.tag, &path)?;
        let tag = writable(&bound.tag, &path, points, spec)?;
        let unit = SpeedUnit::parse(spec.point(tag).unit.as_deref());
        let unit =
            unit.ok_or_else(|| Problem::at(&path, format!("the unit of {} is no rate like \"1/min\"", bound.tag)))?;
        Some(SpeedRoute::Tag(Speed { tag, unit }))
    } else if own.tags.contains(&PackTag::CommandMachSpeed) {
        Some(SpeedRoute::PackTag)
    } else {
        own.methods.then_some(SpeedRoute::Method)
    };
    Ok(rights)
}

fn set(states: &[State]) -> StateSet {
    states.iter().copied().collect()
}

/// The states in which a command counts as carried out.
fn arrival(command: Command, reports_packml: bool) -> StateSet {
    let also = match command {
        // A machine that starts with nothing to work on goes straight to waiting.
        Command::Start | Command::Unhold => Some(State::Suspended),
        Command::Stop => Some(State::Aborted),
        // WS has no Complete.
        Command::Complete if !reports_packml => Some(State::Stopped),
        _ => None,
    };
    also.into_iter().chain([command.target()]).collect()
}

fn bound(commands: &CommandsSection, command: Command) -> Option<&CommandSection> {
    match command {
        Command::Reset => &commands.reset,
        Command::Start => &commands.start,
        Command::Stop => &commands.stop,
        Command::Hold => &commands.hold,
        Command::Unhold => &commands.unhold,
        Command::Suspend => &commands.suspend,
        Command::Unsuspend => &commands.unsuspend,
        Command::Abort => &commands.abort,
        Command::Clear => &commands.clear,
        Command::Complete => &commands.complete,
    }
    .as_ref()
}

fn route(bound: &CommandSection, points: &Points, spec: &Spec) -> Result<Route, Problem> {
    let tag = writable(&bound.tag, &["tag"], points, spec)?;
    let value = number_for(spec, tag, bound.value, &["value"])?;
    let pulse = match (bound.pulse, bound.latch, bound.rest) {
        (Some(Interval(length)), false, rest) => {
            let rest = number_for(spec, tag, rest.unwrap_or(0.into()), &["rest"])?;
            if rest == value {
                return Err(Problem::at(&["value"], "`value` equals `rest`, so the pulse would never end"));
            } else if length > LONGEST_PULSE {
                return Err(Problem::at(&["pulse"], "a pulse lasts at most 60s"));
            }
            Some(Pulse { length, rest })
        }
        (None, true, None) => None,
        (None, true, Some(_)) => return Err(Problem::at(&["rest"], "`rest` goes with `pulse`, not with `latch`")),
        _ => {
            let message = "say either `pulse = \"200ms\"` or `latch = true`: a command left standing by accident can restart a machine";
            return Err(Problem::at(&[], message));
        }
    };
    Ok(Route::Writes(vec![Write { target: Target::Point(tag), value, pulse, verify: false }]))
}

fn number_for(spec: &Spec, tag: usize, number: Number, path: &[&str]) -> Result<Value, Problem> {
    checked_value(spec, tag, &Given::Number(number)).map_err(|reason| Problem::at(path, reason))
}

/// The tag that `name` names, if its description and its source let it be written.
pub(super) fn writable(name: &str, path: &[&str], points: &Points, spec: &Spec) -> Result<usize, Problem> {
    let tag = points.find(name, path)?;
    let point = spec.point(tag);
    let stated = !spec.discovers || points.has_stated_access(tag);
    let reason = if !point.access.writable() {
        "is read-only in the description"
    } else if point.data_type == SignalType::String16 && !stated {
        // A server that refuses a string takes its text for commands.
        "is a string, and no description says that this machine lets it be written"
    } else if spec.place(Target::Point(tag)).is_none() {
        "is not bound to anything that can be written"
    } else {
        return Ok(tag);
    };
    Err(Problem::at(path, format!("{name} {reason}")))
}
