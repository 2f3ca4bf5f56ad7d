//! Walks the pages of a table past any damage, and finds the pages that damage has cut off from their table.

use std::collections::HashSet;

use rusqlite::types::Value;

use super::node::{Entry, Node, Record};
use super::pages::{Pages, number};

/// Deeper than any real tree.
const DEEPEST: usize = 20;

/// The first two values of a record: whose it is, and its time.
pub(super) type Key = (i64, i64);

pub(super) fn key(record: &Record) -> Option<Key> {
    match record.values[..] {
        [Value::Integer(owner), Value::Integer(time), ..] => Some((owner, time)),
        _ => None,
    }
}

/// Takes the records of a tree in their order.
pub(super) trait Visitor {
    fn fits(&self, record: &Record) -> bool;
    fn record(&mut self, record: Record) -> rusqlite::Result<()>;
    /// Records may be missing here.
    fn hole(&mut self);
    /// Whether the records between two keys are wanted.
    fn wants(&self, _after: Option<Key>, _before: Option<Key>) -> bool {
        true
    }
}

pub(super) struct Walker<'a> {
    pages: &'a Pages<'a>,
    visited: HashSet<u32>,
}

impl<'a> Walker<'a> {
    pub(super) fn new(pages: &'a Pages) -> Self {
        Self { pages, visited: HashSet::new() }
    }

    pub(super) fn walk(&mut self, root: u32, has_rowids: bool, visitor: &mut impl Visitor) -> rusqlite::Result<()> {
        self.descend(root, has_rowids, [None; 2], 0, visitor)
    }

    fn descend(
        &mut self,
        page: u32,
        has_rowids: bool,
        [mut after, before]: [Option<Key>; 2],
        depth: usize,
        visitor: &mut impl Visitor,
    ) -> rusqlite::Result<()> {
        let node = Node::read(self.pages, page).filter(|node| node.has_rowids == has_rowids && depth < DEEPEST);
        let Some(node) = node.filter(|_| !self.visited.contains(&page)) else {
            visitor.hole();
            return Ok(());
        };
        let entries = node.entries(self.pages, |record| visitor.fits(record));
        // With no record that fits, it may be another table's page.
        if entries.is_empty() || entries.iter().any(|entry| !matches!(entry, Entry::Damaged)) {
            self.visited.insert(page);
        }
        let mut entries = entries.into_iter().peekable();
        while let Some(entry) = entries.next() {
            match entry {
                Entry::Child(child) => {
                    let next = if let Some(Entry::Record(record)) = entries.peek() { key(record) } else { before };
                    if visitor.wants(after, next) {
                        self.descend(child, has_rowids, [after, next], depth + 1, visitor)?;
                    } else {
                        self.visited.insert(child);
                    }
                }
                Entry::Record(record) => {
                    after = key(&record);
                    visitor.record(record)?;
                }
                Entry::Damaged => visitor.hole(),
            }
        }
        Ok(())
    }

    /// Among the first `limit` pages, the tops of the trees that no walk has reached.
    pub(super) fn strays(&self, limit: usize) -> Vec<u32> {
        let unvisited = self.pages.numbers().take(limit).filter(|page| !self.visited.contains(page));
        // Free pages still hold the rows that were deleted from them. The header that points to their list may be
        // damaged, so its pages are known by their looks.
        let last = self.pages.numbers().last().unwrap_or(0);
        let free: HashSet<_> = unvisited.clone().filter_map(|page| self.free_list(page, last)).flatten().collect();
        let mut tops = Vec::new();
        let mut children = HashSet::new();
        for page in unvisited.filter(|page| !free.contains(page)) {
            if let Some(node) = Node::read(self.pages, page) {
                tops.push(page);
                children.extend(node.children());
            }
        }
        tops.retain(|page| !children.contains(page));
        tops
    }

    /// What a page lists, if it is part of the list of free pages.
    fn free_list(&self, page: u32, last: u32) -> Option<Vec<u32>> {
        let bytes = self.pages.get(page)?;
        let count = number(&bytes, 4) as usize;
        // The file may have been cut short, so the list may name pages beyond its end.
        let is_list = number(&bytes, 0) <= last.max(0x00ff_ffff) && count <= self.pages.size / 4 - 2;
        is_list.then(|| (0..count).map(|index| number(&bytes, 8 + 4 * index)).collect())
    }

    /// Some records from the top of a tree, to tell whose it is.
    pub(super) fn sample(&self, mut page: u32) -> Vec<Record> {
        for _ in 0..DEEPEST {
            let Some(node) = Node::read(self.pages, page) else { break };
            if node.is_leaf || !node.has_rowids {
                let record = |entry| if let Entry::Record(record) = entry { Some(record) } else { None };
                return node.entries(self.pages, |_| true).into_iter().filter_map(record).collect();
            }
            page = node.children().into_iter().find(|child| Node::read(self.pages, *child).is_some()).unwrap_or(0);
        }
        Vec::new()
    }
}
