//! Sends the Reads, and takes in their replies and failures.

use std::time::Instant;

use opcua::types::{DataValue, StatusCode, Variant};
use packgate_engine::Failure;

use super::Reader;
use crate::runtime::LinkError;
use crate::sources::opcua::fault::{Fault, busy_pause};
use crate::sources::opcua::findings;
use crate::sources::opcua::limits::Service;
use crate::sources::opcua::namespaces::Namespaces;
use crate::sources::opcua::nodes::{Monitoring, NAMESPACE_ARRAY, SERVER_STATE};
use crate::sources::opcua::polling::{Class, Plan, Request, Verdict};
use crate::sources::opcua::short_links::Trial;

/// A state that takes several Reads is read again until it stays the same, but at most this often.
const STATE_CHECKS: u8 = 2;
/// After this many lost or busy replies on one link, the user is told.
const NOTABLE_RETRIES: u32 = 3;
/// What stands for the value of a node that cannot be read.
const UNREADABLE: StatusCode = StatusCode::BadNoCommunication;

impl Reader {
    /// Reads one node for the gate, and polls it from then on. The machine may undo a write between two samples, and
    /// then no notification would correct its value.
    pub(in crate::sources::opcua) async fn read_now(&mut self, position: usize) -> Result<(), LinkError> {
        let timing = self.connection.timing;
        let node = &self.nodes.all[position];
        if self.is_excluded(node) {
            return Ok(());
        }
        let id = node.id.clone();
        if node.monitoring != Monitoring::No && node.class != Class::State {
            self.polling.add(position, Plan { class: node.class, period: node.period }, Instant::now());
            self.nodes.all[position].monitoring = Monitoring::No;
            self.audit.forget(position);
        }
        let read = match self.connection.read(vec![id.into()], timing.timeout).await {
            Ok(mut values) => values.remove(0),
            Err(Fault::Busy(status) | Fault::Refused(status) | Fault::TooLarge(status)) => bad_value(status),
            Err(fault) => return Err(fault.into()),
        };
        self.state_has_changed |= self.nodes.all[position].store(read);
        Ok(())
    }

    /// Whether the server shows now that its namespaces are unchanged. The link ends if they have changed.
    pub(in crate::sources::opcua) async fn confirm_namespaces(&mut self) -> Result<bool, LinkError> {
        let timeout = self.connection.timing.timeout;
        let id = self.nodes.all[NAMESPACE_ARRAY].id.clone();
        let fault = match self.connection.read(vec![id.into()], timeout).await.map(|mut values| values.remove(0)) {
            Ok(read) if !read.status().is_good() => Fault::of(read.status()),
            Ok(read) if read.value.as_ref().is_none_or(|array| Namespaces::of(array).is_empty()) => {
                Fault::Garbage("their list is empty".to_owned())
            }
            Ok(read) => return self.check_server(NAMESPACE_ARRAY, &read).map(|()| true),
            Err(fault @ Fault::Ended(_)) => return Err(fault.into()),
            Err(fault) => fault,
        };
        if !matches!(fault, Fault::Silent(_) | Fault::Busy(_)) {
            self.connection.report(findings::namespaces_unread(&fault));
            self.has_unread_namespaces = true;
        }
        self.in_doubt_until = Instant::now() + busy_pause(timeout, 1);
        Ok(false)
    }

    /// Sends the Read that is due, if there is one. Returns whether values came.
    pub(super) async fn read_next(&mut self) -> Result<bool, LinkError> {
        let sent = Instant::now();
        let Some(request) = self.polling.next(self.connection.limit(Service::Read), sent) else { return Ok(false) };
        let ids = request.nodes.iter().map(|node| self.nodes.all[*node].id.clone().into()).collect();
        match self.connection.read(ids, self.connection.timing.timeout).await {
            Ok(values) => self.answered(&request, values, sent).map(|()| true),
            Err(fault) => self.failed(&request, fault).map(|()| false),
        }
    }

    fn answered(&mut self, request: &Request, values: Vec<DataValue>, sent: Instant) -> Result<(), LinkError> {
        let now = Instant::now();
        if let Some(fault) = self.newly_busy(request, &values).filter(|_| !request.is_last_try) {
            self.polling.partly_busy(request, now);
            self.count_retry(fault);
            return Ok(());
        }
        if let Some(fault) = self.last_fault.take().filter(|_| self.retries >= NOTABLE_RETRIES) {
            self.connection.report(findings::reads_repeated(&fault, &self.connection.timing));
        }
        let mut missed = Vec::new();
        for (&position, value) in request.nodes.iter().zip(values) {
            self.check_server(position, &value)?;
            if self.failing.remove(&position) {
                self.connection.machine.withdraw_for(findings::NODE_FAILS, &self.nodes.name(position));
            }
            let node = &self.nodes.all[position];
            let patience = node.period.unwrap_or_default() * 2 + self.longest_silence();
            if node.monitoring == Monitoring::Working && self.audit.is_missed(position, &value, sent, patience) {
                missed.push(position);
            }
            self.store(position, value);
        }
        let progress = self.polling.answered(request, sent, now);
        if let Some(count) = progress.too_many {
            let fault = Fault::Garbage("it answers them only one by one".to_owned());
            self.connection.halve_limit(Service::Read, count, &fault);
        }
        match (request.class, progress.round) {
            (Class::Server, _) => self.news.sign_of_life = true,
            (Class::State, Some(requests)) => self.state_round_ended(request.nodes[0], requests, now),
            _ => {}
        }
        if let Some(&first) = missed.first() {
            self.connection.report(findings::missed_changes(&self.nodes.name(first)));
            self.poll_instead(&missed);
        }
        Ok(())
    }

