//! The tags of one simulated machine: what they read, what writing them does, and how a scenario bends them.

use std::time::{Duration, Instant};

use packgate_protocols::description::{DataPoint, Description};
use packgate_protocols::packml::{Command, UnitMode};
use packgate_protocols::ws::Status;
use packgate_protocols::{DataType, SignalType, TagNumber};

use super::line::{Kind, Machine, Wait};
use super::profile;
use super::quirks::Quirk;
use super::scenario::{Distortion, Effect};

/// A requested batch becomes the current one this long after the last write to either half. It is real time, so that
/// no time scale confirms half of an id.
const CHANGEOVER: Duration = Duration::from_millis(500);

#[derive(Debug)]
struct Active {
    effect: Effect,
    until: Duration,
}

#[derive(Debug)]
pub(super) struct Plc {
    pub description: &'static Description,
    /// The last value written to each data point.
    memory: Vec<u32>,
    /// The one string that a machine has.
    pub text: String,
    batch: [u32; 2],
    batch_due: Option<Instant>,
    /// The machine's processed and defective counts at the last counter reset, and the value it was reset to.
    counted_from: (u64, u64, u32),
    active: Vec<Active>,
    /// Counted while it has quirks.
    pub requests: u32,
}

impl Plc {
    pub(super) fn new(kind: Kind) -> Self {
        let description = profile::description(kind);
        Self {
            description,
            memory: vec![0; description.points.len()],
            text: String::new(),
            batch: [0; 2],
            batch_due: None,
            counted_from: (0, 0, 0),
            active: Vec::new(),
            requests: 0,
        }
    }

    pub(super) fn find(&self, number: TagNumber) -> Option<(usize, &'static DataPoint)> {
        self.description.points.iter().enumerate().find(|(_, point)| point.number == number)
    }

    /// Begins an effect of a scenario, which ends at the simulated time `until`.
    pub(super) fn begin(&mut self, effect: Effect, until: Duration, machine: &Machine) {
        let effect = match effect {
            Effect::CounterReset(value) => {
                self.counted_from = (machine.processed(), machine.defective(), value);
                return;
            }
            Effect::Tag(tag, Distortion::Stuck) => {
                Effect::Tag(tag, self.read(tag, machine).map_or(Distortion::Refused, Distortion::Bits))
            }
            effect => effect,
        };
        self.active.push(Active { effect, until });
    }

    /// Ends the effects that are over at the simulated time `now`, and confirms a batch that is due.
    pub(super) fn scan(&mut self, now: Duration, real_time: Instant) {
        self.active.retain(|active| active.until > now);
        if self.batch_due.take_if(|due| *due <= real_time).is_some() {
            self.batch = ["WS_Set_Batch_ID_L", "WS_Set_Batch_ID_H"].map(|name| self.stored(name));
        }
    }

    pub(super) fn shows(&self, effect: Effect) -> bool {
        self.active.iter().any(|active| active.effect == effect)
    }

    pub(super) fn quirks(&self) -> impl Iterator<Item = Quirk> {
        self.active.iter().filter_map(|active| if let Effect::Wire(quirk) = active.effect { Some(quirk) } else { None })
    }

    /// How long the next reply is to take; `None` if it never comes.
    pub(super) fn take_delay(&mut self) -> Option<Duration> {
        let delays = self.active.iter().map(|active| match active.effect {
            Effect::Slow(delay) | Effect::Late(delay) => delay,
            _ => Duration::ZERO,
        });
        let delay = delays.fold(Duration::ZERO, Duration::saturating_add);
        self.active.retain(|active| !matches!(active.effect, Effect::Late(_)));
        (!self.shows(Effect::Silent)).then_some(delay)
    }

    /// The 32 bits of a numeric data point, as they go on the wire.
    pub(super) fn read(&self, tag: usize, machine: &Machine) -> Result<u32, Status> {
        if self.shows(Effect::Restart) {
            return Ok(0);
        }
        let point = &self.description.points[tag];
        let mut number = self.signal(&point.name, machine).unwrap_or(self.memory[tag].into());
        let mut real = point.data_type == DataType::Real;
        for active in &self.active {
            match active.effect {
                Effect::Tag(bent, _) if bent != tag => {}
                Effect::Tag(_, Distortion::OtherType) => real = !real,
                Effect::Tag(_, Distortion::Scale(factor)) => number *= factor,
                Effect::Tag(_, Distortion::Bits(bits)) => return Ok(bits),
                Effect::Tag(_, Distortion::Refused) => return Err(Status::ImplausibleArgument),
                _ => {}
            }
        }
        let sent_as = if real { SignalType::Real } else { SignalType::Unsigned32 };
        Ok(sent_as.cast_to_bits(number))
    }

