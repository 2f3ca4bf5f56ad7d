//! The program of one simulated machine, on top of the PackML library.

use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use packgate_protocols::packml::{Alarm, Command, Edition, State, Unit, UnitMode};

use super::conveyor::Flow;
use super::{Cause, Kind, Options, STEP, Wait};

/// The fault code of an emergency stop, on every machine.
pub(crate) const EMERGENCY_STOP: u32 = 1;

const MEAN_TIME_BETWEEN_FAULTS: Duration = Duration::from_secs(480);
/// A waiting machine sets off again once it has this many bottles and places.
const RESTART_LEVEL: u32 = 30;
/// With fewer bottles or places than this, the lead machine's neighbours slow down.
const FULL_SPEED_LEVEL: f32 = 100.0;

/// What a machine did in one step.
#[derive(Debug, Default)]
pub(super) struct Moved {
    pub taken: u32,
    pub delivered: u32,
    /// Why it is not keeping up with the line.
    pub shortfall: Option<Cause>,
}

#[derive(Debug)]
pub(crate) struct Machine {
    pub kind: Kind,
    unit: Unit,
    random: Rng,
    random_faults: bool,
    /// The time spent in the present acting state.
    acting_for: Duration,
    /// The time until the present fault is mended.
    repair: Duration,
    /// It stopped itself for a fault, or its start button was pressed, and so it may make its own way to Execute.
    recovering: bool,
    /// It suspended itself, and so may unsuspend itself.
    waiting: Option<Wait>,
    cause: Option<Cause>,
    set_speed: f32,
    speed: f32,
    /// The part of a bottle that is done.
    progress: f32,
    processed: u64,
    defective: u64,
}

impl Machine {
    pub(super) fn new(kind: Kind, options: &Options, random: Rng) -> Self {
        let mut unit = Unit::new(Edition::E2022);
        for command in [Command::Reset, Command::Start] {
            if options.autostart && unit.command(command).is_ok() {
                unit.state_complete();
            }
        }
        Self {
            kind,
            unit,
            random,
            random_faults: options.faults,
            acting_for: Duration::ZERO,
            repair: Duration::ZERO,
            recovering: false,
            waiting: None,
            cause: None,
            set_speed: kind.design().speed,
            speed: 0.0,
            progress: 0.0,
            processed: 0,
            defective: 0,
        }
    }

    pub(crate) fn state(&self) -> State {
        self.unit.state()
    }

    pub(crate) fn mode(&self) -> UnitMode {
        self.unit.mode()
    }

    /// The code of the active fault, or 0.
    pub(crate) fn fault(&self) -> u32 {
        self.unit.alarms.active().first().map_or(0, |alarm| alarm.id.cast_unsigned())
    }

    /// The code of the active warning, or 0. Material runs low for a while every few thousand bottles.
    pub(crate) fn warning(&self) -> u32 {
        let low = self.random_faults && (self.processed + 700 * self.kind as u64) % 5000 >= 4600;
        if low { self.kind.design().warning } else { 0 }
    }

    /// What it waits for while it is Suspended of its own accord.
    pub(crate) fn waiting(&self) -> Option<Wait> {
        self.waiting.filter(|_| self.state() == State::Suspended)
    }

    /// The root cause of its standing still.
    pub(crate) fn cause(&self) -> Option<Cause> {
        self.cause
    }

    /// Bottles a minute.
    pub(crate) fn speed(&self) -> f32 {
        self.speed
    }

    pub(crate) fn set_speed(&self) -> f32 {
        self.set_speed
    }

    /// Bottles taken in, including those rejected.
    pub(crate) fn processed(&self) -> u64 {
        self.processed
    }

    pub(crate) fn defective(&self) -> u64 {
        self.defective
    }

    /// The value of `WS_Cur_State`. It is spelt out here, apart from the gateway's tables, so that it tests them.
    pub(crate) fn ws_state(&self) -> u32 {
        match (self.state(), self.waiting()) {
            (State::Undefined, _) => 0,
            (State::Stopped | State::Complete, _) => 1,
            (State::Starting, _) => 2,
            (State::Suspended, None) => 4,
            (State::Suspended, Some(Wait::Lack)) => 8,
            (State::Suspended, Some(Wait::Tailback)) => 16,
            (State::Execute, _) => 128,
            (State::Stopping | State::Completing, _) => 256,
            (State::Aborting, _) => 512,
            (State::Held, _) if self.fault() != 0 => 1024,
            (State::Aborted, _) => 4096,
            (State::Holding, _) => 8192,
            (State::Held, _) => 16384,
            (State::Idle, _) => 32768,
            (State::Unholding, _) => 65536,
            (State::Suspending, _) => 131_072,
            (State::Unsuspending, _) => 262_144,
            (State::Resetting, _) => 524_288,
            (State::Clearing, _) => 1_048_576,
        }
    }

    /// Takes a command from outside. As in a PLC, one that the state does not allow has no effect.
    pub(crate) fn command(&mut self, command: Command) {
        if self.enter(command) {
            // Whoever commands the machine has taken it over, and has dealt with its fault before restarting it.
            self.recovering = false;
            if matches!(command, Command::Unhold | Command::Clear | Command::Reset) {
                self.mend();
            }
        }
    }

    /// The start button of a machine that was not built to PackML: from Stopped it goes through Idle by itself.
    pub(crate) fn press_start(&mut self) {
        let stopped = self.state() == State::Stopped;
        self.command(if stopped { Command::Reset } else { Command::Start });
        self.recovering |= stopped;
    }

    /// Changes the unit mode, if the state allows it.
    pub(crate) fn change_mode(&mut self, mode: UnitMode) -> bool {
        self.unit.change_mode(mode).is_ok()
    }

