//! A machine's lists. Each is checked against single reads first, since the layout of the list reply is only inferred.

use std::time::{Duration, Instant};

use packgate_engine::{Failure, ReadKind, Spec, Target};
use packgate_protocols::description::List;
use packgate_protocols::ws::{self, Read, Reply, Status};
use packgate_protocols::{SignalType, TagNumber};

use super::connection::Connection;
use crate::runtime::{Feed, LinkError};

/// At most this many counters of a list, and as many other members, are read again to settle a difference.
const SECOND_LOOKS: usize = 8;
/// After a list has broken the link, a new link uses none for this long.
const PAUSE: Duration = Duration::from_mins(10);

pub(super) enum ListError {
    /// A Stop needs the link, or the machine is busy, so the check has to be made again later.
    Interrupted,
    /// The list cannot be trusted, but the link is in step.
    Unusable(String),
    /// A request got no usable reply. Unless that is final, the check is made again.
    Missed { error: LinkError, is_final: bool },
}

impl From<LinkError> for ListError {
    fn from(error: LinkError) -> Self {
        // A closed connection has had its second try already.
        Self::Missed { is_final: error.failure != Failure::Timeout, error }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Use {
    /// With the checks that came to no end.
    Unchecked(u8),
    Trusted,
    Unused,
}

/// By their places in the description.
#[derive(Default)]
pub(super) struct Lists {
    uses: Vec<Use>,
    /// The tags of each; `None` for a member that is not to be taken from it.
    members: Vec<Vec<Option<usize>>>,
}

impl Lists {
    /// `failed` is when a list last broke a link.
    pub(super) fn new(spec: &Spec, failed: Option<Instant>) -> Self {
        let mut is_polled = vec![false; spec.description.points.len()];
        for target in &spec.reads {
            if let Target::Point(tag) = *target {
                let goes_by_poll = !matches!(spec.read_kind(*target), ReadKind::State | ReadKind::Every(_));
                is_polled[tag] = goes_by_poll && spec.point(tag).data_type != SignalType::String16;
            }
        }
        let member = |number: &_| spec.index.number(*number).filter(|tag| is_polled[*tag]);
        let lists = &spec.description.lists;
        let at_first = if failed.is_some_and(|at| at.elapsed() < PAUSE) { Use::Unused } else { Use::Unchecked(0) };
        Self {
            uses: vec![at_first; lists.len()],
            members: lists.iter().map(|list| list.members.iter().map(member).collect()).collect(),
        }
    }

    /// A list is as pressing as the most pressing of its members.
    pub(super) fn kinds(spec: &Spec) -> Vec<ReadKind> {
        let kind =
            |tags: &Vec<Option<usize>>| tags.iter().flatten().map(|tag| spec.read_kind(Target::Point(*tag))).min();
        Self::new(spec, None).members.iter().map(|tags| kind(tags).unwrap_or(ReadKind::Other)).collect()
    }

    pub(super) fn count(&self) -> usize {
        self.uses.len()
    }

    pub(super) fn unchecked(&self) -> Option<usize> {
        self.uses.iter().position(|list| matches!(list, Use::Unchecked(_)))
    }

    pub(super) fn distrust(&mut self, list: usize) {
        self.uses[list] = Use::Unused;
    }

    /// Takes the other members out of the trusted lists.
    pub(super) fn keep_members(&mut self, keep: impl Fn(usize) -> bool) {
        let trusted = self.members.iter_mut().zip(&self.uses).filter(|(_, list)| **list == Use::Trusted);
        trusted.flat_map(|(members, _)| members).for_each(|member| *member = member.filter(|tag| keep(*tag)));
    }

    pub(super) fn trusted_members(&self, list: usize) -> impl Iterator<Item = usize> {
        self.members[list].iter().flatten().copied().filter(move |_| self.uses[list] == Use::Trusted)
    }

    /// The tags and bits of a reply.
    pub(super) fn values(&self, list: usize, reply: &[u32]) -> impl Iterator<Item = (usize, u32)> {
        self.members[list].iter().zip(reply).filter_map(|(tag, bits)| Some(((*tag)?, *bits)))
    }

    /// Trusts the list if it passes. `known` gives the bits that each tag has just had when read singly.
    pub(super) async fn check(
        &mut self,
        list: usize,
        connection: &mut Connection,
        feed: &Feed,
        known: impl Fn(usize) -> Option<u32>,
    ) -> Result<(), ListError> {
        let Use::Unchecked(tries) = self.uses[list] else { return Ok(()) };
        let spec = feed.spec();
        let is_last_try = tries >= spec.timing.retries;
        let mut check = Check { connection, feed, list: &spec.description.lists[list], is_last_try };
        let checked = check.run(known).await;
        self.uses[list] = match checked {
            Ok(()) => Use::Trusted,
            Err(_) => Use::Unchecked(tries.saturating_add(u8::from(!feed.must_yield()))),
        };
        checked.map_err(|failure| match failure {
            ListError::Missed { error, is_final } => ListError::Missed { error, is_final: is_final || is_last_try },
            failure => failure,
        })
    }
}

struct Check<'a> {
    connection: &'a mut Connection,
    feed: &'a Feed,
    list: &'a List,
    is_last_try: bool,
}

impl Check<'_> {
    async fn run(&mut self, known: impl Fn(usize) -> Option<u32>) -> Result<(), ListError> {
        let spec: &Spec = self.feed.spec();
        let list = self.list;
        let values = self.read_list().await?;
        let single = |place: usize| spec.index.number(list.members[place]).and_then(&known);
        let differing = (0..values.len()).filter(|place| single(*place).is_some_and(|bits| bits != values[*place]));
        let is_counter =
            |place: &usize| spec.counters.iter().any(|(tag, _)| spec.point(*tag).number == Some(list.members[*place]));
        let (counters, others): (Vec<_>, Vec<_>) = differing.partition(is_counter);
        for place in counters.into_iter().take(SECOND_LOOKS) {
            // A running counter never stands still, but what the list gave must lie between two single reads.
            let member = list.members[place];
            let earlier = single(place).unwrap_or_default();
            let later = self.read_alone(member).await?;
            if earlier <= later && !(earlier..=later).contains(&values[place]) {
                return Err(ListError::Unusable(format!(
                    "it gives {} for the counter {member}, which reads {later} alone",
                    values[place]
                )));
            }
        }
        for place in others.into_iter().take(SECOND_LOOKS) {
            // A difference proves something only if the value is standing still.
            let member = list.members[place];
            let before = self.read_alone(member).await?;
            if before == values[place] || Some(before) != single(place) {
                continue;
            }
            let listed = self.read_list().await?[place];
            if listed != before && self.read_alone(member).await? == before {
                return Err(ListError::Unusable(format!(
                    "it gives 0x{listed:08x} for tag {member}, which reads 0x{before:08x} alone"
                )));
            }
        }
        Ok(())
    }

    async fn read(&mut self, read: Read) -> Result<Reply, ListError> {
        if self.feed.must_yield() {
            return Err(ListError::Interrupted);
        }
        match self.connection.read_one(read).await? {
            Reply::Refused(Status::Overloaded) if !self.is_last_try => Err(ListError::Interrupted),
            Reply::Refused(status) => Err(ListError::Unusable(ws::Error::Refused(status).to_string())),
            reply => Ok(reply),
        }
    }

    async fn read_alone(&mut self, member: TagNumber) -> Result<u32, ListError> {
        match self.read(Read::Value(member)).await? {
            Reply::Value(bits) => Ok(bits),
            other => unreachable!("{other:?} decoded for a value"),
        }
    }

    async fn read_list(&mut self) -> Result<Vec<u32>, ListError> {
        let Reply::List(values) = self.read(Read::List(self.list.number)).await? else {
            unreachable!("another reply decoded for a list")
        };
        // If the reply was longer than it said, the rest of it is taken for the answer to this, and found out.
        self.connection.noop_in_step().await?;
        let listed = self.list.members.len();
        if values.len() != listed {
            return Err(ListError::Unusable(format!(
                "it has {} values, and the description lists {listed}",
                values.len()
            )));
        }
        Ok(values)
    }
}