    /// Why a node is busy that was not at its last Read.
    fn newly_busy(&self, request: &Request, values: &[DataValue]) -> Option<Fault> {
        let busy = |value: &DataValue| Some(Fault::of(value.status())).filter(|fault| matches!(fault, Fault::Busy(_)));
        let was_busy = |node: usize| self.nodes.all[node].value.as_ref().and_then(busy).is_some();
        request.nodes.iter().zip(values).find_map(|(node, value)| busy(value).filter(|_| !was_busy(*node)))
    }

    fn count_retry(&mut self, fault: Fault) {
        self.retries = self.retries.saturating_add(1);
        self.last_fault = Some(fault);
    }

    fn check_server(&mut self, position: usize, read: &DataValue) -> Result<(), LinkError> {
        let reason = match (position, &read.value) {
            (SERVER_STATE, Some(Variant::Int32(state @ 1..))) => {
                format!("the server is not running, but in state {state}")
            }
            (NAMESPACE_ARRAY, Some(array)) if self.nodes.found.is_outdated_by(&Namespaces::of(array)) => {
                "the server's namespaces have changed".to_owned()
            }
            (NAMESPACE_ARRAY, Some(array)) if read.status().is_good() && !Namespaces::of(array).is_empty() => {
                if std::mem::take(&mut self.has_unread_namespaces) {
                    self.connection.machine.withdraw(findings::NAMESPACES_UNREAD);
                }
                return Ok(());
            }
            _ => return Ok(()),
        };
        self.trial.iter_mut().for_each(Trial::acquit);
        Err(LinkError::new(Failure::Closed, reason))
    }

    fn store(&mut self, position: usize, value: DataValue) {
        let node = &mut self.nodes.all[position];
        if node.class == Class::State {
            self.state_has_changed |= node.store(value);
        } else if node.monitoring != Monitoring::Working {
            node.store(value);
            self.news.nodes.insert(position);
        }
    }

    pub(super) fn set_unreadable(&mut self, position: usize) {
        self.audit.forget(position);
        self.store(position, bad_value(UNREADABLE));
    }

    pub(super) fn report_node(&mut self, position: usize, fault: &Fault) {
        self.failing.insert(position);
        self.connection.report(findings::node_fails(&self.nodes.name(position), &self.nodes.all[position].id, fault));
    }

    fn state_round_ended(&mut self, node: usize, requests: usize, now: Instant) {
        let may_be_torn = std::mem::take(&mut self.state_has_changed) && requests > 1;
        if may_be_torn && self.state_checks < STATE_CHECKS {
            self.state_checks += 1;
            self.polling.prompt(node, now);
        } else {
            self.state_checks = 0;
            self.news.state = true;
        }
    }

    fn failed(&mut self, request: &Request, fault: Fault) -> Result<(), LinkError> {
        match fault {
            Fault::Ended(_) => {
                self.note_drop(request);
                return Err(fault.into());
            }
            Fault::TooLarge(_) if request.nodes.len() > 1 => {
                self.connection.halve_limit(Service::Read, request.nodes.len(), &fault);
                return Ok(());
            }
            _ => {}
        }
        match self.polling.failed(request, &fault, Instant::now()) {
            Verdict::ServerLost => return Err(fault.into()),
            Verdict::AskAgain if matches!(fault, Fault::Silent(_) | Fault::Busy(_)) && !request.is_last_try => {
                self.count_retry(fault);
            }
            Verdict::AskAgain => {}
            Verdict::NodeFails { is_certain } => {
                self.set_unreadable(request.nodes[0]);
                if is_certain {
                    self.report_node(request.nodes[0], &fault);
                }
            }
        }
        Ok(())
    }

    /// Leaves a note for the next link, if this one has ended at a Read that had never worked.
    fn note_drop(&mut self, request: &Request) {
        // The namespaces were read while connecting.
        let is_unread = |node: &usize| *node != NAMESPACE_ARRAY && self.nodes.all[*node].value.is_none();
        let has_new_node = request.nodes.iter().any(is_unread);
        let is_new = has_new_node || request.nodes.len() > self.polling.largest_reply;
        if is_new && request.class != Class::Server && self.connection.session.channel.has_ended().is_some() {
            let ids = request.nodes.iter().map(|node| self.nodes.all[*node].id.clone()).collect();
            self.drops.note(ids, self.connection.limit(Service::Read));
            *self.next_drops.lock() = std::mem::take(&mut self.drops);
        }
    }
}

fn bad_value(status: StatusCode) -> DataValue {
    DataValue { status: Some(status), ..DataValue::null() }
}
