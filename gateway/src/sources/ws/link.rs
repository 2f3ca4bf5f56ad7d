//! One link to a WS machine: which requests it makes, and what their replies mean.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use packgate_engine::{Failure, Finding, Poller, ReadKind, ReadTurn, Spec, Target, Unanswered, Value};
use packgate_mappings::Bad;
use packgate_protocols::ws::{self, Read, Reply, Status};
use packgate_protocols::{Signal, SignalType, TagNumber};
use tokio::sync::OwnedMutexGuard;

use super::WsSource;
use super::connection::{Connection, EXTRA_BYTES};
use super::lists::{ListError, Lists};
use crate::runtime::{Connecting, Feed, Link, LinkError, WriteError};
use crate::sources::common::{fingerprint, report_busy, report_left_out, withdraw_busy};

/// On a fast machine, requests follow each other for this long before writes get their turn.
const BURST: Duration = Duration::from_millis(1);
/// Tags that a machine without a description lacks are asked for again this often: its PLC may have been booting.
const ASK_AGAIN: Duration = Duration::from_mins(1);

const LONGEST_BATCH: Duration = Duration::from_millis(100);
/// Until it is known how fast the machine answers.
const FIRST_WINDOW: usize = 8;

/// The kind of the finding for a tag that is left out.
const LEFT_OUT: &str = "tag_breaks_link";

/// What this link has learnt about a tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Seen {
    Nothing,
    /// With its last bits, unless it is a string.
    Answered(Option<u32>),
    Absent,
}

/// What is remembered from one link to the next.
pub(super) struct Learnt {
    /// Its reads are the tags, and after them the lists.
    poller: Poller,
    /// The tags that the machine has given. One that is refused later is not absent: no other counter takes its place.
    given: Vec<bool>,
    /// When a list last broke the link.
    lists_failed: Option<Instant>,
}

impl Learnt {
    fn new(spec: &Spec, uses_lists: bool) -> Self {
        let tags = spec.description.points.len();
        let others = spec.reads.iter().filter(|target| !spec.state_reads.contains(target));
        let mut reads: Vec<(usize, ReadKind)> = Vec::new();
        for target in spec.state_reads.iter().chain(others) {
            reads.extend(tags_of(&[*target]).map(|tag| (tag, spec.read_kind(*target))));
        }
        let lists = if uses_lists { Lists::kinds(spec) } else { Vec::new() };
        let count = tags + lists.len();
        reads.extend((tags..).zip(lists));
        let poller = Poller::new(spec.timing, count, &reads, Instant::now());
        Self { poller, given: vec![false; tags], lists_failed: None }
    }
}

pub(super) struct WsLink {
    connection: Connection,
    spec: Arc<Spec>,
    learnt: OwnedMutexGuard<Learnt>,
    /// Each tag's number and type, packed: a description's points are too large to stay in the cache.
    wire: Vec<(TagNumber, SignalType)>,
    seen: Vec<Seen>,
    lists: Lists,
    /// Whether it has to be worked out again which reads are wanted, when this cycle ends.
    outdated: bool,
    planned: Option<Instant>,
    /// Whether every tag has been read singly once, so that lists can be compared.
    cycled: bool,
    pipeline: usize,
    /// How many requests go out at once: up to `pipeline`, but few enough that a Stop and the state do not wait long.
    window: usize,
    requests: Vec<Read>,
    replies: Vec<Reply>,
}

impl WsLink {
    pub(super) async fn open(context: &Connecting, source: &WsSource) -> Result<Self, LinkError> {
        let spec = context.machine.spec.clone();
        let habits = source.habits.lend(Default::default).await;
        let connection = Connection::open(&context.address, spec.timing, habits).await?;
        let mut learnt = source.learnt.lend(|| Learnt::new(&spec, source.lists)).await;
        learnt.poller.link_made(Instant::now());
        Ok(Self {
            connection,
            wire: spec.description.points.iter().map(|point| (number_of(point), point.data_type)).collect(),
            seen: vec![Seen::Nothing; spec.description.points.len()],
            lists: if source.lists { Lists::new(&spec, learnt.lists_failed) } else { Lists::default() },
            learnt,
            outdated: false,
            planned: None,
            cycled: false,
            pipeline: source.pipeline,
            window: source.pipeline.min(FIRST_WINDOW),
            requests: Vec::new(),
            replies: Vec::new(),
            spec,
        })
    }

