//! Keeps the settings of the computer's clock in the file.

use packgate_engine::{ClockSetting, WallClock};
use rusqlite::{Connection, params};

use super::file::{execute, select};

pub(super) fn load(db: &Connection) -> rusqlite::Result<WallClock> {
    let read =
        |row: &rusqlite::Row| Ok(ClockSetting { start: row.get(0)?, offset: row.get(1)?, downtime: row.get(2)? });
    Ok(WallClock::new(select(db, "SELECT start_time, shown, downtime FROM clock ORDER BY start_time", [], read)?))
}

pub(super) fn store(db: &Connection, wall: &WallClock) -> rusqlite::Result<()> {
    execute(db, "DELETE FROM clock", [])?;
    for (ClockSetting { start, offset, downtime }, labelling) in wall.settings() {
        execute(db, "REPLACE INTO clock VALUES (?, ?, ?, ?)", params![start, offset, downtime, labelling.shift])?;
    }
    Ok(())
}
