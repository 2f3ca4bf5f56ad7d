//! Checks a machine's lists against single reads, since the layout of the list reply is only inferred.

use packgate_engine::Spec;
use packgate_protocols::TagNumber;
use packgate_protocols::description::List;
use packgate_protocols::ws::{self, Client};

use crate::runtime::Feed;

/// At most this many counters of a list, and as many other members, are read again to settle a difference.
const SECOND_LOOKS: usize = 8;

pub(super) enum ListError {
    /// A Stop needs the link, so the check has to be made again later.
    Interrupted,
    /// The list cannot be trusted, but the link is in step.
    Unusable(String),
    Link(ws::Error),
}

impl From<ws::Error> for ListError {
    fn from(error: ws::Error) -> Self {
        match error {
            ws::Error::Refused(_) => Self::Unusable(error.to_string()),
            error => Self::Link(error),
        }
    }
}

/// `known` gives the bits that each tag has just had when read singly.
pub(super) async fn check(
    client: &mut Client,
    feed: &Feed,
    list: &List,
    known: impl Fn(usize) -> Option<u32>,
) -> Result<(), ListError> {
    let spec: &Spec = feed.spec();
    let values = read(client, list, feed).await?;
    let single = |place: usize| spec.index.number(list.members[place]).and_then(&known);
    let differing = (0..values.len()).filter(|place| single(*place).is_some_and(|bits| bits != values[*place]));
    let is_counter =
        |place: &usize| spec.counters.iter().any(|(tag, _)| spec.point(*tag).number == Some(list.members[*place]));
    let (counters, others): (Vec<_>, Vec<_>) = differing.partition(is_counter);
    for place in counters.into_iter().take(SECOND_LOOKS) {
        // A running counter never stands still, but what the list gave must lie between two single reads.
        let member = list.members[place];
        let earlier = single(place).unwrap_or_default();
        let later = read_alone(client, member, feed).await?;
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
        let before = read_alone(client, member, feed).await?;
        if before == values[place] || Some(before) != single(place) {
            continue;
        }
        let listed = read(client, list, feed).await?[place];
        if listed != before && read_alone(client, member, feed).await? == before {
            return Err(ListError::Unusable(format!(
                "it gives 0x{listed:08x} for tag {member}, which reads 0x{before:08x} alone"
            )));
        }
    }
    Ok(())
}

fn make_way(feed: &Feed) -> Result<(), ListError> {
    if feed.must_yield() { Err(ListError::Interrupted) } else { Ok(()) }
}

async fn read_alone(client: &mut Client, member: TagNumber, feed: &Feed) -> Result<u32, ListError> {
    make_way(feed)?;
    Ok(client.read_value(member).await?)
}

async fn read(client: &mut Client, list: &List, feed: &Feed) -> Result<Vec<u32>, ListError> {
    make_way(feed)?;
    let values = client.read_list(list.number).await?;
    // If the reply was longer than it said, the rest of it is taken for the answer to this, and found out.
    client.noop().await.or_else(|error| if matches!(error, ws::Error::Refused(_)) { Ok(()) } else { Err(error) })?;
    if values.len() != list.members.len() {
        return Err(ListError::Unusable(format!(
            "it has {} values, and the description lists {}",
            values.len(),
            list.members.len()
        )));
    }
    Ok(values)
}