    /// Works out which reads are wanted, from what has been learnt.
    fn plan(&mut self) {
        let poller = &mut self.learnt.poller;
        tags_of(&self.spec.reads).for_each(|tag| poller.set_wanted(tag, self.seen[tag] != Seen::Absent));
        // A tag that is refused alone cannot be told from a filler in a list.
        self.lists.keep_members(|tag| matches!(self.seen[tag], Seen::Answered(_)) && !poller.is_left_out(tag));
        for list in 0..self.lists.count() {
            poller.set_wanted(self.seen.len() + list, self.lists.trusted_members(list).next().is_some());
            self.lists.trusted_members(list).for_each(|tag| poller.set_wanted(tag, false));
        }
        self.planned = Some(Instant::now());
        self.outdated = false;
    }

    fn end_cycle(&mut self) {
        if self.planned.is_some_and(|planned| planned.elapsed() > ASK_AGAIN) {
            self.seen.iter_mut().filter(|seen| **seen == Seen::Absent).for_each(|seen| *seen = Seen::Nothing);
            self.outdated = true;
        }
        if self.outdated || !self.cycled {
            self.plan();
        }
        self.cycled = true;
    }

    fn list_of(&self, read: usize) -> Option<usize> {
        read.checked_sub(self.wire.len())
    }

    fn request(&self, read: usize) -> Read {
        match self.wire.get(read) {
            Some((number, data_type)) => Read::of(*number, data_type.ws_type()),
            None => Read::List(self.spec.description.lists[read - self.wire.len()].number),
        }
    }

    /// The value of a numeric tag. Only a Boolean can be sent bits that it cannot hold.
    fn value_of(&self, tag: usize, bits: u32) -> Result<Value, Bad> {
        Value::from_bits(self.wire[tag].1, bits.into()).ok_or(Bad::Implausible(bits))
    }

    async fn take_turn(&mut self, turn: ReadTurn, sent: Instant, feed: &mut Feed) -> Result<(), LinkError> {
        let mut requests = std::mem::take(&mut self.requests);
        let mut replies = std::mem::take(&mut self.replies);
        requests.clear();
        let mut limit = None;
        match turn {
            ReadTurn::Reads { limit: shorter } => {
                limit = shorter;
                requests.extend(self.learnt.poller.batch().map(|read| self.request(read)));
            }
            ReadTurn::Witness(read) if self.list_of(read).is_none() => requests.push(self.request(read)),
            ReadTurn::Witness(_) | ReadTurn::Heartbeat(_) => {}
        }
        match self.connection.read(&requests, limit, &mut replies).await {
            Ok(()) => self.take_replies(&mut replies, sent, feed),
            Err(error) => {
                if !replies.is_empty() {
                    feed.replied(sent);
                    self.learnt.poller.heard();
                }
                self.recover(error, feed)?;
            }
        }
        self.requests = requests;
        self.replies = replies;
        Ok(())
    }

    fn take_replies(&mut self, replies: &mut Vec<Reply>, sent: Instant, feed: &mut Feed) {
        feed.replied(sent);
        if !self.learnt.poller.has_replied() {
            feed.withdraw(EXTRA_BYTES);
        }
        let now = Instant::now();
        if let Some(unanswered) = self.learnt.poller.replied(now) {
            self.leave_out(unanswered, feed);
        }
        let count = self.learnt.poller.batch().len();
        let is_slow = now - sent > (self.spec.timing.state_poll / 2).min(LONGEST_BATCH);
        if count > 0 && is_slow {
            self.window = count.min(self.window).div_ceil(2);
        } else if count == self.window {
            self.window = (2 * count).min(self.pipeline);
        }
        for (place, reply) in replies.drain(..).take(count).enumerate() {
            self.take_reply(place, reply, now, feed);
        }
    }

