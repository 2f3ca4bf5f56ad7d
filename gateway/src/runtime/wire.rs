//! Works one link: shares it between polling and the steps of the gate.

use std::time::Instant;

use packgate_engine::{Demand, Priority, Reply, Step, Target, Value, WriteFailure};
use packgate_mappings::Bad;
use tokio::time::{sleep_until, timeout};

use super::{Feed, Link, LinkError, Machine, WriteError};

/// Ends well only when the machine has been retired, and the gate needs the link no more.
pub(super) async fn serve(machine: &Machine, link: &mut dyn Link, feed: &mut Feed) -> Result<(), LinkError> {
    let mut poll_is_due = false;
    // Polling and ordinary writes take turns, so that neither can starve the other.
    let mut polled_last = false;
    let mut has_just_checked = false;
    loop {
        let is_checked = std::mem::take(&mut has_just_checked) || !link.checks_before_write();
        let now = Instant::now();
        let (demand, retired) = machine.inspect(|engine| (engine.demand(now), engine.is_retired()));
        if retired && demand.is_none() {
            return Ok(());
        }
        // The state that an ordinary write was checked against may be seconds old.
        let is_in_doubt = !retired && link.is_in_doubt();
        let demand = demand.filter(|demand| !is_in_doubt || demand.priority > Priority::Normal);
        let step_is_due = demand.is_some_and(|demand| demand.at <= now);
        if !demand.is_some_and(|demand| demand.keeps_wire) {
            link.release();
        }
        poll_is_due &= !retired;
        if !poll_is_due {
            tokio::select! {
                biased;
                ready = link.ready(), if !retired => {
                    ready?;
                    poll_is_due = true;
                }
                () = std::future::ready(()), if step_is_due => {}
                () = machine.wake.notified() => continue,
                Some(()) = async { sleep_until(demand?.at.into()).await; Some(()) } => continue,
            }
        }
        tokio::select! {
            biased;
            reserved = reserve(machine, link) => reserved?,
            () = no_longer_needed(machine) => return Ok(()),
        }
        let turn = gates_turn(machine, poll_is_due && !polled_last, is_in_doubt);
        if !is_checked && turn.is_some_and(|demand| demand.sends && demand.priority == Priority::Normal) {
            // The gate makes its own last check after this one, so a Stop that arrives meanwhile goes first.
            has_just_checked = link.check_before_write().await?;
            polled_last = has_just_checked;
        } else if let Some(step) = turn.and_then(|_| take_step(machine)) {
            carry_out(step, machine, link, feed).await?;
            polled_last = false;
        } else if std::mem::take(&mut poll_is_due) {
            link.poll(feed).await?;
            polled_last = true;
        }
    }
}

/// The gate's demand, if that is due and goes ahead of a poll whose turn it is.
fn gates_turn(machine: &Machine, is_polls_turn: bool, is_in_doubt: bool) -> Option<Demand> {
    let now = Instant::now();
    let demand = machine.demand(now).filter(|demand| demand.at <= now)?;
    let waits = demand.priority == Priority::Normal && (is_in_doubt || is_polls_turn && !demand.continues);
    (!waits).then_some(demand)
}

fn take_step(machine: &Machine) -> Option<Step> {
    machine.tell_with_rights(|engine, permission, now| engine.next_step(permission, now))
}

/// A long wait is told to the engine before it would take the machine for lost.
async fn reserve(machine: &Machine, link: &mut dyn Link) -> Result<(), LinkError> {
    let mut reserving = link.reserve();
    if let Ok(reserved) = timeout(machine.spec.timing.timeout / 4, &mut reserving).await {
        return reserved;
    }
    machine.tell(|engine, now| engine.set_waiting_for_wire(true, now.instant));
    let reserved = reserving.await;
    machine.tell(|engine, now| engine.set_waiting_for_wire(false, now.instant));
    reserved
}

async fn no_longer_needed(machine: &Machine) {
    while !machine.inspect(|engine| engine.is_retired() && engine.demand(Instant::now()).is_none()) {
        machine.wake.notified().await;
    }
}

async fn carry_out(step: Step, machine: &Machine, link: &mut dyn Link, feed: &mut Feed) -> Result<(), LinkError> {
    let written = |result: Result<(), WriteError>| match result.map_err(WriteError::split) {
        Ok(()) => (Reply::Written(Ok(())), None),
        Err((failure, link_error)) => (Reply::Written(Err(failure)), link_error),
    };
    let (reply, link_error) = match step {
        Step::Read(target) => match read(target, machine, link, feed).await {
            Ok(value) => (Reply::Value(value), None),
            Err(error) => (link.recover(error, feed).map(|()| Reply::Missed)?, None),
        },
        Step::ReadWord(target) => match link.read_word(target).await {
            Ok(word) => (Reply::Word(word), None),
            Err(error) => (link.recover(error, feed).map(|()| Reply::Missed)?, None),
        },
        Step::Write(target, value) => written(link.write(target, &value).await),
        Step::WriteWord(target, word) => written(link.write_word(target, word).await),
        Step::Call(method) => written(link.call(method).await),
    };
    let is_unknown = matches!(reply, Reply::Written(Err(WriteFailure::Unknown(_))));
    machine.tell(|engine, now| engine.reply(reply, now));
    match link_error {
        // One lost reply is no reason to drop the Stop that may be waiting behind it.
        Some(error) if is_unknown => link.recover(error, feed),
        Some(error) => Err(error),
        None => Ok(()),
    }
}

/// Reads a target for the gate, and publishes it too.
async fn read(
    target: Target,
    machine: &Machine,
    link: &mut dyn Link,
    feed: &mut Feed,
) -> Result<Result<Value, Bad>, LinkError> {
    let sent = Instant::now();
    let value = link.read(target).await?;
    feed.replied(sent);
    // Straight after connecting, this one value would put a machine online whose state is not known yet.
    let is_published = machine.snapshot().online && machine.spec.reads.contains(&target);
    // A machine that is only busy has lost no value, and the next poll tells whether it refuses this one.
    if is_published && value != Err(Bad::Refused) {
        feed.set(target, value.clone());
        feed.commit();
    }
    Ok(value)
}