    /// Changes the set speed, if it is within 0 and twice the design speed. The machine never exceeds its design speed.
    pub(crate) fn change_speed(&mut self, speed: f32) -> bool {
        let valid = (0.0..=2.0 * self.kind.design().speed).contains(&speed);
        if valid {
            self.set_speed = speed;
        }
        valid
    }

    /// Raises a fault that takes `repair` to mend, in place of any other.
    pub(crate) fn fail(&mut self, code: u32, repair: Duration) {
        self.mend();
        self.unit.raise(Alarm::new(code.cast_signed(), "", UNIX_EPOCH));
        self.repair = repair;
    }

    fn mend(&mut self) {
        self.unit.alarms.clear(self.fault().cast_signed());
    }

    fn enter(&mut self, command: Command) -> bool {
        let accepted = self.unit.command(command).is_ok();
        if accepted {
            self.acting_for = Duration::ZERO;
            self.waiting = None;
        }
        accepted
    }

    /// One scan. `None` stands for the open ends of the line, which never run out. `pace` is the lead machine's speed.
    pub(super) fn step(&mut self, bottles: Option<&mut Flow>, places: Option<&mut Flow>, pace: f32) -> Moved {
        let level = |flow: &Option<&mut Flow>| flow.as_ref().map_or(u32::MAX, |flow| flow.ready);
        let supply = level(&bottles);
        let room = level(&places);
        self.finish_acting();
        self.handle_faults();
        self.handle_material(supply, room);

        let own = Cause { machine: self.kind, code: self.fault() };
        self.cause = match (self.waiting, self.state()) {
            (Some(Wait::Lack), _) => bottles.as_ref().and_then(|flow| flow.last_gap),
            (Some(Wait::Tailback), _) => places.as_ref().and_then(|flow| flow.last_gap),
            (None, State::Execute) => (self.set_speed < pace).then_some(own),
            // Getting going again is still part of the stop.
            (None, state) if self.recovering && own.code == 0 || state == State::Unsuspending => self.cause,
            (None, _) => Some(own),
        };

        let moved = self.produce(supply, room);
        for (flow, used) in [(bottles, moved.taken), (places, moved.delivered)] {
            if let Some(flow) = flow {
                flow.ready -= used;
            }
        }
        moved
    }

    fn finish_acting(&mut self) {
        let takes = match self.state() {
            State::Suspending | State::Unsuspending => Duration::from_millis(500),
            state if state.leads_to().is_some() => Duration::from_secs(1),
            _ => return,
        };
        self.acting_for += STEP;
        if self.acting_for >= takes {
            self.unit.state_complete();
        }
    }

    fn handle_faults(&mut self) {
        let exposed = self.random_faults && self.state() == State::Execute && self.fault() == 0;
        if exposed && self.random.f64() < STEP.div_duration_f64(MEAN_TIME_BETWEEN_FAULTS) {
            let code = self.kind.design().faults[self.random.u8(..3) as usize];
            // From 8 to 96 seconds, with short faults the most common.
            let repair = Duration::from_secs_f64(8.0 * 12f64.powf(self.random.f64()));
            self.fail(code, repair);
        }
        if self.fault() != 0 {
            if self.repair.is_zero() {
                self.mend();
            }
            self.repair = self.repair.saturating_sub(STEP);
        }
        let running = match self.state() {
            State::Execute | State::Unsuspending | State::Starting | State::Unholding => true,
            _ => self.waiting.is_some(),
        };
        match (self.fault(), self.state()) {
            (0, State::Execute) => self.recovering = false,
            (0, _) if self.recovering => {
                let way_back = [Command::Unhold, Command::Clear, Command::Reset, Command::Start];
                way_back.into_iter().any(|command| self.enter(command));
            }
            (0, _) => {}
            (EMERGENCY_STOP, _) => self.recovering |= self.enter(Command::Abort) && running,
            _ => self.recovering |= running && self.enter(Command::Hold),
        }
    }

    fn handle_material(&mut self, supply: u32, room: u32) {
        let short = |least: u32| (room < least).then_some(Wait::Tailback).or((supply < least).then_some(Wait::Lack));
        match (self.state(), self.waiting) {
            (State::Execute, _) if short(1).is_some() => {
                self.enter(Command::Suspend);
                self.waiting = short(1);
            }
            (State::Suspended, Some(wait)) => {
                if (if wait == Wait::Lack { supply } else { room }) >= RESTART_LEVEL {
                    self.waiting = short(1);
                }
                if self.waiting.is_none() {
                    self.enter(Command::Unsuspend);
                }
            }
            _ => {}
        }
    }

    fn produce(&mut self, supply: u32, room: u32) -> Moved {
        let design = self.kind.design();
        let towards_lead = match self.kind.cmp(&Kind::LEAD) {
            std::cmp::Ordering::Less => room,
            std::cmp::Ordering::Equal => u32::MAX,
            std::cmp::Ordering::Greater => supply,
        };
        let throttle = (0.6 + 0.4 * towards_lead as f32 / FULL_SPEED_LEVEL).min(1.0);
        self.speed = match self.state() {
            State::Execute => self.set_speed.min(design.speed * throttle).round(),
            _ => 0.0,
        };
        self.progress += self.speed * STEP.as_millis() as f32 / 60_000.0;
        let taken = (self.progress as u32).min(supply).min(room);
        self.progress = self.progress.fract();
        let rejected = (0..taken).filter(|_| self.random.f32() < design.reject_rate).count() as u32;
        self.processed += u64::from(taken);
        self.defective += u64::from(rejected);
        Moved { taken, delivered: taken - rejected, shortfall: self.cause }
    }
}