    fn take_reply(&mut self, place: usize, reply: Reply, now: Instant, feed: &mut Feed) {
        let poller = &mut self.learnt.poller;
        let read = poller.read_at(place);
        let was_left_out = poller.is_left_out(read);
        let was_busy = poller.stays_busy(read);
        match &reply {
            Reply::Refused(Status::Overloaded) if poller.busy(place, now) => return,
            Reply::Refused(Status::Overloaded) => poller.pass_over(place),
            Reply::Value(bits) => poller.answered(place, *bits, now),
            Reply::Text(text) => poller.answered(place, fingerprint(&until_nul(text)), now),
            Reply::List(values) => poller.answered(place, fingerprint(values), now),
            _ => poller.answered(place, 0, now),
        }
        match (was_busy, poller.stays_busy(read)) {
            (true, false) => withdraw_busy(poller, feed),
            (false, true) if read < self.wire.len() => report_busy(&self.spec.point(read).name, feed),
            (false, true) => report_busy("a list", feed),
            _ => {}
        }
        match self.list_of(read) {
            Some(list) => self.take_list(list, reply, feed),
            None => feed.set(Target::Point(read), self.interpret(read, reply)),
        }
        if was_left_out {
            feed.withdraw_for(LEFT_OUT, &self.spec.point(read).name);
        }
    }

    fn leave_out(&mut self, Unanswered { read, failure }: Unanswered, feed: &mut Feed) {
        if let Some(list) = self.list_of(read) {
            self.learnt.lists_failed = Some(Instant::now());
            return self.distrust(list, "it gets no usable reply", feed);
        }
        self.learnt.poller.leave_out(read, Instant::now());
        self.mark_left_out(read, feed);
        let fix = "check its `type` in [machine.tags], or take it out of the description";
        report_left_out(LEFT_OUT, &self.spec.point(read).name, failure, fix, &self.learnt.poller, feed);
    }

    fn mark_left_out(&self, tag: usize, feed: &mut Feed) {
        feed.set(Target::Point(tag), Err(if self.may_be_absent(tag) { Bad::Absent } else { Bad::Refused }));
    }

    fn interpret(&mut self, tag: usize, reply: Reply) -> Result<Value, Bad> {
        use Status::{AccessNotAllowed, ImplausibleArgument, UnknownCommand};
        let (value, bits) = match reply {
            Reply::Value(bits) if self.wire[tag].1 != SignalType::String16 => (self.value_of(tag, bits), Some(bits)),
            Reply::Text(text) => (Ok(Value::text(until_nul(&text))), None),
            Reply::Refused(ImplausibleArgument | UnknownCommand | AccessNotAllowed) if self.may_be_absent(tag) => {
                self.seen[tag] = Seen::Absent;
                self.learnt.poller.set_wanted(tag, false);
                return Err(Bad::Absent);
            }
            _ => return Err(Bad::Refused),
        };
        self.seen[tag] = Seen::Answered(bits);
        self.learnt.given[tag] = true;
        value
    }

    /// Whether a machine that does not give this tag is taken not to have it. Without a program, it still has a mode.
    fn may_be_absent(&self, tag: usize) -> bool {
        (self.spec.discovers || self.spec.mapping.roles.program == Some(tag)) && !self.learnt.given[tag]
    }

    fn take_list(&mut self, list: usize, reply: Reply, feed: &mut Feed) {
        match reply {
            Reply::List(values) if values.len() == self.spec.description.lists[list].members.len() => {
                for (tag, bits) in self.lists.values(list, &values) {
                    feed.set(Target::Point(tag), self.value_of(tag, bits));
                }
            }
            Reply::Refused(Status::Overloaded) => {
                self.lists.trusted_members(list).for_each(|tag| feed.set(Target::Point(tag), Err(Bad::Refused)));
            }
            Reply::Refused(status) => self.distrust(list, &format!("it is refused: {status}"), feed),
            _ => self.distrust(list, "its length has changed", feed),
        }
    }

    async fn check_list(&mut self, list: usize, feed: &mut Feed) -> Result<(), LinkError> {
        let known = |tag: usize| if let Seen::Answered(bits) = self.seen[tag] { bits } else { None };
        match self.lists.check(list, &mut self.connection, feed, known).await {
            Ok(()) => self.outdated = true,
            Err(ListError::Interrupted) => {}
            Err(ListError::Unusable(reason)) => self.distrust(list, &reason, feed),
            Err(ListError::Missed { error, is_final }) => {
                if is_final {
                    self.learnt.lists_failed = Some(Instant::now());
                    self.distrust(list, &error.reason, feed);
                }
                self.recover(error, feed)?;
            }
        }
        Ok(())
    }

