//! Plays one schedule: callers, a wire that fails, reloads and kills, around an engine and two PLCs.

use std::fmt::Write as _;
use std::sync::Arc;

use fastrand::Rng;
use packgate_mappings::Bad;
use packgate_protocols::packml::{Command, State};

use super::judge::{Breach, Judge, Judged, Moment, Rule, Totals, require};
use super::plc::{Habits, Plc};
use super::wiring::{CURRENT_BATCH, LAMP, Layout, SETTING, TEXT, Wiring};
use crate::testing::{Clock, OPERATING, STATE, STOPPED, TIMING};
use crate::{
    Action, AttemptId, Effect, Engine, Given, Memory, Method, Now, OrderRequest, Outcome, Priority, PulseRecord,
    PulseStatus, Readings, Reply, Request, Spec, Step, Target, Unrecorded, Value, Verdict, WriteFailure,
};

const CALLERS: usize = 3;
/// In milliseconds, as all times here. Things go wrong for this long, and are then left to settle.
const TROUBLE: u64 = 8_000;
const END: u64 = TROUBLE + 13_000;

/// What becomes of a step.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Fate {
    Answered,
    Refused,
    ReplyLost,
    RequestLost,
    NotSent,
}

enum Wire {
    /// Until the next attempt to connect.
    Down(u64),
    Free,
    /// Others hold it, or a planned reconnect does.
    Waiting(u64),
    Polling(u64),
    Busy(Exchange),
}

struct Exchange {
    step: Step,
    ids: Vec<AttemptId>,
    fate: Fate,
    /// When it reaches the PLC; `None` once it has.
    arrives: Option<u64>,
    reply: Option<Reply>,
    ends: u64,
}

/// What happens by chance or by the clock. Of those at the same time, the first goes first.
#[derive(Clone, Copy)]
enum Happening {
    Scan,
    Wire,
    Tick,
    Chance,
    ReloadRead,
}

pub(super) struct World {
    rng: Rng,
    clock: Clock,
    now: u64,
    process_started: u64,
    wiring: Wiring,
    plcs: [Plc; 2],
    judge: Judge,
    spec: Arc<Spec>,
    engine: Engine,
    readings: Readings,
    /// The record of pulses, for each PLC.
    records: [Vec<PulseRecord>; 2],
    wire: Wire,
    /// Whether the machine has been online since its link was made.
    was_online: bool,
    has_rights: [bool; CALLERS],
    /// Out of 100 steps.
    failures: u8,
    /// The PLC refuses this many more writes in a row.
    busy_for: u8,
    next_scan: u64,
    next_poll: u64,
    next_tick: u64,
    next_chance: u64,
    reload_read: Option<u64>,
    polled: (u64, Option<State>),
    text: String,
    story: Option<String>,
    totals: Totals,
}

impl World {
    pub(super) fn new(seed: u64, with_story: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let clock = Clock::new();
        let wiring = Wiring::random(&mut rng);
        let habits = Habits::random(wiring, &mut rng);
        let spec = Arc::new(wiring.spec(0));
        let mut world = Self {
            failures: [0, 3, 12][rng.usize(..3)],
            rng,
            clock,
            now: 0,
            process_started: 0,
            wiring,
            plcs: [Plc::new(wiring, habits), Plc::new(wiring, habits)],
            judge: Judge::new(wiring),
            engine: Engine::new(spec.clone(), Memory::default(), clock.at(0)),
            readings: Readings::new(&TIMING, Default::default(), clock.at(0).instant),
            spec,
            records: Default::default(),
            wire: Wire::Down(0),
            was_online: false,
            has_rights: [true; CALLERS],
            busy_for: 0,
            next_scan: 0,
            next_poll: 0,
            next_tick: 0,
            next_chance: 20,
            reload_read: None,
            polled: (0, None),
            text: String::new(),
            story: with_story.then(|| format!("{wiring:?}\n{habits:?}\n")),
            totals: Totals::default(),
        };
        world.start_engine(Memory::default());
        world
    }

    pub(super) fn play(mut self, totals: &mut Totals) -> Judged {
        self.totals = std::mem::take(totals);
        let judged = self.run();
        *totals = self.totals;
        judged.map_err(|Breach { rule, story }| Breach { rule, story: self.story.unwrap_or_default() + &story })
    }

