//! Watches a schedule from outside the gate, and says when a rule is broken.

use std::collections::{BTreeMap, HashMap, HashSet};

use packgate_protocols::Number;
use packgate_protocols::packml::{Command, PackTag, State};

use super::plc::Plc;
use super::wiring::{self, LAMP, Layout, PARAMETERS, SET_BATCH, Wiring};
use crate::testing::{OPERATING, STOPPED};
use crate::{Action, AttemptId, Given, Method, Outcome, Step, Target, Urgency, Verdict};

/// In milliseconds, as all times here.
const MAX_AGE: u64 = 5000;

/// The rules of docs/control.md, in their order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rule {
    NothingPassesAStop,
    NothingUndoesAStop,
    OnlyWhatIsAllowed,
    EveryCommandIsSeen,
    TextStaysText,
    OutcomesAreTrue,
}

pub(super) struct Breach {
    pub rule: Rule,
    pub story: String,
}

pub(super) type Judged = Result<(), Breach>;

pub(super) fn require(holds: bool, rule: Rule, what: &str) -> Judged {
    if holds { Ok(()) } else { Err(Breach { rule, story: what.to_owned() }) }
}

/// How much has happened, over all schedules.
#[derive(Debug, Default)]
pub(super) struct Totals {
    pub steps: u64,
    pub kills: u64,
    pub reloads: u64,
    pub starts_taken: u64,
    pub stops_taken: u64,
    pub outcomes: BTreeMap<&'static str, u64>,
}

pub(super) struct Attempt {
    pub caller: usize,
    action: Action,
    arrived: u64,
    accepted: Option<u64>,
    /// The steps that have been handed to the wire for it, less those of which no byte left.
    writes: usize,
    /// When the last of them reached the PLC.
    applied: Option<u64>,
    /// It is a Stop or Abort, and the machine showed its effect already.
    found_it_done: bool,
    was_in_progress: bool,
    has_ended: bool,
}

impl Attempt {
    fn command(&self) -> Option<Command> {
        if let Action::Command(command) = self.action { Some(command) } else { None }
    }

    fn urgency(&self) -> Option<Urgency> {
        self.command().map(Urgency::of)
    }
}

/// What the judge knows of one PLC.
#[derive(Default)]
struct Watched {
    /// Commands that the PLC has been given in full, and has yet to take: each with when it must have.
    unseen: Vec<(Command, u64)>,
    /// When the newest Start that it has been given was asked.
    start_asked: u64,
    /// When the newest Stop or Abort that it has been given was accepted; and the same, of those it has taken.
    stop_given: u64,
    stop_taken: u64,
    /// The targets that the gateway has tried to pulse, or may have.
    pulsed: HashSet<Target>,
    /// Those that stand because somebody else has set them.
    foreign: HashSet<Target>,
    /// It has refused to let a tag be read or put to rest, so the next command may find no edge.
    denied_edge: HashSet<Target>,
    has_seen_kill: bool,
    /// It refuses to end a pulse, and a Stop was asked for when it did not show the effect of the last one.
    may_run_in_gap: bool,
    /// Three reads in a row that fail make the gateway take a tag for write-only.
    failed_reads: HashMap<Target, u8>,
    /// How often in a row it has refused to put each tag to rest.
    refused_rests: HashMap<Target, u8>,
    /// Where the gateway knows that it has left a Stop or Abort latched.
    latched: Option<Target>,
}

/// What holds at the moment when a step is handed to the wire.
pub(super) struct Moment<'a> {
    pub now: u64,
    pub state: Option<State>,
    pub has_rights: &'a dyn Fn(usize) -> bool,
    pub reload_is_read: bool,
}

pub(super) struct Judge {
    wiring: Wiring,
    pub attempts: Vec<Attempt>,
    plcs: [Watched; 2],
    /// The one that the gateway is configured for.
    pub plc: usize,
}

impl Judge {
    pub(super) fn new(wiring: Wiring) -> Self {
        Self { wiring, attempts: Vec::new(), plcs: Default::default(), plc: 0 }
    }

    pub(super) fn asked(&mut self, caller: usize, action: &Action, arrived: u64) -> AttemptId {
        let action = action.clone();
        let attempt = Attempt {
            caller,
            action,
            arrived,
            accepted: None,
            writes: 0,
            applied: None,
            found_it_done: false,
            was_in_progress: false,
            has_ended: false,
        };
        self.attempts.push(attempt);
        AttemptId(self.attempts.len() as u64 - 1)
    }

