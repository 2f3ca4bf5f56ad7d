//! Scenario files: which machine misbehaves in what way, and when.

use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use packgate_engine::no_such;
use packgate_protocols::{DataType, SignalType, Value, text};
use serde::{Deserialize, Deserializer};

use super::line::{EMERGENCY_STOP, Kind};
use super::profile;
use super::quirks::Quirk;
use crate::settings::{Document, Interval, Problem};

/// What an event does. A tag is an index into the machine's description.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Effect {
    /// The machine really fails, with this code.
    Fault(u32),
    /// Its production counters go on from this value.
    CounterReset(u32),
    /// One tag lies.
    Tag(usize, Distortion),
    /// The state is a running number and not a bit.
    CountingStates,
    /// Every value reads 0.
    Restart,
    /// READ_LIST is an unknown command.
    NoLists,
    /// Every reply takes this long.
    Slow(Duration),
    /// The next reply takes this long.
    Late(Duration),
    /// Requests are taken and never answered.
    Silent,
    /// Connections are closed, and so are new ones.
    DropLink,
    /// A web server answers in place of the machine.
    NotWs,
    Wire(Quirk),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Distortion {
    /// An integer is sent for a Real, or a Real for an integer.
    OtherType,
    Scale(f64),
    /// It keeps the value that it has when the event begins.
    Stuck,
    Bits(u32),
    Refused,
}

/// One entry of a scenario. Times are simulated times.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Event {
    pub machine: Kind,
    pub effect: Effect,
    pub at: Duration,
    pub lasts: Duration,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    event: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    machine: Kind,
    kind: Name,
    #[serde(default, deserialize_with = "start")]
    at: Duration,
    r#for: Option<Interval>,
    tag: Option<String>,
    code: Option<u32>,
    value: Option<f64>,
    factor: Option<f64>,
    delay: Option<Interval>,
    every: Option<NonZeroU32>,
    registers: Option<u16>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Name {
    Fault,
    EmergencyStop,
    CounterReset,
    IntegerAsReal,
    RealAsInteger,
    Scale,
    Stuck,
    Value,
    Refused,
    CountingStates,
    Restart,
    NoLists,
    Slow,
    Late,
    Silent,
    DropLink,
    NotWs,
    LostReplies,
    Busy,
    HangsUp,
    NeedsPause,
    NeedsConnectPause,
    SilentTag,
    TagBreaksLink,
    ShortReads,
    WrongEcho,
    Rtu,
}

pub(super) fn load(path: &Path) -> anyhow::Result<Vec<Event>> {
    parse(&text::read(path)?, path)
}

pub(super) fn parse(text: &str, path: &Path) -> anyhow::Result<Vec<Event>> {
    let document = Document::new(path, text);
    let file: File = toml::from_str(text).map_err(|error| anyhow!(document.describe(&error.into())))?;
    let event = |(position, entry): (usize, Entry)| {
        let problem = |error| Problem::at(&["event", &position.to_string()], error);
        entry.into_event().map_err(|error| anyhow!(document.describe(&problem(error))))
    };
    file.event.into_iter().enumerate().map(event).collect()
}

/// Unlike other times, the start of an event may be 0.
fn start<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    match toml::Value::deserialize(deserializer)? {
        value if value.as_str().map(humantime::parse_duration) == Some(Ok(Duration::ZERO)) => Ok(Duration::ZERO),
        value => Interval::try_from(value).map(|interval| interval.0).map_err(serde::de::Error::custom),
    }
}

