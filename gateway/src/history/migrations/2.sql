-- Version 2. Released migrations are never edited: a change is a new file.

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
