//! Carries a machine's history over to its new name.

mod join;

use std::collections::HashMap;

use packgate_engine::{Memory, Rename};
use packgate_mappings::report::Micros;
use rusqlite::{Connection, params};

use super::file::{execute, select};
use super::store::{self, Ids};
use super::{file, memory};

/// What a rename writes to, unless it joins histories.
const RENAMED_IN: [&str; 4] = ["machines", "memories", "progress", "subjects"];

/// A rename that the file does not show yet.
struct Pending<'a> {
    rename: &'a Rename,
    /// The machines that it makes into one, and what each remembers. The one that was seen first comes first.
    parts: Vec<(i64, Option<Memory>)>,
}

fn pending<'a>(db: &Connection, renames: &'a [Rename]) -> anyhow::Result<Vec<Pending<'a>>> {
    let sql = "SELECT name, id, first_seen FROM machines";
    let known = select(db, sql, [], |row| Ok((row.get(0)?, (row.get(2)?, row.get(1)?))))?;
    let known: HashMap<String, (Micros, i64)> = known.into_iter().collect();
    // A memory that cannot be read must not hold up the rows behind the rename.
    let memory = |id| match memory::load(db, id) {
        Err(error) if !error.is::<rusqlite::Error>() => Ok(None),
        loaded => loaded,
    };
    let mut swaps = HashMap::new();
    for rename in renames.iter().filter(|rename| rename.swapped_with.is_some()) {
        if let Some(&(_, id)) = known.get(&rename.name) {
            swaps.insert(rename.name.as_str(), memory(id)?.and_then(|memory| memory.swapped_with));
        }
    }
    let mut pending = Vec::new();
    for rename in renames {
        let sources = rename.sources(|name| swaps.get(name).cloned().flatten());
        if rename.is_settled(&sources, |name| known.contains_key(name)) {
            continue;
        }
        let mut found: Vec<_> = sources.iter().filter_map(|name| known.get(*name)).collect();
        found.sort();
        let parts = found.into_iter().map(|&(_, id)| Ok((id, memory(id)?))).collect::<anyhow::Result<_>>()?;
        pending.push(Pending { rename, parts });
    }
    Ok(pending)
}

/// Makes the renames that are still to be made. `time` is later than all rows under the old names.
pub(super) fn apply(db: &Connection, ids: &mut Ids, renames: &[Rename], time: Micros) -> anyhow::Result<()> {
    let pending = pending(db, renames)?;
    // All old names are given up first, since in a swap each is taken again. No real name has a `#`.
    for (id, _) in pending.iter().flat_map(|it| &it.parts) {
        forget_sums(db, *id)?;
        execute(db, "UPDATE machines SET name = '#' || id WHERE id = ?", [id])?;
    }
    for Pending { rename, parts } in pending {
        let memory = rename.inherit(parts.iter().filter_map(|(_, memory)| memory.clone()).collect());
        if parts.len() > 1 {
            join::join(db, &parts, &memory)?;
        }
        if let Some((id, _)) = parts.first() {
            execute(db, "UPDATE machines SET name = ? WHERE id = ?", params![rename.name, id])?;
        }
        *ids = Ids::default();
        let id = ids.machine(db, &rename.name, time)?;
        forget_sums(db, id)?;
        store::memory(db, id, time, &memory)?;
    }
    Ok(())
}

/// Stored sums go by the machine's name.
fn forget_sums(db: &Connection, machine: i64) -> rusqlite::Result<usize> {
    let sql = "UPDATE subjects SET basis = '' WHERE name = (SELECT 'machine ' || name FROM machines WHERE id = ?)";
    execute(db, sql, [machine])
}

/// Makes the renames for one reader only, in temporary copies that hide the file's tables from it.
pub(super) fn preview(db: &Connection, renames: &[Rename]) -> anyhow::Result<()> {
    let pending = pending(db, renames)?;
    if pending.is_empty() {
        return Ok(());
    }
    let joins = pending.iter().any(|it| it.parts.len() > 1);
    let sql = "SELECT name, sql FROM main.sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'";
    for (table, sql) in select(db, sql, [], |row| Ok((row.get::<_, String>(0)?, row.get::<_, String>(1)?)))? {
        if joins || RENAMED_IN.contains(&table.as_str()) {
            db.execute_batch(&file::as_temporary(&sql))?;
            // Recorded tags are many, and no report reads them.
            if table != "samples" {
                db.execute_batch(&format!("INSERT INTO temp.{table} SELECT * FROM main.{table}"))?;
            }
        }
    }
    let recorded = db.query_row("SELECT recorded FROM marks", [], |row| row.get(0))?;
    apply(db, &mut Ids::default(), renames, recorded)
}