    fn run(&mut self) -> Judged {
        while self.now < END {
            let (time, happening) = self.next_happening();
            self.now = time;
            match happening {
                Happening::Scan => self.scan()?,
                Happening::Wire => self.work_wire()?,
                Happening::Tick => self.tick(),
                Happening::Chance => self.chance()?,
                Happening::ReloadRead => self.reload(),
            }
            self.take_effects()?;
        }
        self.judge.at_end(self.plc())
    }

    fn next_happening(&self) -> (u64, Happening) {
        let wire = match &self.wire {
            Wire::Down(until) | Wire::Waiting(until) | Wire::Polling(until) => *until,
            Wire::Busy(exchange) => exchange.arrives.unwrap_or(exchange.ends),
            Wire::Free => {
                let demand = self.engine.demand(self.time().instant);
                demand.map_or(END, |demand| self.clock.millis(demand.at)).min(self.next_poll).max(self.now)
            }
        };
        let times = [
            (self.next_scan, Happening::Scan),
            (wire, Happening::Wire),
            (self.next_tick, Happening::Tick),
            (self.next_chance, Happening::Chance),
            (self.reload_read.unwrap_or(END), Happening::ReloadRead),
        ];
        times.into_iter().min_by_key(|(time, _)| *time).unwrap()
    }

    fn time(&self) -> Now {
        self.clock.at(self.now)
    }

    fn plc(&self) -> &Plc {
        &self.plcs[self.judge.plc]
    }

    fn note(&mut self, what: std::fmt::Arguments) {
        if let Some(story) = &mut self.story {
            writeln!(story, "{:6} {what}", self.now).unwrap();
        }
    }

    fn is_troubled(&mut self, out_of_100: u8) -> bool {
        self.now < TROUBLE && self.rng.u8(..100) < out_of_100
    }

    fn take_effects(&mut self) -> Judged {
        for effect in self.engine.take_output(self.time()).1 {
            if let Effect::Outcome(id, verdict) = effect {
                self.note(format_args!("{id:?} is {verdict}"));
                if verdict.outcome != Outcome::InProgress {
                    *self.totals.outcomes.entry(verdict.outcome.name()).or_default() += 1;
                }
                self.judge.outcome(id, &verdict, &self.plcs[self.judge.plc], self.polled)?;
            }
        }
        let is_online = self.engine.snapshot().online;
        let is_lost = self.was_online && !is_online && !self.engine.is_retired();
        self.was_online |= is_online;
        require(!is_lost, Rule::TextStaysText, "the machine is shown as down, although it only waits for the wire")
    }

    fn scan(&mut self) -> Judged {
        self.next_scan = self.now + self.plc().habits.scan;
        for which in 0..self.plcs.len() {
            let before = self.plcs[which].state;
            let taken = self.plcs[which].scan(self.now);
            if !taken.is_empty() {
                let state = self.plcs[which].state;
                self.note(format_args!("PLC {which} takes {taken:?}, and goes from {before} to {state}"));
                self.totals.starts_taken += u64::from((before, state) == (STOPPED, OPERATING));
                self.totals.stops_taken += u64::from(before != state && state != OPERATING);
            }
            self.judge.scanned(which, &self.plcs[which], before, &taken, self.now)?;
        }
        Ok(())
    }

    fn tick(&mut self) {
        self.next_tick = self.now + 250;
        self.engine.tick(&permission(&self.judge, &self.has_rights), self.clock.at(self.now));
    }

    fn chance(&mut self) -> Judged {
        let pause = [5, 30, 150, 900][self.rng.usize(..4)];
        self.next_chance = if self.now < TROUBLE { self.now + self.rng.u64(1..=pause) } else { END + 1 };
        match self.rng.u8(..100) {
            _ if self.now >= TROUBLE => {}
            0..3 => self.kill(),
            3..7 if self.reload_read.is_none() && !self.engine.is_retired() => {
                self.note(format_args!("SIGHUP"));
                self.engine.hold(true);
                self.reload_read = Some(self.now + self.rng.u64(1..400));
            }
            7..11 => {
                let caller = self.rng.usize(..CALLERS);
                self.has_rights[caller] = self.rng.bool();
            }
            11..15 => self.act_at_the_machine(),
            15 if self.rng.u8(..8) == 0 => {
                return (0..70)
                    .try_for_each(|_| self.ask(Action::Write { tag: SETTING, value: Given::Number(1.into()) }));
            }
            _ => {
                let action = self.random_action();
                return self.ask(action);
            }
        }
        Ok(())
    }

