//! Reads and writes a machine that speaks WS.

mod connection;
mod link;
mod lists;
pub(crate) mod survey;

use std::sync::Arc;

use async_trait::async_trait;
use packgate_engine::{Addressing, Failure, Place, Protocol, Spec, Target, Value};
use packgate_protocols::ws;
use serde::Deserialize;

use self::connection::Habits;
use self::link::{Learnt, WsLink};
use super::common::Kept;
use crate::diagnostics::correction;
use crate::runtime::{
    Advice, Commands, Connecting, Link, LinkError, Preparation, Prepared, Source, SourceKind, WrongProtocol,
};
use crate::settings::{Problem, Section, host_and_port, keys_of};

pub(crate) const KIND: SourceKind = SourceKind {
    protocol: Protocol { name: "ws", sends_data_points: true },
    keys: keys_of::<Settings>,
    address: host_and_port,
    takes_one_connection: true,
    prepare,
};

const ADVICE: Advice = Advice {
    refused_tags: "check that `description` is this machine's; `packgate scan` shows which tags it has",
    wrong_type: Some(|tag, data_type| correction([tag], &format!("type = \"{data_type}\""))),
    wrong_protocol: Some(WrongProtocol {
        kind: "not_ws",
        name: "WS",
        fix: "address = \"<host>:<the WS port, usually 50000 or 5000>\"",
    }),
};

const MAX_PIPELINE: usize = 1024;

/// Its keys of a `[[machine]]`.
#[derive(Deserialize)]
struct Settings {
    pipeline: Option<usize>,
    #[serde(default)]
    lists: bool,
}

struct WsSource {
    pipeline: usize,
    lists: bool,
    learnt: Kept<Learnt>,
    habits: Kept<Habits>,
}

fn prepare(keys: Section, machine: Preparation) -> Result<Prepared, Problem> {
    let Settings { pipeline, lists } = keys.finish()?;
    let pipeline = pipeline.unwrap_or(1);
    if !(1..=MAX_PIPELINE).contains(&pipeline) {
        return Err(Problem::at(&["pipeline"], format!("`pipeline` is from 1 to {MAX_PIPELINE}")));
    }
    if lists && machine.points.description.lists.is_empty() {
        machine.warnings.push(Problem::at(&["lists"], "the description has no lists, so tags are read singly"));
    }
    for (name, settings) in machine.tags {
        if let Some(data_type) = settings.r#type.filter(|data_type| data_type.is_64_bit()) {
            let message = format!("{name}: a WS value has 32 bits, so {data_type} is not for a WS machine");
            return Err(Problem::at(&["tags", name], message));
        }
    }
    Ok(Prepared {
        source: Arc::new(WsSource { pipeline, lists, learnt: Kept::default(), habits: Kept::default() }),
        reads: (0..machine.points.all().len()).map(Target::Point).collect(),
        commands: Commands::default(),
        narrow: Vec::new(),
        discovers: !machine.is_described,
    })
}

#[async_trait]
impl Source for WsSource {
    async fn connect(&self, context: &Connecting) -> Result<Box<dyn Link>, LinkError> {
        Ok(Box::new(WsLink::open(context, self).await?))
    }

    fn hears_late_replies(&self) -> bool {
        true
    }

    fn advice(&self) -> &'static Advice {
        &ADVICE
    }
}

impl Addressing for WsSource {
    fn place(&self, spec: &Spec, target: Target) -> Option<Place> {
        let Target::Point(tag) = target else { return None };
        Some(Place::whole(format!("tag {}", spec.point(tag).number?)))
    }

    fn fit(&self, _: Target, value: Value) -> Result<Value, String> {
        match value.as_text().and_then(ws::command_in_text) {
            Some(unit) => Err(format!("a machine could take the text's character U+{unit:04X} for a command")),
            None => Ok(value),
        }
    }
}

impl From<ws::Error> for LinkError {
    fn from(error: ws::Error) -> Self {
        let failure = match error {
            ws::Error::Timeout(_) => Failure::Timeout,
            ws::Error::Garbage(_) => Failure::Garbage,
            ws::Error::Refused(_) | ws::Error::TextTooLong => Failure::Refused,
            ws::Error::Closed | ws::Error::Io(_) | ws::Error::Poisoned => Failure::Closed,
        };
        Self::new(failure, error)
    }
}
