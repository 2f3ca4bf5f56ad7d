//! Reads and writes a machine that speaks WS.

mod lessons;
mod link;
mod lists;

use std::sync::Arc;

use async_trait::async_trait;
use packgate_protocols::ws::{self, Client};
use parking_lot::Mutex;

use self::lessons::Lessons;
use super::{Commands, Context, Link, LinkError, Prepared, Source, Target};
use crate::config::{MachineSection, Points, Problem};
use crate::machine::{Failure, Spec};

const MAX_PIPELINE: usize = 1024;

#[derive(Clone)]
struct WsSource {
    pipeline: usize,
    lists: bool,
    lessons: Arc<Mutex<Lessons>>,
}

pub fn prepare(
    section: &MachineSection,
    points: &Points,
    described: bool,
    warnings: &mut Vec<Problem>,
) -> Result<Prepared, Problem> {
    let (pipeline, lists) = (section.pipeline.unwrap_or(1), section.lists.unwrap_or(false));
    if !(1..=MAX_PIPELINE).contains(&pipeline) {
        return Err(Problem::at(&["pipeline"], format!("`pipeline` is from 1 to {MAX_PIPELINE}")));
    }
    if lists && points.description.lists.is_empty() {
        warnings.push(Problem::at(&["lists"], "the description has no lists, so tags are read singly"));
    }
    Ok(Prepared {
        source: Box::new(WsSource { pipeline, lists, lessons: Arc::default() }),
        reads: (0..points.all().len()).map(Target::Point).collect(),
        commands: Commands::default(),
        narrow: Vec::new(),
        discovers: !described,
    })
}

#[async_trait]
impl Source for WsSource {
    async fn connect(&self, spec: &Arc<Spec>, context: &Context) -> Result<Box<dyn Link>, LinkError> {
        let client = Client::connect(&context.address, spec.timing.timeout).await;
        let client = client.map_err(|error| LinkError::connect(&context.address, error))?;
        Ok(Box::new(link::WsLink::new(client, spec.clone(), self.clone())))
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
