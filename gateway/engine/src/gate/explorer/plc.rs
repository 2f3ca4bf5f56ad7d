//! A PLC that looks at its registers once in each scan.

use std::collections::VecDeque;

use fastrand::Rng;
use packgate_protocols::packml::Command;

use super::wiring::{COMMANDS, CURRENT_BATCH, Layout, REGISTERS, SET_BATCH, SHARED, Style, Wiring};
use crate::Target;
use crate::testing::{EMERGENCY_STOP, OPERATING, STATE, STOPPED};

type Registers = [u16; REGISTERS];

#[derive(Debug, Clone, Copy)]
pub(super) struct Habits {
    /// In milliseconds, and shorter than any pulse.
    pub scan: u64,
    /// It shows a write only after its next scan.
    pub lags: bool,
    /// It acts on a rising edge, and not for as long as a command stands.
    pub acts_on_edges: bool,
    /// It clears a command as it takes it.
    pub clears: bool,
    /// How long it takes to show a new state.
    pub reaction: u64,
}

impl Habits {
    pub(super) fn random(wiring: Wiring, rng: &mut Rng) -> Self {
        let longest_scan = if wiring.style == Style::Latches { 100 } else { wiring.pulse.min(500) };
        // Latches on several tags only work if the PLC clears them.
        let clears = wiring.style == Style::Latches && wiring.layout != Layout::OneTag || rng.u8(..5) == 0;
        Self {
            scan: rng.u64(10..longest_scan - 5),
            lags: rng.bool(),
            acts_on_edges: wiring.style == Style::Pulses && rng.bool(),
            clears,
            reaction: [0, 0, 50, 300, 1500, 4000][rng.usize(..6)],
        }
    }
}

pub(super) struct Plc {
    wiring: Wiring,
    pub habits: Habits,
    /// As last written.
    pub registers: Registers,
    /// As the last scan has left them.
    scanned: Registers,
    /// Methods that have been called since then.
    calls: Vec<Command>,
    pub state: u32,
    /// The states that it is yet to show, and from when.
    to_show: VecDeque<(u64, u32)>,
}

impl Plc {
    pub(super) fn new(wiring: Wiring, habits: Habits) -> Self {
        let mut registers = [0; REGISTERS];
        registers[STATE] = STOPPED as u16;
        Self {
            wiring,
            habits,
            registers,
            scanned: registers,
            calls: Vec::new(),
            state: STOPPED,
            to_show: VecDeque::new(),
        }
    }

    pub(super) fn read_word(&self, register: usize) -> u16 {
        if self.habits.lags { self.scanned[register] } else { self.registers[register] }
    }

    pub(super) fn read(&self, target: Target) -> u16 {
        let (register, mask) = self.wiring.locate(target);
        (self.read_word(register) & mask) >> mask.trailing_zeros()
    }

    /// What a target holds, whether or not that shows yet.
    pub(super) fn holds(&self, target: Target) -> u16 {
        value_in(&self.registers, self.wiring, target)
    }

    pub(super) fn write(&mut self, target: Target, value: u16) {
        let (register, mask) = self.wiring.locate(target);
        self.registers[register] = self.registers[register] & !mask | value << mask.trailing_zeros() & mask;
    }

    pub(super) fn call(&mut self, command: Command) {
        self.calls.push(command);
    }

    /// The commands that it takes in this scan. Of several, it acts on the most urgent.
    pub(super) fn scan(&mut self, now: u64) -> Vec<Command> {
        let mut taken = std::mem::take(&mut self.calls);
        taken.extend(COMMANDS.into_iter().filter(|command| self.sees(*command)));
        let has = |command| taken.contains(&command);
        let state = match self.state {
            _ if has(Command::Abort) => EMERGENCY_STOP,
            OPERATING if has(Command::Stop) => STOPPED,
            state if has(Command::Stop) => state,
            STOPPED if has(Command::Start) => OPERATING,
            EMERGENCY_STOP if has(Command::Clear) => STOPPED,
            state => state,
        };
        self.enter(state, now);
        if self.habits.clears {
            match self.wiring.layout {
                Layout::Handshake => self.registers[SHARED + 1] = 0,
                _ => {
                    COMMANDS.into_iter().for_each(|command| self.write(Target::Point(self.wiring.signal(command).0), 0))
                }
            }
        }
        while let Some((_, shown)) = self.to_show.pop_front_if(|(from, _)| *from <= now) {
            self.registers[STATE] = shown as u16;
        }
        self.registers[CURRENT_BATCH] = self.registers[SET_BATCH];
        self.scanned = self.registers;
        taken
    }

    pub(super) fn enter(&mut self, state: u32, now: u64) {
        if std::mem::replace(&mut self.state, state) != state {
            self.to_show.push_back((now + self.habits.reaction, state));
        }
    }

    fn sees(&self, command: Command) -> bool {
        let (tag, value) = self.wiring.signal(command);
        let stands = value_in(&self.registers, self.wiring, Target::Point(tag)) == value;
        match self.wiring.layout {
            Layout::Methods => false,
            Layout::Handshake => {
                stands
                    && self.registers[SHARED + 1] != 0
                    && !(self.habits.acts_on_edges && self.scanned[SHARED + 1] != 0)
            }
            _ => {
                stands && !(self.habits.acts_on_edges && value_in(&self.scanned, self.wiring, Target::Point(tag)) != 0)
            }
        }
    }
}

fn value_in(registers: &Registers, wiring: Wiring, target: Target) -> u16 {
    let (register, mask) = wiring.locate(target);
    (registers[register] & mask) >> mask.trailing_zeros()
}
