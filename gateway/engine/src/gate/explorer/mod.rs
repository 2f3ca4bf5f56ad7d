//! Tries the gate with random schedules on simulated time, and checks the rules of docs/control.md at every step.
//!
//! `wiring` is one way of binding the commands, `plc` a machine that is wired so, `world` plays a schedule, and `judge`
//! watches what is asked, sent, taken and answered. The same seed gives the same schedule.

mod judge;
mod plc;
mod wiring;
mod world;

use std::ops::Range;

use self::judge::Rule;
use self::world::World;
use crate::safeguard::{Safeguard, TAKEN_OUT};

/// `EXPLORE=1000000 cargo test --release -p packgate-engine explorer -- --nocapture` tries more.
const SCHEDULES: u64 = 3000;
/// The most schedules that it may take to notice that a safeguard is missing.
const SCHEDULES_TO_NOTICE: u64 = 20_000;

/// A long run goes on after a breach, up to this many.
const MOST_TOLD: usize = 5;

/// The first schedule that breaks a rule, as its seed, the rule, and its story.
fn first_breach(seeds: Range<u64>, totals: &mut judge::Totals) -> Option<(u64, Rule, String)> {
    seeds.into_iter().find_map(|seed| {
        let rule = World::new(seed, false).play(totals).err()?.rule;
        // Played again, this time with notes.
        let breach = World::new(seed, true).play(&mut judge::Totals::default()).err()?;
        Some((seed, rule, breach.story))
    })
}

#[test]
fn no_schedule_breaks_a_rule() {
    let schedules = std::env::var("EXPLORE").map_or(SCHEDULES, |count| count.parse().expect("EXPLORE is a number"));
    let mut totals = judge::Totals::default();
    let mut breaches = 0;
    let mut next = 0;
    while let Some((seed, rule, story)) = first_breach(next..schedules, &mut totals).filter(|_| breaches < MOST_TOLD) {
        println!("the schedule {seed} breaks the rule {rule:?}:\n{story}");
        breaches += 1;
        next = seed + 1;
    }
    assert_eq!(breaches, 0, "schedules break a rule");
    println!("{schedules} schedules: {totals:#?}");
    // A gate that sent nothing would break no rule either.
    assert!(totals.stops_taken > schedules && totals.starts_taken > schedules / 2, "{totals:#?}");
    assert_eq!(totals.outcomes.len(), crate::Outcome::FINAL.len() - 1, "all but not_supported: {totals:#?}");
}

#[test]
fn each_safeguard_that_is_taken_out_is_missed() {
    use Safeguard::*;
    let safeguards = [
        (RefuseWhileStopping, &[Rule::NothingPassesAStop][..]),
        (CancelOvertaken, &[Rule::NothingPassesAStop, Rule::NothingUndoesAStop]),
        (RefuseOlder, &[Rule::NothingUndoesAStop]),
        (LetCommandsStand, &[Rule::NothingUndoesAStop, Rule::EveryCommandIsSeen]),
        (ForgetReplacedPulses, &[Rule::NothingUndoesAStop]),
        (EndStopLast, &[Rule::NothingUndoesAStop]),
        (KeepOwnBits, &[Rule::NothingUndoesAStop, Rule::OnlyWhatIsAllowed]),
        (CheckRightsAgain, &[Rule::OnlyWhatIsAllowed]),
        (HoldDuringReload, &[Rule::OnlyWhatIsAllowed]),
        (CheckStateAgain, &[Rule::OnlyWhatIsAllowed]),
        (CheckAge, &[Rule::OnlyWhatIsAllowed]),
        (LookBeforePulse, &[Rule::EveryCommandIsSeen, Rule::NothingUndoesAStop]),
        (RestBetweenPulses, &[Rule::EveryCommandIsSeen, Rule::NothingUndoesAStop]),
        (TryAgainForEdge, &[Rule::EveryCommandIsSeen, Rule::NothingUndoesAStop]),
        (FindLeftovers, &[Rule::EveryCommandIsSeen, Rule::NothingUndoesAStop]),
        (CheckText, &[Rule::TextStaysText]),
        (StayUpWhileWaiting, &[Rule::TextStaysText]),
        (AdmitPartialWrites, &[Rule::OutcomesAreTrue]),
    ];
    for (safeguard, rules) in safeguards {
        TAKEN_OUT.set(Some(safeguard));
        let breach = first_breach(0..SCHEDULES_TO_NOTICE, &mut judge::Totals::default());
        TAKEN_OUT.set(None);
        let (seed, rule, story) = breach.unwrap_or_else(|| panic!("nothing goes wrong without {safeguard:?}"));
        assert!(
            first_breach(seed..seed + 1, &mut judge::Totals::default()).is_none(),
            "{safeguard:?} is not the cause"
        );
        println!("without {safeguard:?}, the schedule {seed} breaks {rule:?}");
        assert!(rules.contains(&rule), "without {safeguard:?}, the schedule {seed} breaks {rule:?}:\n{story}");
    }
}
