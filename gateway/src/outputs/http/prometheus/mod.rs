//! The Prometheus metrics.
//!
//! The gateway's own metrics live in a registry. The series of machines are written straight from their
//! snapshots while the client reads, so 100,000 tags cost nothing between scrapes and one chunk during one.

mod families;
mod own;
mod text;

use std::sync::Arc;

use self::families::{FAMILIES, View};
use self::own::Own;
use self::text::Series;
use crate::outputs::Context;
use crate::runtime::Plant;

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
/// A chunk ends with the first machine that takes it past this size.
const CHUNK: usize = 64 * 1024;
/// About what the view of a machine takes, with its times and the alarms that it keeps alive.
const VIEW_BYTES: usize = 4096;

pub(super) struct Exporter {
    plant: Arc<Plant>,
    own: Own,
}

impl Exporter {
    pub(super) fn start(context: &Context) -> anyhow::Result<Self> {
        Ok(Self { plant: context.plant.clone(), own: Own::start(context)? })
    }

    pub(super) fn scrape(&self) -> anyhow::Result<Scrape> {
        let views = self.plant.machines().all().iter().map(View::of).collect();
        Ok(Scrape { own: self.own.encode(&self.plant)?, views, written: 0 })
    }
}

/// The text of one scrape, in chunks.
pub(super) struct Scrape {
    own: Vec<u8>,
    views: Vec<View>,
    /// Counts through every machine of the first family, then of the second, and so on.
    written: usize,
}

impl Scrape {
    /// What it keeps in memory until its last chunk has been read.
    pub(super) fn kept_bytes(&self) -> usize {
        self.views.len() * VIEW_BYTES
    }
}

impl Iterator for Scrape {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let mut chunk = std::mem::take(&mut self.own);
        while chunk.len() < CHUNK && self.written < FAMILIES.len() * self.views.len() {
            chunk.reserve(CHUNK - chunk.len());
            let family = &FAMILIES[self.written / self.views.len()];
            let position = self.written % self.views.len();
            if position == 0 {
                text::header(&mut chunk, family.name, family.kind, family.help);
            }
            let view = &self.views[position];
            (family.write)(view, &mut Series::new(&mut chunk, family.name, &view.labels));
            self.written += 1;
        }
        (!chunk.is_empty()).then_some(chunk)
    }
}
