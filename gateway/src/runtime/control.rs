//! The way to the gate for every write and command, whichever output it comes from: who asks, and whether they may.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use packgate_engine::{Action, Caller, Outcome, Spec, Verdict};

use super::attempt::{Attempt, Ticket};
use super::{Config, Machine, Plant, device_of};

/// One request's sender.
#[derive(Clone)]
pub(crate) struct Requester {
    pub caller: Caller,
    /// When the request reached the gateway: before any login, and before earlier requests were answered.
    pub arrived: Instant,
    /// Asked at the gate, and again just before each write.
    has_rights: Arc<dyn Fn(&Config) -> bool + Send + Sync>,
    /// What it is told if it has none.
    refusal: &'static str,
}

impl Requester {
    /// A client of a protocol with logins.
    pub(crate) fn by_login(
        caller: Caller,
        arrived: Instant,
        is_operator: impl Fn(&Config) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self { caller, arrived, has_rights: Arc::new(is_operator), refusal: "this needs an operator" }
    }

    /// A client of a protocol without logins.
    pub(crate) fn by_address(
        via: &'static str,
        peer: IpAddr,
        arrived: Instant,
        is_in_write_from: impl Fn(&Config) -> bool + Send + Sync + 'static,
    ) -> Self {
        let caller = Caller { via, user: None, origin: peer.to_string() };
        Self { caller, arrived, has_rights: Arc::new(is_in_write_from), refusal: "this address is not in write_from" }
    }

    pub(crate) fn has_rights(&self, config: &Config) -> bool {
        (self.has_rights)(config)
    }

    /// Whether it may write to a machine, by the configuration that is in force.
    pub(super) fn admit(&self, config: &Config, spec: &Spec) -> Result<(), Verdict> {
        // After a reload, an accepted Stop may still be on its way to a machine that has been replaced.
        let current = successor(config, spec);
        if config.is_read_only(spec) || current.is_some_and(|current| current.control.read_only) {
            Err(Verdict::new(Outcome::NotAllowed, "the configuration says read_only"))
        } else if !self.has_rights(config) {
            Err(Verdict::new(Outcome::NotAllowed, self.refusal))
        } else {
            Ok(())
        }
    }
}

/// The machine of this name in a configuration, or else the one on the same device.
pub(super) fn successor<'a>(config: &'a Config, spec: &Spec) -> Option<&'a Arc<Spec>> {
    config.find_machine(&spec.name).or_else(|| config.machines.iter().find(|other| device_of(other) == device_of(spec)))
}

/// Checks an action, logs it, and if it passes hands it to the machine's task. Never waits.
pub(crate) fn submit(plant: &Plant, machine: &Machine, requester: Requester, action: Action) -> Ticket {
    let command = if let Action::Command(command) = action { Some(command) } else { None };
    let (attempt, ticket) = Attempt::begin(plant, &machine.spec, requester, action.describe(&machine.spec), command);
    match attempt.check_rights(&plant.config()) {
        Ok(()) => machine.submit(attempt, action),
        Err(verdict) => attempt.announce(verdict),
    }
    ticket
}

/// Logs an attempt that an output had to turn down before it made an [`Action`] of it, such as half
/// of a 32-bit value. Returns the verdict to give: a caller with no rights is told only that.
pub(crate) fn refuse(
    plant: &Plant,
    machine: &Machine,
    requester: Requester,
    what: String,
    verdict: Verdict,
) -> Verdict {
    let (attempt, _) = Attempt::begin(plant, &machine.spec, requester, what, None);
    let verdict = attempt.check_rights(&plant.config()).err().unwrap_or(verdict);
    attempt.announce(verdict.clone());
    verdict
}
