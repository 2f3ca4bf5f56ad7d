//! One connection to a WS machine: which requests it makes, and what their replies mean.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use packgate_engine::{Failure, Finding, ReadTurn, Schedule, Spec, Target, Value};
use packgate_mappings::Bad;
use packgate_protocols::ws::{self, Client, Read, Reply, Status};
use packgate_protocols::{Signal, SignalType, TagNumber};

use super::WsSource;
use super::lists::{self, ListError};
use super::quirks::Suspect;
use crate::runtime::{Feed, Link, LinkError, WriteError};

/// On a fast machine, requests follow each other for this long before writes get their turn.
const BURST: Duration = Duration::from_millis(1);
/// Tags that a machine without a description lacks are asked for again this often: its PLC may have been booting.
const ASK_AGAIN: Duration = Duration::from_mins(1);

/// A planned reconnect is tried for this long, or for `timeout` if that is longer.
const SHORTEST_RECONNECT: Duration = Duration::from_secs(2);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

const LONGEST_BATCH: Duration = Duration::from_millis(100);
/// Until it is known how fast the machine answers.
const FIRST_WINDOW: usize = 8;

/// What this link has learnt about a tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Seen {
    Nothing,
    /// With its last bits, unless it is a string.
    Answered(Option<u32>),
    Absent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Block {
    Tag(usize),
    /// By its place in the description.
    List(usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum ListUse {
    Unchecked,
    Trusted,
    Unused,
}

pub(super) struct WsLink {
    /// `None` between a refused string and the new connection that has to follow it.
    client: Option<Client>,
    address: String,
    spec: Arc<Spec>,
    source: WsSource,
    schedule: Schedule,
    state_blocks: Vec<Block>,
    tag_blocks: Vec<Block>,
    /// Each tag's number and type, packed: a description's points are too large to stay in the cache.
    wire: Vec<(TagNumber, SignalType)>,
    seen: Vec<Seen>,
    lists: Vec<ListUse>,
    /// The tags of each list; `None` for a member that is not to be taken from it.
    members: Vec<Vec<Option<usize>>>,
    /// Whether the blocks have to be worked out again when this cycle ends.
    outdated: bool,
    planned: Option<Instant>,
    /// Whether every tag has been read singly once, so that lists can be compared.
    cycled: bool,
    /// How many requests go out at once: up to `pipeline`, but few enough that a Stop and the state do not wait long.
    window: usize,
    requests: Vec<Read>,
    replies: Vec<Reply>,
}

impl WsLink {
    pub(super) fn new(client: Client, address: String, spec: Arc<Spec>, source: WsSource) -> Self {
        let use_lists = source.lists && !source.quirks.lock().is_given_up(Suspect::Lists);
        let lists = if use_lists { spec.description.lists.as_slice() } else { &[] };
        let mut polled = vec![false; spec.description.points.len()];
        tags_of(&spec.reads).for_each(|tag| polled[tag] = spec.point(tag).data_type != SignalType::String16);
        tags_of(&spec.state_reads).for_each(|tag| polled[tag] = false);
        let member = |number: &_| spec.index.number(*number).filter(|tag| polled[*tag]);
        Self {
            client: Some(client),
            address,
            schedule: Schedule::new(spec.timing, 0, 0, Instant::now()),
            state_blocks: Vec::new(),
            tag_blocks: Vec::new(),
            wire: spec.description.points.iter().map(|point| (number_of(point), point.data_type)).collect(),
            seen: vec![Seen::Nothing; spec.description.points.len()],
            members: lists.iter().map(|list| list.members.iter().map(member).collect()).collect(),
            lists: vec![ListUse::Unchecked; lists.len()],
            outdated: false,
            planned: None,
            cycled: false,
            window: source.pipeline.min(FIRST_WINDOW),
            requests: Vec::new(),
            replies: Vec::new(),
            spec,
            source,
        }
    }

    /// Works out the blocks from what has been learnt.
    fn plan(&mut self, feed: &mut Feed) {
        let mut wanted = vec![false; self.seen.len()];
        let mut quirks = self.source.quirks.lock();
        quirks.clear(|tag| self.seen[tag] != Seen::Nothing);
        for tag in tags_of(&self.spec.reads) {
            let given_up = quirks.is_given_up(Suspect::Tag(tag));
            if given_up {
                feed.set(
                    Target::Point(tag),
                    Err(if self.spec.discovers && !quirks.answered.contains(&tag) {
                        Bad::Absent
                    } else {
                        Bad::Refused
                    }),
                );
            }
            wanted[tag] = !given_up && self.seen[tag] != Seen::Absent;
        }
        let mut take = |tag: &usize| std::mem::take(&mut wanted[*tag]);
        self.state_blocks = tags_of(&self.spec.state_reads).filter(&mut take).map(Block::Tag).collect();
        self.tag_blocks.clear();
        for (list, members) in
            self.members.iter_mut().enumerate().filter(|(list, _)| self.lists[*list] == ListUse::Trusted)
        {
            // A tag that is refused alone cannot be told from a filler in the list.
            members.iter_mut().for_each(|member| *member = member.filter(|tag| self.seen[*tag] != Seen::Nothing));
            if members.iter().flatten().copied().filter(&mut take).count() > 0 {
                self.tag_blocks.push(Block::List(list));
            }
        }
        self.tag_blocks.extend(tags_of(&self.spec.reads).filter(&mut take).map(Block::Tag));
        self.schedule.resize(self.state_blocks.len(), self.tag_blocks.len());
        self.planned = Some(Instant::now());
        self.outdated = false;
    }

    fn end_cycle(&mut self, feed: &mut Feed) {
        if self.planned.is_some_and(|planned| planned.elapsed() > ASK_AGAIN) {
            self.seen.iter_mut().filter(|seen| **seen == Seen::Absent).for_each(|seen| *seen = Seen::Nothing);
            self.outdated = true;
        }
        if self.outdated || !self.cycled {
            self.plan(feed);
        }
        self.cycled = true;
    }

    fn request(&self, tag: usize) -> Read {
        let (number, data_type) = self.wire[tag];
        Read::of(number, data_type.ws_type())
    }

    /// The value of a numeric tag. Only a Boolean can be sent bits that it cannot hold.
    fn value_of(&self, tag: usize, bits: u32) -> Result<Value, Bad> {
        Value::from_bits(self.wire[tag].1, bits.into()).ok_or(Bad::Implausible(bits))
    }

    fn block(&self, turn: &ReadTurn, place: usize) -> Block {
        match turn {
            ReadTurn::State(blocks) => self.state_blocks[blocks.start + place],
            ReadTurn::Tags(blocks) => self.tag_blocks[blocks.start + place],
            ReadTurn::Heartbeat => unreachable!("a heartbeat has no blocks"),
        }
    }

    async fn read_blocks(
        &mut self,
        turn: &ReadTurn,
        count: usize,
        sent: Instant,
        feed: &mut Feed,
    ) -> Result<(), LinkError> {
        self.requests.clear();
        for place in 0..count {
            self.requests.push(match self.block(turn, place) {
                Block::Tag(tag) => self.request(tag),
                Block::List(list) => Read::List(self.spec.description.lists[list].number),
            });
        }
        let mut replies = std::mem::take(&mut self.replies);
        if let Err(error) = open(&mut self.client)?.read_batch(&self.requests, |_, reply| replies.push(reply)).await {
            if let (ReadTurn::Tags(_), Block::Tag(tag)) = (turn, self.block(turn, replies.len())) {
                self.blame(tag, &error, feed);
            }
            return Err(error.into());
        }
        feed.replied(sent);
        if self.source.pipeline > 1 && count == self.window {
            let slow = sent.elapsed() > (self.spec.timing.state_poll / 2).min(LONGEST_BATCH);
            self.window = if slow { count.div_ceil(2) } else { (2 * count).min(self.source.pipeline) };
        }
        for (place, reply) in replies.drain(..).enumerate() {
            match self.block(turn, place) {
                Block::Tag(tag) => feed.set(Target::Point(tag), self.interpret(tag, reply)),
                Block::List(list) => self.take_list(list, reply, feed),
            }
        }
        self.replies = replies;
        Ok(())
    }

    /// Counts a broken link against a tag that this link has not read, if the machine answers others.
    fn blame(&self, tag: usize, error: &ws::Error, feed: &Feed) {
        let mut quirks = self.source.quirks.lock();
        quirks.clear(|tag| self.seen[tag] != Seen::Nothing);
        if self.seen[tag] == Seen::Nothing
            && self.seen.iter().any(|seen| *seen != Seen::Nothing)
            && quirks.blame(Suspect::Tag(tag))
        {
            let evidence = format!("reading it breaks the link each time ({error}), so it is left out for a while");
            let fix = "check its `type` in [machine.tags], or take it out of the description";
            feed.report(Finding::new("tag_breaks_link", Some(&self.spec.point(tag).name), evidence, fix));
        }
    }

    fn interpret(&mut self, tag: usize, reply: Reply) -> Result<Value, Bad> {
        use Status::{AccessNotAllowed, ImplausibleArgument, UnknownCommand};
        let (value, bits) = match reply {
            Reply::Value(bits) if self.wire[tag].1 != SignalType::String16 => (self.value_of(tag, bits), Some(bits)),
            // PLCs that send their whole buffer end the text with a NUL.
            Reply::Text(text) => (Ok(Value::text(text.split('\0').next().unwrap_or_default())), None),
            Reply::Refused(ImplausibleArgument | UnknownCommand | AccessNotAllowed)
                if self.is_optional(tag) && !self.source.quirks.lock().answered.contains(&tag) =>
            {
                self.seen[tag] = Seen::Absent;
                self.outdated = true;
                return Err(Bad::Absent);
            }
            _ => return Err(Bad::Refused),
        };
        let before = std::mem::replace(&mut self.seen[tag], Seen::Answered(bits));
        if !matches!(before, Seen::Answered(_)) && self.is_optional(tag) {
            self.source.quirks.lock().answered.insert(tag);
        }
        value
    }

    /// Whether a machine that has never answered this tag is taken not to have it. Without a program, it still has a mode.
    fn is_optional(&self, tag: usize) -> bool {
        self.spec.discovers || self.spec.mapping.roles.program == Some(tag)
    }

    fn take_list(&mut self, list: usize, reply: Reply, feed: &mut Feed) {
        let values = match reply {
            Reply::List(values) if values.len() == self.members[list].len() => values,
            Reply::Refused(status) => return self.distrust(list, &format!("it is refused: {status}"), feed),
            _ => return self.distrust(list, "its length has changed", feed),
        };
        for (tag, bits) in self.members[list].iter().zip(values) {
            if let Some(tag) = *tag {
                feed.set(Target::Point(tag), self.value_of(tag, bits));
            }
        }
    }

    async fn check_list(&mut self, list: usize, feed: &mut Feed) -> Result<(), LinkError> {
        let known = |tag: usize| if let Seen::Answered(bits) = self.seen[tag] { bits } else { None };
        match lists::check(open(&mut self.client)?, feed, &self.spec.description.lists[list], known).await {
            Ok(()) => (self.lists[list], self.outdated) = (ListUse::Trusted, true),
            Err(ListError::Interrupted) => {}
            Err(ListError::Unusable(reason)) => self.distrust(list, &reason, feed),
            Err(ListError::Link(error)) => {
                self.source.quirks.lock().blame(Suspect::Lists);
                self.distrust(list, &error.to_string(), feed);
                return Err(error.into());
            }
        }
        Ok(())
    }

    fn distrust(&mut self, list: usize, reason: &str, feed: &Feed) {
        self.lists[list] = ListUse::Unused;
        self.outdated = true;
        let evidence = format!(
            "list {} cannot be used ({reason}); falling back to single reads",
            self.spec.description.lists[list].number
        );
        feed.report(Finding::new("list_unusable", None, evidence, "lists = false"));
    }

    fn unchecked_list(&self) -> Option<usize> {
        self.lists.iter().position(|list| self.cycled && *list == ListUse::Unchecked)
    }
}

fn open(client: &mut Option<Client>) -> Result<&mut Client, LinkError> {
    client.as_mut().ok_or_else(|| LinkError::new(Failure::Closed, "the connection was closed"))
}

/// A PLC that takes one connection only may need a moment to notice that the old one has closed. Until then it refuses
/// the new one, or takes it and hangs up; so only one that answers will do.
async fn reconnect(address: &str, timeout: Duration) -> Result<Client, LinkError> {
    let give_up = Instant::now() + timeout.max(SHORTEST_RECONNECT);
    loop {
        let attempt = async {
            let mut client =
                Client::connect(address, timeout).await.map_err(|error| LinkError::connect(address, error))?;
            match client.noop().await {
                Ok(()) | Err(ws::Error::Refused(_)) => Ok(client),
                Err(error) => Err(LinkError::from(error)),
            }
        };
        match attempt.await {
            Err(_) if Instant::now() < give_up => tokio::time::sleep(RECONNECT_PAUSE).await,
            connected => return connected,
        }
    }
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
        let due = self.schedule.due();
        if due <= Instant::now() || self.unchecked_list().is_some() {
            return Ok(());
        }
        let Some(client) = &mut self.client else { return Ok(()) };
        tokio::select! {
            biased;
            () = tokio::time::sleep_until(due.into()) => Ok(()),
            error = client.lost() => Err(error.into()),
        }
    }

    async fn reserve(&mut self) -> Result<(), LinkError> {
        if self.client.is_none() {
            self.client = Some(reconnect(&self.address, self.spec.timing.timeout).await?);
        }
        Ok(())
    }

    async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError> {
        if self.planned.is_none() {
            self.plan(feed);
        }
        let began = Instant::now();
        let mut now = began;
        while now - began < BURST
            && let Some(turn) = self.schedule.next(now, self.window)
        {
            match &turn {
                ReadTurn::Heartbeat => match open(&mut self.client)?.noop().await {
                    Ok(()) | Err(ws::Error::Refused(_)) => feed.replied(now),
                    Err(error) => return Err(error.into()),
                },
                ReadTurn::Tags(blocks) if blocks.is_empty() => {}
                ReadTurn::State(blocks) | ReadTurn::Tags(blocks) => {
                    self.read_blocks(&turn, blocks.len(), now, feed).await?
                }
            }
            now = Instant::now();
            if feed.end_turn(&mut self.schedule, &turn, now) {
                self.end_cycle(feed);
            }
        }
        if let Some(list) = self.unchecked_list() {
            self.check_list(list, feed).await?;
        }
        Ok(())
    }

    async fn read(&mut self, target: Target) -> Result<Result<Value, Bad>, LinkError> {
        let Target::Point(tag) = target else { return Ok(Err(Bad::Absent)) };
        let request = self.request(tag);
        let mut reply = Reply::Written;
        open(&mut self.client)?.read_batch(&[request], |_, got| reply = got).await?;
        Ok(self.interpret(tag, reply))
    }

    async fn write(&mut self, target: Target, value: &Value) -> Result<(), WriteError> {
        let Target::Point(tag) = target else { return Err(WriteError::NotSupported("WS has no PackTags".to_owned())) };
        let number = self.wire[tag].0;
        let value = value.to_ws().ok_or_else(|| WriteError::NotSupported(format!("{value} does not fit 32 bits")))?;
        let client = open(&mut self.client).map_err(WriteError::NotSent)?;
        let written = match value.bits() {
            Some(bits) => client.write_value(number, bits).await,
            None => client.write_string(number, value.as_text().unwrap_or_default()).await,
        };
        written.map_err(|ws::WriteError { error, maybe_sent }| match error {
            ws::Error::Refused(status) => {
                // A machine that has refused a string unread answers its text too, so the connection is out of step.
                self.client.take_if(|client| !client.is_usable());
                WriteError::Refused(format!("the machine answered {status}"), None)
            }
            error if maybe_sent => WriteError::Unknown(error.into()),
            error => WriteError::NotSent(error.into()),
        })
    }
}
