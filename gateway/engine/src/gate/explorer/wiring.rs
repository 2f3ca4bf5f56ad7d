//! The ways in which commands are bound, and the machine's configuration for each.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use packgate_protocols::packml::{Command, PackTag, State};
use packgate_protocols::{SignalType, ws};

use crate::safeguard::Safeguard;
use crate::{
    Addressing, BatchTags, Binding, Method, OrderRoute, Place, Pulse, Recipe, Route, Spec, Target, Value, Write,
    testing,
};

pub(super) const COMMANDS: [Command; 4] = [Command::Start, Command::Stop, Command::Abort, Command::Clear];

/// The tags after the state and those of the commands. Each has the register of its own number, unless it is a bit.
pub(super) const LAMP: usize = 5;
pub(super) const SETTING: usize = 6;
pub(super) const PARAMETERS: [usize; 2] = [7, 8];
pub(super) const SET_BATCH: usize = 9;
pub(super) const CURRENT_BATCH: usize = 10;
pub(super) const TEXT: usize = 11;
pub(super) const REGISTERS: usize = 12;
/// The register of all bits, of the one command tag, and of a handshake's value. The request is the next one.
pub(super) const SHARED: usize = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    SeveralTags,
    OneTag,
    /// Written with a mask.
    Bits,
    /// Written by reading the register and writing it back.
    BitsOfAWord,
    Handshake,
    Methods,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    Pulses,
    Latches,
    /// Stop and Abort are latched, and the others pulsed.
    Mixed,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Wiring {
    pub layout: Layout,
    pub style: Style,
    pub write_only: bool,
    /// In milliseconds.
    pub pulse: u64,
}

impl Wiring {
    pub(super) fn random(rng: &mut Rng) -> Self {
        use {Layout::*, Style::*};
        let kinds = [
            (SeveralTags, Pulses),
            (SeveralTags, Latches),
            (OneTag, Pulses),
            (OneTag, Latches),
            (OneTag, Mixed),
            (Bits, Pulses),
            (BitsOfAWord, Pulses),
            (BitsOfAWord, Latches),
            (Handshake, Pulses),
            (Methods, Pulses),
        ];
        let (layout, style) = kinds[rng.usize(..kinds.len())];
        let write_only = matches!(layout, SeveralTags | OneTag) && rng.u8(..4) == 0;
        Self { layout, style, write_only, pulse: [100, 200, 500, 1500][rng.usize(..4)] }
    }

    pub(super) fn is_pulsed(self, command: Command) -> bool {
        match self.style {
            Style::Pulses => self.layout != Layout::Methods,
            Style::Latches => false,
            Style::Mixed => !matches!(command, Command::Stop | Command::Abort),
        }
    }

    /// The tag that a command is written to, and the value.
    pub(super) fn signal(self, command: Command) -> (usize, u16) {
        match self.layout {
            Layout::OneTag | Layout::Handshake => (SHARED, command.code() as u16),
            _ => (SHARED + COMMANDS.iter().position(|known| *known == command).unwrap(), 1),
        }
    }

    /// The register that holds a target, and its mask there.
    pub(super) fn locate(self, target: Target) -> (usize, u16) {
        match target {
            Target::Pack(PackTag::CntrlCmd) => (SHARED, u16::MAX),
            Target::Pack(_) => (SHARED + 1, u16::MAX),
            Target::Point(tag @ SHARED..=LAMP) if matches!(self.layout, Layout::Bits | Layout::BitsOfAWord) => {
                (SHARED, 1 << tag)
            }
            Target::Point(tag) => (tag, u16::MAX),
        }
    }

    /// Each target that is pulsed.
    pub(super) fn pulsed(self) -> impl Iterator<Item = Target> {
        let target = move |command| match self.layout {
            Layout::Handshake => Target::Pack(PackTag::CmdChangeRequest),
            _ => Target::Point(self.signal(command).0),
        };
        COMMANDS.into_iter().filter(move |command| self.is_pulsed(*command)).map(target)
    }

    fn route(self, command: Command) -> Route {
        let length = Duration::from_millis(self.pulse);
        match self.layout {
            Layout::Methods => Route::Method(Method::Command(command)),
            Layout::Handshake => {
                Route::handshake(PackTag::CntrlCmd, Value::Signed(command.code()), PackTag::CmdChangeRequest, length)
            }
            _ => {
                let (tag, value) = self.signal(command);
                let pulse = self.is_pulsed(command).then_some(Pulse { length, rest: Value::Unsigned(0) });
                let value = Value::Unsigned(value.into());
                Route::Writes(vec![Write { target: Target::Point(tag), value, pulse, verify: false }])
            }
        }
    }

    /// `generation` is part of each name, since a reload may rename everything.
    pub(super) fn spec(self, generation: u32) -> Spec {
        let names: Vec<_> = (1..REGISTERS).map(|tag| format!("tag {tag} of {generation}")).collect();
        let type_of = |tag| if tag == TEXT { SignalType::String16 } else { SignalType::Unsigned32 };
        let tags: Vec<_> = names.iter().zip(1..).map(|(name, tag)| (name.as_str(), type_of(tag))).collect();
        let mut spec = testing::spec(&tags);
        spec.reads.retain(|target| !(self.write_only && matches!(target, Target::Point(SHARED..LAMP))));
        spec.addressing = Arc::new(self);
        spec.batch = Some(BatchTags::Number { low: CURRENT_BATCH, high: None });
        spec.control.writable = [LAMP, SETTING, TEXT].into();
        for command in COMMANDS {
            let (from, until) = states(command);
            let binding = Binding {
                route: self.route(command),
                from: from.iter().copied().collect(),
                until: until.iter().copied().collect(),
            };
            spec.control.commands.insert(command, binding);
        }
        let values = PARAMETERS.map(|tag| (tag, Value::Unsigned(5))).into();
        spec.control.orders = Some(OrderRoute {
            batch: BatchTags::Number { low: SET_BATCH, high: None },
            product: None,
            quantity: None,
            parameters: PARAMETERS.into(),
            recipes: vec![Recipe { name: "pils".to_owned(), product: None, values }],
            timeout: Duration::from_secs(3),
        });
        spec
    }
}

/// The states in which a command is allowed, and those in which it is done.
pub(super) fn states(command: Command) -> (&'static [State], &'static [State]) {
    match command {
        Command::Start => (&[State::Stopped], &[State::Execute]),
        Command::Clear => (&[State::Aborted], &[State::Stopped]),
        Command::Stop => (State::ALL, &[State::Stopped, State::Aborted]),
        _ => (State::ALL, &[State::Aborted]),
    }
}

impl Addressing for Wiring {
    fn place(&self, _: &Spec, target: Target) -> Option<Place> {
        // The registers of the command tags are those of the handshake too.
        if matches!(target, Target::Pack(_)) != (self.layout == Layout::Handshake) && self.locate(target).0 < LAMP - 2 {
            return None;
        }
        let (register, mask) = self.locate(target);
        let first = 16 * register as u32 + mask.trailing_zeros();
        let needs_word = self.layout == Layout::BitsOfAWord && mask != u16::MAX;
        Some(Place { area: "registers".to_owned(), bits: first..first + mask.count_ones(), needs_word })
    }

    fn fit(&self, _: Target, value: Value) -> Result<Value, String> {
        match value.as_text().and_then(ws::command_in_text) {
            Some(_) if Safeguard::CheckText.applies() => Err("it could be taken for a command".to_owned()),
            _ => Ok(value),
        }
    }
}
