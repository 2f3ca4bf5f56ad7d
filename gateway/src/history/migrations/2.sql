-- Version 2. Released migrations are never edited: a change is a new file.
-- Times are steady time, which never steps. Adding `clock.shift` gives the clock time.
-- `progress.rises` may now be a JSON object, which also holds times.

-- A line from start_time until its next layout. The first one also holds for the time before it.
CREATE TABLE layouts (
    id INTEGER PRIMARY KEY,
    line TEXT NOT NULL,
    start_time INTEGER NOT NULL,
    buffer_delay INTEGER NOT NULL
);

-- A layout without machines is a time in which the line was not configured.
CREATE TABLE layout_machines (
    layout INTEGER NOT NULL,
    place INTEGER NOT NULL,    -- in the order of the flow, from 0
    machine INTEGER NOT NULL,
    is_lead INTEGER NOT NULL,
    PRIMARY KEY (layout, place)
) WITHOUT ROWID;

-- One row for each start of the gateway and each step of the computer's clock.
CREATE TABLE clock (
    start_time INTEGER PRIMARY KEY,
    shown INTEGER NOT NULL,    -- what the computer's clock showed, less the steady time
    downtime INTEGER,          -- at a start: the steady time since the last commit
    shift INTEGER NOT NULL     -- what is believed in place of `shown`; worked out again at each step
);
INSERT INTO clock SELECT 0, 0, 0, 0 FROM marks WHERE recorded > 0;

-- Times whose counts may be wrong.
CREATE TABLE doubts (
    machine INTEGER NOT NULL,
    end_time INTEGER NOT NULL,
    tag TEXT NOT NULL,
    kind TEXT NOT NULL,
    start_time INTEGER NOT NULL,
    items REAL NOT NULL,
    PRIMARY KEY (machine, end_time, tag, kind)
) WITHOUT ROWID;