    /// What the machine's program puts into the data point of this name; `None` if it only holds what was written.
    fn signal(&self, name: &str, machine: &Machine) -> Option<f64> {
        let design = machine.kind.design();
        let (processed_before, defective_before, base) = self.counted_from;
        let count = |bottles: u64| (bottles / u64::from(design.bottles_per_count)) as u32;
        let processed = count(machine.processed() - processed_before).wrapping_add(base);
        let defective = count(machine.defective() - defective_before);
        // Measured values drift with production, and rest with it.
        let around = |mean: f64, swing: f64| {
            ((mean + swing * (machine.processed() as f64 / 150.0).sin()) * 100.0).round() / 100.0
        };
        Some(match name {
            "WS_Cur_State" if self.shows(Effect::CountingStates) => (machine.ws_state().trailing_zeros() + 1).into(),
            "WS_Cur_State" => machine.ws_state().into(),
            "WS_Cur_Mode" if machine.mode() == UnitMode::PRODUCTION => 8.0,
            "WS_Cur_Mode" => 2.0,
            "WS_Cur_Prog" if machine.mode() == UnitMode::MAINTENANCE => 32.0,
            "WS_Cur_Prog" => 1.0,
            "StateCurrent" => machine.state().code().into(),
            "UnitModeCurrent" | "EX_Unit_Mode" => machine.mode().code().into(),
            "Blocked" => (machine.waiting() == Some(Wait::Tailback)).into(),
            "Starved" => (machine.waiting() == Some(Wait::Lack)).into(),
            "WS_Not_Of_Fail_Code" | "StopReason" => machine.fault().into(),
            "WS_Pointer_Code" | "Warning" => machine.warning().into(),
            "WS_Cur_Mach_Spd" | "CurMachSpeed" => machine.speed().into(),
            "WS_Set_Mach_Spd" | "MachSpeed" | "CommandMachSpeed" => machine.set_speed().into(),
            "WS_Mach_Design_Spd" | "MachDesignSpeed" => design.speed.into(),
            "WS_Prod_Ratio" => design.bottles_per_count.into(),
            "WS_Tot_Bottles" | "WS_Tot_Packages" | "ProdProcessedCount" => processed.into(),
            "WS_Tot_Rej" | "WS_Bad_Packages" | "ProdDefectiveCount" => defective.into(),
            "WS_Good_Bottles" | "WS_Good_Packages" => {
                let good = machine.processed() - processed_before - (machine.defective() - defective_before);
                count(good).wrapping_add(base).into()
            }
            "WS_Cur_Batch_ID_L" => self.batch[0].into(),
            "WS_Cur_Batch_ID_H" => self.batch[1].into(),
            "WS_Press_Bottling" => around(3.2, 0.1),
            "WS_Temp_Bottling" => around(8.0, 0.6),
            "EX_Temp_Oven" => around(105.0, 2.0),
            "EX_Press_Blowing" => around(32.0, 0.8),
            "EX_Temp_Glue" => around(140.0, 3.0),
            "EX_Temp_Tunnel" => around(190.0, 4.0),
            _ => return None,
        })
    }

    fn stored(&self, name: &str) -> u32 {
        self.description.points.iter().position(|point| point.name == name).map_or(0, |tag| self.memory[tag])
    }

    /// Takes a write to a numeric data point.
    pub(super) fn write(&mut self, tag: usize, bits: u32, machine: &mut Machine) -> Result<(), Status> {
        let point = &self.description.points[tag];
        if !point.access.writable() {
            return Err(Status::AccessNotAllowed);
        }
        let rising = self.memory[tag] == 0 && bits != 0;
        let command = |machine: &mut Machine, code: u32| {
            Command::from_code(code.cast_signed()).into_iter().for_each(|command| machine.command(command));
        };
        let change_mode = |machine: &mut Machine, code: u32| {
            UnitMode::from_code(code.cast_signed()).is_some_and(|mode| machine.change_mode(mode))
        };
        match point.name.as_str() {
            "EX_Start" if rising => machine.press_start(),
            "EX_Stop" if rising => machine.command(Command::Stop),
            "EX_Command" => command(machine, bits),
            "CmdChangeRequest" if rising => command(machine, self.stored("CntrlCmd")),
            "EX_Unit_Mode" if !change_mode(machine, bits) => return Err(Status::WriteFailed),
            "UnitModeChangeRequest" if rising => _ = change_mode(machine, self.stored("UnitMode")),
            "WS_Set_Mach_Spd" | "CommandMachSpeed" if !machine.change_speed(f32::from_bits(bits)) => {
                return Err(Status::WriteFailed);
            }
            "WS_Set_Batch_ID_L" | "WS_Set_Batch_ID_H" => self.batch_due = Some(Instant::now() + CHANGEOVER),
            _ => {}
        }
        self.memory[tag] = bits;
        Ok(())
    }
}
