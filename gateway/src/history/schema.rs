//! The tables that a format has, as the migrations make them.

use rusqlite::Connection;

use super::file::{self, select};

#[derive(Clone, PartialEq)]
pub(super) struct Column {
    pub name: String,
    /// `INTEGER`, `REAL` or `TEXT`; empty if it takes any value.
    pub kind: String,
    pub not_null: bool,
    /// Its place in the primary key, from 1; or else 0.
    pub key: u32,
}

#[derive(Clone)]
pub(super) struct Table {
    pub name: String,
    pub has_rowids: bool,
    pub columns: Vec<Column>,
}

/// An empty history of a format, in memory.
pub(super) fn model(version: usize) -> rusqlite::Result<Connection> {
    let db = Connection::open_in_memory()?;
    file::migrate(&db, 0, version)?;
    Ok(db)
}

pub(super) fn tables(db: &Connection) -> rusqlite::Result<Vec<Table>> {
    let sql = "SELECT own.name, NOT list.wr FROM sqlite_schema own JOIN pragma_table_list list USING (name)
               WHERE own.type = 'table' AND own.name NOT LIKE 'sqlite%' ORDER BY own.rowid";
    select(db, sql, [], |row| {
        let name: String = row.get(0)?;
        Ok(Table { has_rowids: row.get(1)?, columns: columns(db, &name)?, name })
    })
}

fn columns(db: &Connection, table: &str) -> rusqlite::Result<Vec<Column>> {
    select(db, r#"SELECT name, upper(type), "notnull", pk FROM pragma_table_info(?)"#, [table], |row| {
        Ok(Column { name: row.get(0)?, kind: row.get(1)?, not_null: row.get(2)?, key: row.get(3)? })
    })
}

/// The name and the first page of each table and index.
pub(super) fn roots(db: &Connection) -> rusqlite::Result<Vec<(String, u32)>> {
    select(db, "SELECT name, rootpage FROM sqlite_schema WHERE rootpage > 0", [], |row| Ok((row.get(0)?, row.get(1)?)))
}

impl Table {
    /// An SQL condition that holds of a row which the gateway cannot have written.
    pub(super) fn impossible(&self) -> String {
        let of_column = |Column { name, kind, .. }: &Column| match kind.as_str() {
            "TEXT" if name == "json" => Some("NOT json_valid(json)".to_owned()),
            "INTEGER" | "REAL" | "TEXT" => {
                Some(format!(r#"typeof("{name}") NOT IN ('null', '{}')"#, kind.to_lowercase()))
            }
            _ => None,
        };
        let of_row = match self.name.as_str() {
            "states" => {
                "end_time < start_time OR ws_state NOT BETWEEN 0 AND 4294967295 OR ws_mode NOT BETWEEN 0 AND 4294967295
                 OR program NOT BETWEEN 0 AND 4294967295 OR state NOT BETWEEN 0 AND 255
                 OR unit_mode NOT BETWEEN -2147483648 AND 2147483647 OR fault NOT BETWEEN -2147483648 AND 2147483647"
            }
            "counts" | "new_counts" => "end_time < start_time",
            _ => "false",
        };
        self.columns.iter().filter_map(of_column).chain([of_row.to_owned()]).collect::<Vec<_>>().join(" OR ")
    }
}