impl Entry {
    fn into_event(mut self) -> anyhow::Result<Event> {
        let effect = self.take_effect()?;
        let lasts = match effect {
            Effect::CounterReset(_) => Duration::ZERO,
            Effect::DropLink => Interval::or(self.r#for.take(), Duration::ZERO),
            _ => Interval::or(self.r#for.take(), Duration::MAX),
        };
        let left_over = [
            ("for", self.r#for.is_some()),
            ("tag", self.tag.is_some()),
            ("code", self.code.is_some()),
            ("value", self.value.is_some()),
            ("factor", self.factor.is_some()),
            ("delay", self.delay.is_some()),
            ("every", self.every.is_some()),
            ("registers", self.registers.is_some()),
        ];
        if let Some((key, _)) = left_over.iter().find(|(_, given)| *given) {
            bail!("this kind of event takes no `{key}`");
        }
        Ok(Event { machine: self.machine, effect, at: self.at, lasts })
    }

    /// Takes the keys that the kind uses, so that those left over can be refused.
    fn take_effect(&mut self) -> anyhow::Result<Effect> {
        let needs = |key| format!("this kind of event needs `{key}`");
        let mut delay = || self.delay.take().map(|delay| delay.0).with_context(|| needs("delay"));
        let mut every = || self.every.take().map(NonZeroU32::get).with_context(|| needs("every"));
        Ok(match self.kind {
            Name::ShortReads | Name::WrongEcho | Name::Rtu if profile::speaks_ws(self.machine) => {
                bail!("this kind of event is for Modbus machines, and the {} speaks WS", self.machine)
            }
            Name::CountingStates | Name::NoLists if !profile::speaks_ws(self.machine) => {
                bail!("this kind of event is for WS machines, and the {} speaks Modbus", self.machine)
            }
            Name::Fault => {
                let code = self.code.take().unwrap_or(self.machine.design().faults[0]);
                ensure!(code != 0, "`code` cannot be 0, which means no fault");
                Effect::Fault(code)
            }
            Name::EmergencyStop => Effect::Fault(EMERGENCY_STOP),
            Name::CounterReset => Effect::CounterReset(bits(DataType::Unsigned32, self.value.take().unwrap_or(0.0))?),
            Name::CountingStates => Effect::CountingStates,
            Name::Restart => Effect::Restart,
            Name::NoLists => Effect::NoLists,
            Name::Slow => Effect::Slow(delay()?),
            Name::Late => Effect::Late(delay()?),
            Name::Silent => Effect::Silent,
            Name::DropLink => Effect::DropLink,
            Name::NotWs => Effect::NotWs,
            Name::LostReplies => Effect::Wire(Quirk::LosesRequests(every()?)),
            Name::Busy => Effect::Wire(Quirk::Busy(every()?)),
            Name::HangsUp => Effect::Wire(Quirk::HangsUp),
            Name::NeedsPause => Effect::Wire(Quirk::NeedsPause(delay()?)),
            Name::NeedsConnectPause => Effect::Wire(Quirk::NeedsConnectPause(delay()?)),
            Name::SilentTag => Effect::Wire(Quirk::IgnoresTag(self.take_tag()?.0)),
            Name::TagBreaksLink => Effect::Wire(Quirk::TagBreaksLink(self.take_tag()?.0)),
            Name::ShortReads => {
                Effect::Wire(Quirk::LongestRead(self.registers.take().with_context(|| needs("registers"))?))
            }
            Name::WrongEcho => Effect::Wire(Quirk::WrongEcho),
            Name::Rtu => Effect::Wire(Quirk::RtuFraming),
            Name::IntegerAsReal | Name::RealAsInteger | Name::Scale | Name::Stuck | Name::Value | Name::Refused => {
                let (tag, data_type) = self.take_tag()?;
                let distortion = match (self.kind, data_type == DataType::Real) {
                    (Name::IntegerAsReal, false) => bail!("`integer_as_real` needs a Real tag"),
                    (Name::RealAsInteger, true) => bail!("`real_as_integer` needs an integer tag"),
                    (Name::Scale, _) => Distortion::Scale(self.factor.take().with_context(|| needs("factor"))?),
                    (Name::Value, _) => {
                        Distortion::Bits(bits(data_type, self.value.take().with_context(|| needs("value"))?)?)
                    }
                    (Name::Stuck, _) => Distortion::Stuck,
                    (Name::Refused, _) => Distortion::Refused,
                    _ => Distortion::OtherType,
                };
                Effect::Tag(tag, distortion)
            }
        })
    }

    fn take_tag(&mut self) -> anyhow::Result<(usize, DataType)> {
        let name = self.tag.take().context("this kind of event needs `tag`")?;
        let points = &profile::description(self.machine).points;
        let numeric = || points.iter().enumerate().filter(|(_, point)| point.data_type != DataType::String16);
        let found = numeric().find(|(_, point)| point.name == name).map(|(tag, point)| (tag, point.data_type));
        found.with_context(|| no_such("numeric tag", &name, numeric().map(|(_, point)| point.name.as_str())))
    }
}

fn bits(data_type: DataType, number: f64) -> anyhow::Result<u32> {
    // A NaN or an infinity is just what some scenarios want under a Real tag.
    if data_type == DataType::Real {
        return Ok(SignalType::Real.cast_to_bits(number));
    }
    Value::from_number(data_type, number)?.bits().context("a string takes no number")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_event_is_refused_with_its_line_and_cause() {
        for (keys, cause) in [
            ("kind = 'stuck'", "s.toml:2: this kind of event needs `tag`"),
            ("kind = 'stuck'\ntag = 'WS_Tot_Crates'", "s.toml:2: there is no numeric tag \"WS_Tot_Crates\""),
            ("kind = 'silent'\ndelay = '1s'", "s.toml:2: this kind of event takes no `delay`"),
            ("kind = 'slow'\ndelay = 'long'", "s.toml:5: \"long\" is not a length of time"),
            ("kind = 'integer_as_real'\ntag = 'WS_Tot_Rej'", "s.toml:2: `integer_as_real` needs a Real tag"),
            ("kind = 'value'\ntag = 'WS_Tot_Rej'\nvalue = -1", "s.toml:2: \"-1\" is not a valid Unsigned32"),
            ("kind = 'melt'", "s.toml:4: unknown variant `melt`"),
            ("kind = 'silent'\nuntil = '1s'", "s.toml:5: unknown key `until`"),
        ] {
            let error = parse(&format!("\n[[event]]\nmachine = 'filler'\n{keys}"), Path::new("s.toml"))
                .unwrap_err()
                .to_string();
            assert!(error.starts_with(cause), "{error}");
        }
    }
}
