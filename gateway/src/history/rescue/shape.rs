//! What the records of a table look like, which tells whole ones from damaged ones, and whose a stray page is.

use rusqlite::Connection;
use rusqlite::types::Value;

use super::node::{Record, is_json};
use crate::history::file::select;
use crate::history::schema::{self, Column, Table};

/// Without their rows nobody knows whose the other rows are. Their indexes hold the names a second time.
const NAMING: [&str; 2] = ["machines", "series"];

pub(super) struct Shape {
    /// Of the table or index.
    pub name: String,
    pub table: Table,
    pub has_rowids: bool,
    /// In the order in which a record has them.
    columns: Vec<Column>,
    /// A row from before a migration lacks the columns that were added.
    fewest: usize,
}

impl Shape {
    /// Of each table, then of the indexes that can stand in for one.
    pub(super) fn all(model: &Connection) -> rusqlite::Result<Vec<Self>> {
        let first_format = schema::tables(&schema::model(1)?)?;
        let tables = schema::tables(model)?;
        let mut shapes = Vec::new();
        for table in &tables {
            let mut columns = table.columns.clone();
            if !table.has_rowids {
                columns.sort_by_key(|column| (column.key == 0, column.key));
            }
            let at_first = first_format.iter().find(|old| old.name == table.name).unwrap_or(table);
            let fewest = at_first.columns.len().min(columns.len());
            shapes.push(Self {
                name: table.name.clone(),
                table: table.clone(),
                has_rowids: table.has_rowids,
                columns,
                fewest,
            });
        }
        for table in tables.iter().filter(|table| NAMING.contains(&table.name.as_str())) {
            let sql = "SELECT name FROM pragma_index_list(?) WHERE origin = 'u'";
            for name in select(model, sql, [&table.name], |row| row.get::<_, String>(0))? {
                let places =
                    select(model, "SELECT cid FROM pragma_index_info(?)", [&name], |row| row.get::<_, u32>(0))?;
                let indexed = places.into_iter().map(|place| &table.columns[place as usize]);
                let columns: Vec<_> = indexed.chain(table.columns.iter().find(|it| it.key == 1)).cloned().collect();
                shapes.push(Self { name, table: table.clone(), has_rowids: false, fewest: columns.len(), columns });
            }
        }
        Ok(shapes)
    }

    pub(super) fn is_index(&self) -> bool {
        self.name != self.table.name
    }

    pub(super) fn has_json(&self) -> bool {
        self.columns.iter().any(|column| column.name == "json")
    }

    /// Such a column is stored as NULL.
    fn is_rowid(&self, column: &Column) -> bool {
        self.has_rowids && column.key == 1 && column.kind == "INTEGER" && self.columns.iter().all(|it| it.key < 2)
    }

    pub(super) fn fits(&self, record: &Record) -> bool {
        let fits = |(column, value): (&Column, &Value)| match (column.kind.as_str(), value) {
            _ if self.is_rowid(column) => *value == Value::Null,
            (_, Value::Null) => !column.not_null,
            ("TEXT", Value::Text(text)) => column.name != "json" || is_json(text),
            ("INTEGER", Value::Integer(_)) | ("REAL", Value::Integer(_) | Value::Real(_)) => true,
            (kind, _) => !matches!(kind, "INTEGER" | "REAL" | "TEXT"),
        };
        record.rowid.is_some() == self.has_rowids
            && (self.fewest..=self.columns.len()).contains(&record.values.len())
            && self.columns.iter().zip(&record.values).all(fits)
    }

    /// Whether the record is of something that had not yet ended.
    pub(super) fn is_open(&self, record: &Record) -> bool {
        self.columns
            .iter()
            .zip(&record.values)
            .any(|(column, value)| column.name == "end_time" && *value == Value::Null)
    }

    /// The statement that inserts a record with this many values. What an index does not hold becomes 0.
    pub(super) fn insert(&self, length: usize) -> String {
        let given = &self.columns[..length];
        let lacking = self.table.columns.iter().filter(|it| self.is_index() && it.not_null && !given.contains(it));
        let pairs = given.iter().map(|column| (column, "?")).chain(lacking.map(|column| (column, "0")));
        let (names, values): (Vec<_>, Vec<_>) = pairs.map(|(it, value)| (format!(r#""{}""#, it.name), value)).unzip();
        format!(r#"INSERT OR IGNORE INTO "{}" ({}) VALUES ({})"#, self.table.name, names.join(", "), values.join(", "))
    }

    /// The parameters of that statement.
    pub(super) fn values(&self, Record { rowid, mut values, .. }: Record) -> Vec<Value> {
        if let Some(place) = self.columns.iter().position(|column| self.is_rowid(column)) {
            values[place] = rowid.into();
        }
        values
    }
}
