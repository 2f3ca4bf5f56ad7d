//! The one gate for every write and command, whichever output it comes from.

mod action;
mod attempt;
mod executor;
mod inbox;
mod plan;
mod rights;

use std::sync::Arc;
use std::sync::atomic::Ordering;

pub use self::action::{Action, Caller, Given, OrderRequest, Outcome, Verdict, Via};
pub use self::attempt::{Attempt, LogAllowance, Record, Ticket};
pub use self::executor::{Executor, Standing};
pub use self::inbox::Inbox;
pub use self::plan::{check, checked_value, machine_down};
pub use self::rights::{Binding, ModeRoute, OrderRoute, Pulse, Recipe, Rights, Route, SpeedRoute, Write};
use crate::machine::Machine;
use crate::plant::Plant;

/// Checks an action, logs it, and if it passes hands it to the machine's task. Never waits.
pub fn submit(plant: &Plant, machine: &Arc<Machine>, caller: Caller, action: Action) -> Ticket {
    let spec = &machine.spec;
    let admitted = admit(plant, machine, &caller);
    let (attempt, ticket) = begin(plant, machine, caller, action.describe(spec));
    match admitted.and_then(|()| plan::plan(spec, &machine.snapshot(), &action)) {
        Err(verdict) => attempt.finish(verdict),
        Ok(plan::Plan::Job(job)) => machine.inbox.push(*job, attempt),
        Ok(plan::Plan::Acknowledge(id)) => {
            let count = machine.tracker.lock().acknowledge(id);
            let none = Verdict::new(Outcome::OutOfRange, "no such alarm waits to be acknowledged");
            attempt.finish(if count == 0 && id.is_some() { none } else { Verdict::done() });
        }
        Ok(plan::Plan::ResetTimes(scope)) => {
            machine.tracker.lock().reset_times(scope);
            attempt.finish(Verdict::done());
        }
    }
    ticket
}

/// Logs an attempt that an output had to turn down before it made an [`Action`] of it, such as half
/// of a 32-bit value. Returns the verdict to give: a caller with no rights is told only that.
pub fn refuse(plant: &Plant, machine: &Machine, caller: Caller, what: String, verdict: Verdict) -> Verdict {
    let verdict = admit(plant, machine, &caller).err().unwrap_or(verdict);
    begin(plant, machine, caller, what).0.finish(verdict.clone());
    verdict
}

/// Whether `read_only` shuts the gate for this machine.
pub fn is_read_only(plant: &Plant, machine: &Machine) -> bool {
    plant.config().read_only || machine.spec.control.read_only
}

fn begin(plant: &Plant, machine: &Machine, caller: Caller, what: String) -> (Attempt, Ticket) {
    let logged = caller.permitted || machine.log_allowance.spend();
    let (mut attempt, ticket) = Attempt::begin(plant.events(), &machine.spec, caller, what);
    if !logged {
        attempt.hush();
        plant.health.dropped.counter("command_log").fetch_add(1, Ordering::Relaxed);
    }
    (attempt, ticket)
}

fn admit(plant: &Plant, machine: &Machine, caller: &Caller) -> Result<(), Verdict> {
    let reason = match caller.via {
        _ if is_read_only(plant, machine) => "the configuration says read_only",
        _ if caller.permitted => return Ok(()),
        Via::Modbus | Via::Ws => "this address is not in write_from",
        Via::OpcUa | Via::Http | Via::CommandLine => "this needs an operator",
    };
    Err(Verdict::new(Outcome::NotAllowed, reason))
}
