//! Takes the recorder from one configuration to the next: ends the rows under old names, and notes the change.

use std::sync::Arc;

use packgate_engine::{Event, Memory};

use super::Recorder;
use crate::history::store::Row;
use crate::runtime::Machines;

impl Recorder {
    /// Comes before the machines get their tracks. Takes those of `events` that belong under an old name.
    pub(super) fn reconfigure(&mut self, machines: &Machines, events: &mut Vec<Event>) {
        let Some(config) = machines.config() else { return };
        if self.config.replace(config.clone()).is_some_and(|known| Arc::ptr_eq(&known, config)) {
            return;
        }
        let mut pending = Vec::new();
        for rename in &config.renames {
            let sources = rename.sources(|name| self.memory(name)?.swapped_with);
            if !rename.is_settled(&sources, |name| self.tracks.contains_key(name) || self.memories.contains_key(name)) {
                pending.push((rename, sources));
            }
        }
        let mut inherited = Vec::new();
        for (rename, sources) in pending {
            let memories = sources.into_iter().filter_map(|name| self.release(name, events)).collect();
            inherited.push((rename.name.clone(), rename.inherit(memories)));
        }
        self.memories.extend(inherited);
        self.rows.extend(config.machines.first().map(|spec| (spec.clone(), Row::Config(config.clone()))));
    }

    /// Adds the last rows under a name, and gives up what is remembered under it.
    fn release(&mut self, name: &str, events: &mut Vec<Event>) -> Option<Memory> {
        let Some(mut track) = self.tracks.remove(name) else { return self.memories.remove(name) };
        let own: Vec<_> = events.extract_if(.., |event| track.is_source_of(event)).collect();
        own.into_iter().for_each(|event| track.take(event, &mut self.rows));
        track.end(&mut self.rows);
        Some(track.memory())
    }
}