    /// Call it after the outcomes that the request has caused.
    pub(super) fn submitted(&mut self, id: AttemptId, state: Option<State>, now: u64) {
        let attempt = &mut self.attempts[id.0 as usize];
        attempt.accepted = (!attempt.has_ended).then_some(now);
        if attempt.accepted.is_some() && attempt.urgency() > Some(Urgency::Normal) {
            let until = attempt.command().map(|command| wiring::states(command).1).unwrap_or_default();
            attempt.found_it_done = state.is_some_and(|state| until.contains(&state));
            self.plcs[self.plc].may_run_in_gap |= !attempt.found_it_done;
            self.cut_short();
        }
    }

    /// A Stop, a lost link, a reload or a kill may end any lesser pulse before the PLC has seen it.
    pub(super) fn cut_short(&mut self) {
        self.plcs[self.plc].unseen.retain(|(command, _)| Urgency::of(*command).is_urgent());
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.attempts.iter().all(|attempt| attempt.has_ended)
    }

    fn under_way(&self) -> Option<Urgency> {
        self.attempts.iter().filter(|it| it.accepted.is_some() && !it.has_ended).filter_map(Attempt::urgency).max()
    }

    pub(super) fn killed(&mut self) {
        self.attempts.iter_mut().for_each(|attempt| attempt.has_ended = true);
        self.cut_short();
        self.plcs[self.plc].has_seen_kill = true;
        self.plcs[self.plc].latched = None;
        if self.wiring.write_only {
            // Nothing shows whether a pulse stands, so each tag is put to rest.
            self.plcs[self.plc].pulsed.extend(self.wiring.pulsed());
        }
    }

    pub(super) fn set_by_other(&mut self, target: Target) {
        self.plcs[self.plc].foreign.insert(target);
        self.plcs[self.plc].pulsed.insert(target);
    }

    /// A step has been handed to the wire for `ids`, or for nobody.
    pub(super) fn sent(&mut self, step: &Step, ids: &[AttemptId], plc: &Plc, moment: &Moment) -> Judged {
        let written = match step {
            Step::Read(_) | Step::ReadWord(_) => return Ok(()),
            Step::Call(_) => None,
            Step::Write(target, value) => Some((*target, value.number().and_then(Number::to_integer).unwrap_or(0))),
            Step::WriteWord(target, word) => {
                self.check_neighbours(*target, *word, plc)?;
                Some((*target, u16::from(word & self.wiring.locate(*target).1 != 0)))
            }
        };
        let hits_latch = self.plcs[self.plc].latched.take_if(|latched| target_of(step) == Some(*latched)).is_some();
        if ids.is_empty() {
            require(!hits_latch, Rule::NothingUndoesAStop, "the end of an older pulse wipes out a latch")?;
            let is_owed =
                written.is_some_and(|(target, value)| value == 0 && self.plcs[self.plc].pulsed.contains(&target));
            return require(is_owed, Rule::OnlyWhatIsAllowed, "nobody has asked for this write");
        }
        if let Some((target, _)) = written.filter(|(target, _)| self.wiring.pulsed().any(|pulsed| pulsed == *target)) {
            self.plcs[self.plc].pulsed.insert(target);
        }
        for id in ids {
            let attempt = &self.attempts[id.0 as usize];
            require(self.is_asked_for(step, written, attempt), Rule::OnlyWhatIsAllowed, "it is not what was asked")?;
            self.check_rank(attempt)?;
            check_last_moment(attempt, moment)?;
            self.attempts[id.0 as usize].writes += 1;
        }
        Ok(())
    }

    fn is_asked_for(&self, step: &Step, written: Option<(Target, u16)>, attempt: &Attempt) -> bool {
        let (target, value) = written.unzip();
        match (&attempt.action, attempt.writes) {
            (Action::Command(command), writes) => {
                let (tag, code) = self.wiring.signal(*command);
                match (self.wiring.layout, writes) {
                    (Layout::Methods, 0) => *step == Step::Call(Method::Command(*command)),
                    (Layout::Handshake, 0) => written == Some((Target::Pack(PackTag::CntrlCmd), code)),
                    (Layout::Handshake, 1) => written == Some((Target::Pack(PackTag::CmdChangeRequest), 1)),
                    (_, writes) => writes == 0 && written == Some((Target::Point(tag), code)),
                }
            }
            (Action::Write { tag, value: Given::Number(number) }, 0) => {
                target == Some(Target::Point(*tag)) && value == Some(number.to_f64() as u16)
            }
            (Action::Write { tag, .. }, 0) => target == Some(Target::Point(*tag)),
            (Action::Order(_), writes) => {
                target == [PARAMETERS[0], PARAMETERS[1], SET_BATCH].get(writes).copied().map(Target::Point)
            }
            _ => false,
        }
    }

