//! Sees to it that each rescued row has its machine or series, so that no other one is later given its id.

use rusqlite::{Connection, params};

use crate::history::file::{execute, select};
use crate::history::schema;

/// The id and the name of each machine, as the file had them while it was sound.
#[derive(Default)]
pub(in crate::history) struct Names(Vec<(i64, String)>);

impl Names {
    pub(in crate::history) fn read(db: &Connection) -> rusqlite::Result<Self> {
        select(db, "SELECT id, name FROM machines", [], |row| Ok((row.get(0)?, row.get(1)?))).map(Self)
    }
}

pub(super) fn mend(db: &Connection, names: &Names) -> rusqlite::Result<()> {
    let insert = "INSERT OR IGNORE INTO machines (id, name, first_seen, merged)";
    for (id, name) in &names.0 {
        execute(db, &format!("{insert} VALUES (?, ?, 0, 0)"), params![id, name])?;
    }
    for table in schema::tables(db)? {
        let has = |name: &str| table.columns.iter().any(|column| column.name == name && column.kind == "INTEGER");
        let name = &table.name;
        if has("machine") {
            // An id far beyond all others is damage, and not a machine.
            db.execute(&format!(r#"DELETE FROM "{name}" WHERE machine NOT BETWEEN 0 AND 1000000"#), [])?;
            let unknown = format!(r#"SELECT DISTINCT machine, 'unknown ' || machine, 0, 0 FROM "{name}""#);
            db.execute(&format!("{insert} {unknown} WHERE machine NOT IN (SELECT id FROM machines)"), [])?;
        }
        if has("series") {
            db.execute(&format!(r#"DELETE FROM "{name}" WHERE series NOT IN (SELECT id FROM series)"#), [])?;
        }
    }
    Ok(())
}