    fn random_action(&mut self) -> Action {
        let unique = self.judge.attempts.len() + 1;
        match self.rng.u8(..100) {
            0..32 => Action::Command(Command::Start),
            32..54 => Action::Command(Command::Stop),
            54..60 => Action::Command(Command::Abort),
            60..76 => Action::Command(Command::Clear),
            76..85 => Action::Write { tag: LAMP, value: Given::Number(self.rng.u8(..2).into()) },
            85..90 => Action::Write { tag: SETTING, value: Given::Number((unique as u64).into()) },
            90..94 => {
                let text = if self.rng.bool() { format!("lot {unique}") } else { "lot \u{3}\u{1}\u{1}".to_owned() };
                Action::Write { tag: TEXT, value: Given::Text(text) }
            }
            _ => Action::Order(OrderRequest {
                id: unique.to_string(),
                recipe: Some("pils".to_owned()),
                ..Default::default()
            }),
        }
    }

    fn ask(&mut self, action: Action) -> Judged {
        let caller = self.rng.usize(..CALLERS);
        if !self.has_rights[caller] {
            return Ok(());
        }
        // Some requests are held up on their way, by a login or by earlier ones.
        let delay = if self.rng.u8(..6) == 0 { self.rng.u64(..6000) } else { 0 };
        let arrived = self.now.saturating_sub(delay).max(self.process_started);
        let id = self.judge.asked(caller, &action, arrived);
        self.note(format_args!("{id:?} asks {action:?}, which arrived at {arrived}"));
        self.engine.submit(Request { id, action, arrived: self.clock.at(arrived).instant }, self.time());
        self.take_effects()?;
        self.judge.submitted(id, self.engine.snapshot().status.state.good(), self.now);
        Ok(())
    }

    /// An operator starts the machine from its own panel, or another master leaves Stop standing.
    fn act_at_the_machine(&mut self) {
        let plc = &mut self.plcs[self.judge.plc];
        if !plc.habits.acts_on_edges {
            return;
        }
        let is_idle = self.judge.is_quiet() && self.engine.demand(self.clock.at(self.now).instant).is_none();
        let can_be_seen = self.wiring.layout == Layout::SeveralTags && !self.wiring.write_only;
        if can_be_seen && is_idle && matches!(self.wire, Wire::Free) && self.rng.bool() {
            let stop = Target::Point(self.wiring.signal(Command::Stop).0);
            plc.write(stop, 1);
            self.judge.set_by_other(stop);
            self.next_chance = self.next_chance.max(self.now + plc.habits.scan + 1);
            self.note(format_args!("another master sets Stop"));
        } else if plc.state == STOPPED {
            plc.enter(OPERATING, self.now);
            self.note(format_args!("the machine is started at its panel"));
        }
    }

    fn start_engine(&mut self, memory: Memory) {
        let now = self.time();
        self.spec = Arc::new(self.wiring.spec(self.rng.u32(..)));
        self.engine = Engine::new(self.spec.clone(), memory, now);
        let in_use =
            PulseRecord::all_of(&self.spec, PulseStatus::InUse, now.instant).into_iter().map(|(_, record)| record);
        let left = std::mem::replace(&mut self.records[self.judge.plc], in_use.collect());
        self.engine.inherit_pulses(&left, Unrecorded::TakeBackIfSeen, now.instant);
        self.wire = Wire::Down(self.now + self.rng.u64(1..40));
        self.was_online = false;
        self.reload_read = None;
    }

    fn kill(&mut self) {
        self.note(format_args!("the gateway is killed"));
        self.totals.kills += 1;
        if let Wire::Busy(mut exchange) = std::mem::replace(&mut self.wire, Wire::Free)
            && exchange.arrives.is_some()
            && matches!(exchange.fate, Fate::Answered | Fate::ReplyLost)
            && self.rng.bool()
        {
            exchange.reply = Some(self.reach_plc(&exchange));
        }
        self.judge.killed();
        self.process_started = self.now;
        self.start_engine(Memory::default());
    }

    fn reload(&mut self) {
        self.reload_read = None;
        self.totals.reloads += 1;
        self.has_rights = std::array::from_fn(|_| self.rng.u8(..5) > 0);
        if self.rng.bool() {
            self.note(format_args!("the reload replaces the machine"));
            self.judge.cut_short();
            self.engine.retire(self.time());
        }
        self.engine.hold(false);
    }