    fn check_rank(&self, attempt: &Attempt) -> Judged {
        let Some(urgency) = attempt.urgency() else { return Ok(()) };
        require(self.under_way() <= Some(urgency), Rule::NothingPassesAStop, "a more urgent command is under way")?;
        let is_newer = |other: &Attempt| other.urgency() > Some(urgency) && other.accepted > Some(attempt.arrived);
        require(!self.attempts.iter().any(is_newer), Rule::NothingUndoesAStop, "it was asked before a more urgent one")
    }

    /// Writing a register back may end a pulse or repeat a Stop, and must change nothing else.
    fn check_neighbours(&self, target: Target, word: u16, plc: &Plc) -> Judged {
        let bit = |tag| (Target::Point(tag), u16::from(word & self.wiring.locate(Target::Point(tag)).1 != 0));
        let (lamp, lit) = bit(LAMP);
        require(target == lamp || lit == plc.holds(lamp), Rule::OnlyWhatIsAllowed, "it changes the lamp's bit")?;
        let (start, is_set) = bit(self.wiring.signal(Command::Start).0);
        let repeats_start = target != start && is_set > plc.holds(start) && self.wiring.is_pulsed(Command::Start);
        require(!repeats_start, Rule::OnlyWhatIsAllowed, "it sets the bit of Start again")
    }

    /// The write of a step has reached the PLC, and the gateway will hear so if it is `confirmed`.
    pub(super) fn applied(&mut self, step: &Step, ids: &[AttemptId], plc: &Plc, confirmed: bool, now: u64) {
        let target = target_of(step);
        let is_overtaken = |attempt: &Attempt| self.under_way() > attempt.urgency();
        let overtaken = ids.first().is_some_and(|id| is_overtaken(&self.attempts[id.0 as usize]));
        let found_it_done = ids.first().is_some_and(|id| self.attempts[id.0 as usize].found_it_done);
        let watched = &mut self.plcs[self.plc];
        // On a stopped machine that has refused to end a pulse, the Stop that stands is not interrupted for an edge.
        let is_in_the_way = |denied: &Target| match Some(*denied) == target {
            true => found_it_done || watched.refused_rests.get(denied).is_none_or(|refused| *refused >= 3),
            false => found_it_done || plc.holds(*denied) != 0,
        };
        let had_no_edge = watched.denied_edge.iter().any(is_in_the_way);
        if let Some(target) = target.filter(|_| ids.is_empty()) {
            if watched.failed_reads.get(&target).is_none_or(|failed| *failed < 3) {
                watched.denied_edge.remove(&target);
            }
            watched.foreign.remove(&target);
            watched.refused_rests.remove(&target);
        }
        for id in ids {
            let attempt = &mut self.attempts[id.0 as usize];
            attempt.applied = Some(now);
            let Some(command) = attempt.command().filter(|_| target != Some(Target::Pack(PackTag::CntrlCmd))) else {
                continue;
            };
            let is_urgent = Urgency::of(command).is_urgent();
            if is_urgent {
                watched.latched = target.filter(|_| confirmed && !self.wiring.is_pulsed(command));
                watched.stop_given = watched.stop_given.max(attempt.accepted.unwrap_or_default());
            } else if command == Command::Start {
                watched.start_asked = attempt.arrived;
            }
            if !had_no_edge && (is_urgent || confirmed && !overtaken) {
                watched.unseen.push((command, now + plc.habits.scan));
            }
        }
    }

    /// The PLC has refused a step, or the step's reply has been lost.
    pub(super) fn failed(&mut self, step: &Step, ids: &[AttemptId], refused: bool) {
        let watched = &mut self.plcs[self.plc];
        let Some(target) = target_of(step) else { return };
        if watched.has_seen_kill && matches!(step, Step::Read(_)) {
            // A tag that cannot be seen may be put to rest on suspicion.
            watched.pulsed.extend(self.wiring.pulsed().filter(|pulsed| *pulsed == target));
        }
        let is_denied = match step {
            Step::Read(_) => {
                let failed = watched.failed_reads.entry(target).or_default();
                *failed += 1;
                *failed >= 3 || !refused && watched.foreign.contains(&target)
            }
            _ if refused && ids.is_empty() => {
                *watched.refused_rests.entry(target).or_default() += 1;
                true
            }
            _ => false,
        };
        if is_denied {
            watched.denied_edge.insert(target);
        }
    }

    pub(super) fn was_read(&mut self, target: Target) {
        self.plcs[self.plc].failed_reads.remove(&target);
    }

    pub(super) fn not_sent(&mut self, ids: &[AttemptId]) {
        ids.iter().for_each(|id| self.attempts[id.0 as usize].writes -= 1);
    }

