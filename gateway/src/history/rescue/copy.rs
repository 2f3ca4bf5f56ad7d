//! Copies every record that can be read into a new file, and notes where records are missing.

use std::collections::HashMap;

use rusqlite::{Connection, params_from_iter};

use super::Extent;
use super::catalogue::Catalogue;
use super::node::{Node, Record};
use super::pages::Pages;
use super::shape::Shape;
use super::tree::{Key, Visitor, Walker, key};
use crate::history::file::{execute, select};
use crate::history::schema;

/// Sums may rest on rows that are lost, so they are worked out anew.
const CACHES: [&str; 2] = ["subjects", "summaries"];
/// A machine's memory is brought up to date from these.
const TIMELINES: [&str; 2] = ["states", "counts"];
/// How many pages are searched for strays while the start is waiting.
const QUICK_SEARCH: usize = 2000;
/// The tables of a file start on the pages up to this one.
const LAST_ROOT: u32 = 40;

/// For each table that has lost rows: the key of the row before each hole, or `None` for a hole at its start.
pub(super) type Holes = HashMap<String, Vec<Option<Key>>>;

/// `db` is an empty history of the damaged file's format.
pub(super) fn copy(pages: &Pages, db: &Connection, extent: Extent) -> rusqlite::Result<Holes> {
    let limit = if extent == Extent::Memories { QUICK_SEARCH } else { usize::MAX };
    let has_rowids = |page: &u32| Node::read(pages, *page).is_some_and(|node| node.has_rowids);
    let mut walker = Walker::new(pages);
    let mut catalogue = Catalogue::default();
    catalogue.add(&mut walker, 1);
    if catalogue.is_damaged {
        for page in walker.strays(limit).into_iter().filter(has_rowids) {
            if walker.sample(page).first().is_some_and(|record| catalogue.fits(record)) {
                catalogue.add(&mut walker, page);
            }
        }
    }

    let shapes = Shape::all(db)?;
    let usual_roots: HashMap<_, _> = schema::roots(db)?.into_iter().collect();
    let mut copiers: Vec<_> = shapes.iter().map(|shape| Copier::new(db, shape, extent)).collect();
    // The memories come first, since they say how much of the timelines is needed.
    copiers.sort_by_key(|copier| (copier.shape.is_index(), !copier.shape.has_rowids));
    for copier in &mut copiers {
        let shape = copier.shape;
        let is_own = |root: &&u32| walker.sample(**root).first().is_none_or(|record| shape.fits(record));
        let guess = || usual_roots.get(&shape.name).filter(|_| catalogue.is_damaged).filter(is_own);
        let root = catalogue.roots.get(&shape.name).or_else(guess).copied();
        copier.copy(&mut walker, root.unwrap_or(0))?;
    }

    let takes_strays = |copier: &Copier| catalogue.is_damaged || !copier.holes.is_empty();
    let strays = if copiers.iter().any(takes_strays) { walker.strays(limit) } else { Vec::new() };
    let is_needed = |page: &u32| extent == Extent::Everything || *page <= LAST_ROOT || has_rowids(page);
    for page in strays.into_iter().filter(is_needed) {
        let sample = walker.sample(page);
        let fitting = |copier: &Copier| sample.iter().filter(|record| copier.shape.fits(record)).count();
        let likely = copiers.iter_mut().filter(|copier| 2 * fitting(copier) > sample.len());
        // JSON would also pass for the text of another table.
        let owner = likely.max_by_key(|copier| (copier.shape.has_json(), takes_strays(copier)));
        if let Some(copier) = owner.filter(|copier| takes_strays(copier)) {
            copier.copy(&mut walker, page)?;
            copier.hole();
        }
    }
    let damaged = copiers.into_iter().filter(|copier| !copier.holes.is_empty());
    Ok(damaged.map(|copier| (copier.shape.name.clone(), copier.holes)).collect())
}

/// Copies one table.
struct Copier<'a> {
    db: &'a Connection,
    shape: &'a Shape,
    extent: Extent,
    /// By the number of values.
    statements: HashMap<usize, String>,
    /// When each machine's memory was stored.
    stored: HashMap<i64, i64>,
    last: Option<Key>,
    holes: Vec<Option<Key>>,
}

impl<'a> Copier<'a> {
    fn new(db: &'a Connection, shape: &'a Shape, extent: Extent) -> Self {
        Self { db, shape, extent, statements: HashMap::new(), stored: HashMap::new(), last: None, holes: Vec::new() }
    }

    fn copy(&mut self, walker: &mut Walker, root: u32) -> rusqlite::Result<()> {
        if self.extent == Extent::Memories {
            let stored =
                select(self.db, "SELECT machine, time FROM memories", [], |row| Ok((row.get(0)?, row.get(1)?)))?;
            self.stored = stored.into_iter().collect();
        }
        walker.walk(root, self.shape.has_rowids, self)
    }
}

impl Visitor for Copier<'_> {
    fn fits(&self, record: &Record) -> bool {
        self.shape.fits(record)
    }

    fn record(&mut self, record: Record) -> rusqlite::Result<()> {
        let shape = self.shape;
        if CACHES.contains(&shape.name.as_str()) {
            return Ok(());
        }
        let is_outdated = record.is_outdated;
        if is_outdated && shape.is_open(&record) {
            self.hole();
            return Ok(());
        }
        if self.statements.is_empty() && !shape.is_index() {
            // The rows that a new file starts with.
            self.db.execute(&format!(r#"DELETE FROM "{}""#, shape.name), [])?;
        }
        self.last = key(&record);
        let sql = self.statements.entry(record.values.len()).or_insert_with_key(|length| shape.insert(*length));
        execute(self.db, sql, params_from_iter(shape.values(record)))?;
        if is_outdated {
            self.hole();
        }
        Ok(())
    }

    fn hole(&mut self) {
        if self.holes.last() != Some(&self.last) {
            self.holes.push(self.last);
        }
    }

    fn wants(&self, after: Option<Key>, before: Option<Key>) -> bool {
        if self.extent == Extent::Everything || self.shape.has_rowids || self.shape.is_index() {
            return true;
        }
        let is_old = |((first, _), (last, time)): (Key, Key)| {
            first == last && self.stored.get(&last).is_none_or(|stored| time <= *stored)
        };
        TIMELINES.contains(&self.shape.name.as_str()) && !after.zip(before).is_some_and(is_old)
    }
}