    /// The retired engine is done, and its successor may be at another address.
    fn hand_over(&mut self) -> Judged {
        self.take_effects()?;
        self.judge.cut_short();
        self.records[self.judge.plc] = self.engine.pulse_records();
        self.judge.plc ^= usize::from(self.rng.u8(..3) == 0);
        let plc = self.judge.plc;
        self.note(format_args!("the new machine is PLC {plc}"));
        let Memory { gate, .. } = self.engine.retire(self.time());
        self.start_engine(Memory { gate, ..Memory::default() });
        Ok(())
    }

    fn work_wire(&mut self) -> Judged {
        let now = self.time();
        match std::mem::replace(&mut self.wire, Wire::Free) {
            Wire::Down(_) if self.engine.is_retired() && self.rng.bool() => return self.hand_over(),
            Wire::Down(_) => {
                self.engine.link_made();
                self.next_poll = self.now;
            }
            Wire::Waiting(_) => self.engine.set_waiting_for_wire(false, now.instant),
            Wire::Polling(_) if self.is_troubled(self.failures / 4) => self.lose_link(),
            Wire::Polling(_) => self.finish_poll(),
            Wire::Busy(mut exchange) if exchange.arrives.is_some() => {
                exchange.arrives = None;
                if matches!(exchange.fate, Fate::Answered | Fate::ReplyLost) {
                    exchange.reply = Some(self.reach_plc(&exchange));
                }
                self.wire = Wire::Busy(exchange);
            }
            Wire::Busy(exchange) => return self.finish_exchange(exchange),
            Wire::Free => return self.use_wire(),
        }
        Ok(())
    }

    fn use_wire(&mut self) -> Judged {
        let now = self.time();
        let demand = self.engine.demand(now.instant);
        if self.engine.is_retired() && demand.is_none() {
            return self.hand_over();
        }
        let is_pressing =
            demand.is_some_and(|it| it.at <= now.instant && (it.priority > Priority::Normal || it.continues));
        if !is_pressing && self.is_troubled(1) {
            self.wait_for_wire();
        } else if self.next_poll <= self.now && !is_pressing {
            self.wire = Wire::Polling(self.now + self.rng.u64(1..15));
        } else if let Some(step) = self.next_step() {
            return self.send(step);
        }
        Ok(())
    }

    fn next_step(&mut self) -> Option<Step> {
        self.engine.next_step(&permission(&self.judge, &self.has_rights), self.clock.at(self.now))
    }

    fn wait_for_wire(&mut self) {
        let longest = if self.rng.u8(..4) == 0 { 6000 } else { 1000 };
        let until = self.now + self.rng.u64(1..longest);
        self.note(format_args!("the wire is held up until {until}"));
        self.engine.set_waiting_for_wire(true, self.time().instant);
        self.wire = Wire::Waiting(until);
    }

    fn finish_poll(&mut self) {
        let now = self.time();
        self.next_poll = self.now + 100;
        self.readings.replied(now.instant, now.instant);
        for target in [STATE, CURRENT_BATCH].map(Target::Point) {
            self.readings.set(target, Ok(Value::Unsigned(self.plc().read(target).into())));
        }
        self.engine.update(&mut self.readings, now);
        self.polled = (self.now, self.engine.snapshot().status.state.good());
    }

    fn send(&mut self, step: Step) -> Judged {
        self.take_effects()?;
        self.totals.steps += 1;
        let ids = self.engine.sending();
        let is_read = matches!(step, Step::Read(_) | Step::ReadWord(_));
        let fate = match self.rng.u8(..6) {
            _ if self.busy_for > 0 && !is_read && self.is_troubled(100) => Fate::Refused,
            _ if !self.is_troubled(self.failures) => Fate::Answered,
            0..3 => Fate::Refused,
            3 => Fate::ReplyLost,
            4 if !is_read => Fate::NotSent,
            _ => Fate::RequestLost,
        };
        if fate == Fate::Refused && !is_read {
            self.busy_for = self.busy_for.checked_sub(1).unwrap_or_else(|| [0, 0, 2, 4][self.rng.usize(..4)]);
        }
        self.note(format_args!("{step:?} for {ids:?}: {fate:?}"));
        let has_rights = |caller: usize| self.has_rights[caller];
        let state = self.engine.snapshot().status.state.good();
        let moment =
            Moment { now: self.now, state, has_rights: &has_rights, reload_is_read: self.reload_read.is_some() };
        self.judge.sent(&step, &ids, &self.plcs[self.judge.plc], &moment)?;
        let arrives = self.now + self.rng.u64(1..8);
        let is_timeout = matches!(fate, Fate::ReplyLost | Fate::RequestLost) && self.rng.bool();
        let ends = arrives + if is_timeout { 900 } else { self.rng.u64(..8) };
        self.wire = Wire::Busy(Exchange { step, ids, fate, arrives: Some(arrives), reply: None, ends });
        Ok(())
    }