    /// A PLC has scanned, and gone from the state `before` to its present one.
    pub(super) fn scanned(&mut self, which: usize, plc: &Plc, before: u32, taken: &[Command], now: u64) -> Judged {
        let watched = &mut self.plcs[which];
        let aborted = taken.contains(&Command::Abort);
        watched.unseen.retain(|(command, _)| !(taken.contains(command) || aborted && *command == Command::Stop));
        if aborted || taken.contains(&Command::Stop) {
            watched.stop_taken = watched.stop_given;
        }
        if let Some((command, _)) = watched.unseen.iter().find(|(_, by)| *by <= now) {
            let rule =
                if Urgency::of(*command).is_urgent() { Rule::NothingUndoesAStop } else { Rule::EveryCommandIsSeen };
            return require(false, rule, &format!("the PLC has not seen {command}"));
        }
        // A PLC that refuses to let go of Start runs during the gap that gives a further Stop its edge.
        let is_excused = watched.may_run_in_gap && !watched.denied_edge.is_empty();
        let is_restarted = (before, plc.state) == (STOPPED, OPERATING) && watched.start_asked < watched.stop_taken;
        require(!is_restarted || is_excused, Rule::NothingUndoesAStop, "a Start from before the Stop has set it going")
    }

    /// `polled` is when the state was last read, and what it was.
    pub(super) fn outcome(
        &mut self,
        id: AttemptId,
        verdict: &Verdict,
        plc: &Plc,
        polled: (u64, Option<State>),
    ) -> Judged {
        let attempt = &mut self.attempts[id.0 as usize];
        require(!attempt.has_ended, Rule::OutcomesAreTrue, "an attempt has ended twice")?;
        attempt.was_in_progress |= verdict.outcome == Outcome::InProgress;
        attempt.has_ended = verdict.outcome != Outcome::InProgress;
        let is_true = match (verdict.outcome, &attempt.action) {
            (outcome, _) if outcome.is_refusal_by_gate() || verdict.reason.contains("nothing was sent") => {
                attempt.writes == 0
            }
            (Outcome::TimedOut, _) => attempt.was_in_progress,
            (Outcome::Done, Action::Command(command)) => {
                let (read, state) = polled;
                attempt.applied.is_some_and(|applied| applied <= read)
                    && state.is_some_and(|state| wiring::states(*command).1.contains(&state))
            }
            (Outcome::Done, Action::Write { tag, value: Given::Number(number) }) => {
                attempt.applied.is_some() && plc.holds(Target::Point(*tag)) == number.to_f64() as u16
            }
            (Outcome::Done | Outcome::InProgress, _) => attempt.applied.is_some(),
            (Outcome::Refused, Action::Write { .. }) => attempt.applied.is_none(),
            _ => attempt.writes > 0 || verdict.outcome == Outcome::Refused,
        };
        require(is_true, Rule::OutcomesAreTrue, "the outcome is not true")
    }

    /// The link has been sound and nothing has been asked for a long while.
    pub(super) fn at_end(&self, plc: &Plc) -> Judged {
        require(self.is_quiet(), Rule::OutcomesAreTrue, "an attempt has never ended")?;
        let stands = |command: &Command| {
            let (tag, value) = self.wiring.signal(*command);
            let (target, value) = match self.wiring.layout {
                Layout::Handshake => (Target::Pack(PackTag::CmdChangeRequest), 1),
                _ => (Target::Point(tag), value),
            };
            self.wiring.is_pulsed(*command)
                && plc.holds(target) == value
                && !self.plcs[self.plc].foreign.contains(&target)
        };
        require(!wiring::COMMANDS.iter().any(stands), Rule::EveryCommandIsSeen, "a pulse still stands")
    }
}

fn target_of(step: &Step) -> Option<Target> {
    match step {
        Step::Read(target) | Step::ReadWord(target) | Step::Write(target, _) | Step::WriteWord(target, _) => {
            Some(*target)
        }
        Step::Call(_) => None,
    }
}

fn check_last_moment(attempt: &Attempt, moment: &Moment) -> Judged {
    require((moment.has_rights)(attempt.caller), Rule::OnlyWhatIsAllowed, "its caller has no rights any more")?;
    if attempt.urgency() > Some(Urgency::Normal) {
        return Ok(());
    }
    require(!moment.reload_is_read, Rule::OnlyWhatIsAllowed, "a reload is being read")?;
    let is_begun_order = matches!(attempt.action, Action::Order(_)) && attempt.writes > 0;
    require(is_begun_order || moment.now <= attempt.arrived + MAX_AGE, Rule::OnlyWhatIsAllowed, "it is too old")?;
    let is_allowed = |command| moment.state.is_some_and(|state| wiring::states(command).0.contains(&state));
    require(attempt.command().is_none_or(is_allowed), Rule::OnlyWhatIsAllowed, "the state does not allow it")
}