    fn distrust(&mut self, list: usize, reason: &str, feed: &Feed) {
        self.lists.distrust(list);
        self.plan();
        let number = self.spec.description.lists[list].number;
        let evidence = format!("list {number} cannot be used ({reason}); falling back to single reads");
        feed.report(Finding::new("list_unusable", None, evidence, "lists = false"));
    }

    fn unchecked_list(&self) -> Option<usize> {
        self.lists.unchecked().filter(|_| self.cycled && !self.is_in_doubt())
    }
}

/// PLCs that send their whole buffer end the text with a NUL.
fn until_nul(text: &str) -> &str {
    text.split('\0').next().unwrap_or_default()
}

fn number_of(point: &Signal) -> TagNumber {
    point.number.expect("a WS machine binds no signals, and whatever else adds a tag gives its number")
}

fn tags_of(targets: &[Target]) -> impl Iterator<Item = usize> {
    targets.iter().filter_map(|target| if let Target::Point(tag) = target { Some(*tag) } else { None })
}

#[async_trait]
impl Link for WsLink {
    async fn ready(&mut self) -> Result<(), LinkError> {
        loop {
            let due = self.learnt.poller.due();
            if due <= Instant::now() || self.unchecked_list().is_some() {
                return Ok(());
            }
            tokio::select! {
                biased;
                () = tokio::time::sleep_until(due.into()) => return Ok(()),
                is_usual = self.connection.ended() => if !is_usual {
                    self.learnt.poller.ask_for_sign_of_life(Instant::now());
                },
            }
        }
    }

    async fn reserve(&mut self) -> Result<(), LinkError> {
        self.connection.prepare(self.learnt.poller.has_replied()).await
    }

    fn is_in_doubt(&self) -> bool {
        self.learnt.poller.is_in_doubt()
    }

    async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError> {
        if self.planned.is_none() {
            self.plan();
            self.learnt.poller.left_out().for_each(|tag| self.mark_left_out(tag, feed));
        }
        self.connection.tell(feed, &mut self.learnt.poller);
        let began = Instant::now();
        let mut now = began;
        loop {
            let turn = self.learnt.poller.next(now, self.window.min(self.connection.room()));
            if let Some(turn) = turn {
                self.take_turn(turn, now, feed).await?;
                now = Instant::now();
            }
            if feed.end_turn(&mut self.learnt.poller, now) {
                self.end_cycle();
            }
            if turn.is_none() || now - began >= BURST || !self.connection.is_ready(now) {
                break;
            }
        }
        if let Some(list) = self.unchecked_list() {
            self.check_list(list, feed).await?;
        }
        Ok(())
    }

    async fn read(&mut self, target: Target) -> Result<Result<Value, Bad>, LinkError> {
        let Target::Point(tag) = target else { return Ok(Err(Bad::Absent)) };
        let reply = self.connection.read_one(self.request(tag)).await?;
        self.learnt.poller.heard();
        Ok(self.interpret(tag, reply))
    }

    fn recover(&mut self, error: LinkError, feed: &mut Feed) -> Result<(), LinkError> {
        self.connection.tell(feed, &mut self.learnt.poller);
        if error.failure == Failure::Connect { Err(error) } else { feed.missed(&mut self.learnt.poller, error) }
    }

    async fn write(&mut self, target: Target, value: &Value) -> Result<(), WriteError> {
        let Target::Point(tag) = target else { return Err(WriteError::NotSupported("WS has no PackTags".to_owned())) };
        let number = self.wire[tag].0;
        let value = value.to_ws().ok_or_else(|| WriteError::NotSupported(format!("{value} does not fit 32 bits")))?;
        let client = self.connection.client().map_err(WriteError::NotSent)?;
        let written = match value.bits() {
            Some(bits) => client.write_value(number, bits).await,
            None => client.write_string(number, value.as_text().unwrap_or_default()).await,
        };
        let written = written.map_err(|ws::WriteError { error, maybe_sent }| match error {
            ws::Error::Refused(status) => WriteError::Refused(format!("the machine answered {status}"), None),
            error if maybe_sent => WriteError::Unknown(error.into()),
            error => WriteError::NotSent(error.into()),
        });
        if let Err(WriteError::Unknown(error) | WriteError::NotSent(error)) = &written {
            self.connection.give_up(error);
        } else {
            self.connection.written();
            self.learnt.poller.heard();
        }
        written
    }
}