    fn reach_plc(&mut self, Exchange { step, ids, fate, .. }: &Exchange) -> Reply {
        let plc = &mut self.plcs[self.judge.plc];
        match step {
            Step::Read(Target::Point(TEXT)) => return Reply::Value(Ok(Value::text(&self.text))),
            Step::Read(target) => {
                return Reply::Value(Ok(Value::from_number(self.spec.type_of(*target), plc.read(*target)).unwrap()));
            }
            Step::ReadWord(target) => return Reply::Word(Ok(plc.read_word(self.wiring.locate(*target).0))),
            Step::Write(_, Value::Text(text)) => self.text = text.to_string(),
            Step::Write(target, value) => plc.write(*target, value.number().unwrap().to_integer().unwrap()),
            Step::WriteWord(target, word) => plc.registers[self.wiring.locate(*target).0] = *word,
            Step::Call(Method::Command(command)) => plc.call(*command),
            Step::Call(_) => unreachable!("only commands are called"),
        }
        let is_undisturbed = *fate == Fate::Answered && !self.engine.is_retired();
        self.judge.applied(step, ids, plc, is_undisturbed, self.now);
        Reply::Written(Ok(()))
    }

    fn finish_exchange(&mut self, Exchange { step, ids, fate, reply, .. }: Exchange) -> Judged {
        let now = self.time();
        if fate != Fate::Answered {
            self.judge.failed(&step, &ids, fate == Fate::Refused);
        } else if let Step::Read(target) = step {
            self.judge.was_read(target);
        }
        let reply = match (fate, &step) {
            (Fate::Answered, _) => reply,
            (Fate::Refused, Step::Read(_)) => Some(Reply::Value(Err(Bad::Refused))),
            (Fate::Refused, Step::ReadWord(_)) => Some(Reply::Word(Err("no".to_owned()))),
            (Fate::Refused, _) => Some(Reply::Written(Err(WriteFailure::Refused("no".to_owned())))),
            (Fate::NotSent, _) => {
                self.judge.not_sent(&ids);
                Some(Reply::Written(Err(WriteFailure::NotSent)))
            }
            (Fate::ReplyLost | Fate::RequestLost, step) if self.rng.bool() => {
                self.note(format_args!("the link goes on"));
                // The time of a miss is allowed for before a machine counts as silent.
                self.engine.set_waiting_for_wire(false, now.instant);
                let is_read = matches!(step, Step::Read(_) | Step::ReadWord(_));
                let unknown = Reply::Written(Err(WriteFailure::Unknown("lost".to_owned())));
                self.engine.reply(if is_read { Reply::Missed } else { unknown }, now);
                return Ok(());
            }
            (Fate::ReplyLost | Fate::RequestLost, _) => None,
        };
        reply.into_iter().for_each(|reply| self.engine.reply(reply, now));
        match (fate, step) {
            (Fate::Refused, Step::Write(_, Value::Text(text))) => {
                // It was refused unread, so each four units of the text count as a frame, and 3 writes a tag.
                let writes = text.encode_utf16().step_by(4).any(|command| command == 3);
                require(!writes, Rule::TextStaysText, "the PLC has taken the text for a write")?;
                self.wait_for_wire();
            }
            (Fate::Answered | Fate::Refused, _) => {}
            _ => self.lose_link(),
        }
        Ok(())
    }

    fn lose_link(&mut self) {
        self.note(format_args!("the link is lost"));
        self.engine.link_lost("lost", self.readings.stats, self.time());
        self.judge.cut_short();
        self.was_online = false;
        self.wire = Wire::Down(self.now + self.rng.u64(1..300));
    }
}

fn permission(judge: &Judge, has_rights: &[bool; CALLERS]) -> impl Fn(AttemptId) -> Result<(), Verdict> {
    |id| match has_rights[judge.attempts[id.0 as usize].caller] {
        true => Ok(()),
        false => Err(Verdict::new(Outcome::NotAllowed, "this needs an operator")),
    }
}
