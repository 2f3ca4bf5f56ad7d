//! What a damaged file still says about where its tables are.

use std::collections::HashMap;

use rusqlite::types::Value;

use super::node::Record;
use super::pages::Pages;
use super::tree::{Visitor, Walker};

#[derive(Default)]
pub(in crate::history) struct Catalogue {
    /// The first page of each table and index, by its name.
    pub roots: HashMap<String, u32>,
    pub is_damaged: bool,
}

impl Catalogue {
    pub(in crate::history) fn read(pages: &Pages) -> Self {
        let mut catalogue = Self::default();
        catalogue.add(&mut Walker::new(pages), 1);
        catalogue
    }

    /// Takes in the tree that starts at a page.
    pub(super) fn add(&mut self, walker: &mut Walker, page: u32) {
        self.is_damaged |= walker.walk(page, true, self).is_err();
    }
}

impl Visitor for Catalogue {
    fn fits(&self, record: &Record) -> bool {
        matches!(record.values[..], [Value::Text(_), Value::Text(_), Value::Text(_), Value::Integer(_), _])
    }

    fn record(&mut self, record: Record) -> rusqlite::Result<()> {
        if let [_, Value::Text(name), _, Value::Integer(root), _] = &record.values[..] {
            self.roots.insert(name.clone(), u32::try_from(*root).unwrap_or(0));
        }
        Ok(())
    }

    fn hole(&mut self) {
        self.is_damaged = true;
    }
}
