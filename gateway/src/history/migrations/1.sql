-- Version 1. Released migrations are never edited: a change is a new file.
-- Times are microseconds since 1970 (UTC). docs/history.md explains each table.

CREATE TABLE marks (
    recorded INTEGER NOT NULL, -- the last commit, and the end of every open state interval
    filed INTEGER NOT NULL,    -- when new_counts and new_samples were last emptied
    pruned INTEGER NOT NULL    -- what is older has been deleted, or is about to be
);
INSERT INTO marks VALUES (0, 0, 0);

CREATE TABLE machines (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    first_seen INTEGER NOT NULL,
    merged INTEGER NOT NULL    -- counts before this are kept by the minute
);

CREATE TABLE memories (
    machine INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    json TEXT NOT NULL
);

-- What has been counted since the machine's row in memories.
CREATE TABLE progress (
    machine INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    processed REAL,
    defective REAL,
    good REAL,
    rises TEXT NOT NULL        -- JSON: one number for each of the memory's counters, in the order of their names
);

CREATE TABLE states (
    machine INTEGER NOT NULL,
    start_time INTEGER NOT NULL,
    end_time INTEGER,
    state INTEGER NOT NULL,
    ws_state INTEGER,
    unit_mode INTEGER,
    ws_mode INTEGER,
    program INTEGER,
    blocked INTEGER NOT NULL,
    starved INTEGER NOT NULL,
    fault INTEGER,
    PRIMARY KEY (machine, start_time)
) WITHOUT ROWID;

CREATE TABLE counts (
    machine INTEGER NOT NULL,
    start_time INTEGER NOT NULL,
    end_time INTEGER NOT NULL,
    processed REAL,
    defective REAL,
    good REAL,
    design_speed REAL,
    gap INTEGER NOT NULL,
    PRIMARY KEY (machine, start_time)
) WITHOUT ROWID;

CREATE TABLE alarms (
    machine INTEGER NOT NULL,
    start_time INTEGER NOT NULL,
    severity TEXT NOT NULL,
    code INTEGER NOT NULL,
    text TEXT NOT NULL,
    end_time INTEGER,
    acknowledged INTEGER,
    PRIMARY KEY (machine, start_time, severity, code)
) WITHOUT ROWID;
CREATE INDEX open_alarms ON alarms (machine) WHERE end_time IS NULL;

CREATE TABLE orders (
    machine INTEGER NOT NULL,
    created INTEGER NOT NULL,
    id TEXT NOT NULL,
    status TEXT NOT NULL,
    product INTEGER,
    recipe TEXT,
    target INTEGER,
    start_time INTEGER,
    end_time INTEGER,
    processed REAL,
    defective REAL,
    good REAL,
    PRIMARY KEY (machine, created, id)
) WITHOUT ROWID;

CREATE TABLE commands (
    machine INTEGER NOT NULL,
    time INTEGER NOT NULL,
    via TEXT NOT NULL,
    user TEXT,
    origin TEXT NOT NULL,
    what TEXT NOT NULL,
    outcome TEXT NOT NULL,
    reason TEXT NOT NULL,
    repeats INTEGER NOT NULL,
    PRIMARY KEY (machine, time)
) WITHOUT ROWID;
CREATE INDEX open_commands ON commands (machine) WHERE outcome = 'in_progress';

CREATE TABLE series (
    id INTEGER PRIMARY KEY,
    machine INTEGER NOT NULL,
    tag TEXT NOT NULL,
    UNIQUE (machine, tag)
);

CREATE TABLE samples (
    series INTEGER NOT NULL,
    time INTEGER NOT NULL,
    value,                     -- a number or a text
    bad TEXT,                  -- why there is no value
    PRIMARY KEY (series, time)
) WITHOUT ROWID;

-- New rows are appended here, where a commit touches a few pages and not one for each machine and tag.
CREATE TABLE new_counts (
    machine INTEGER NOT NULL,
    start_time INTEGER NOT NULL,
    end_time INTEGER NOT NULL,
    processed REAL,
    defective REAL,
    good REAL,
    design_speed REAL,
    gap INTEGER NOT NULL
);
CREATE TABLE new_samples (
    series INTEGER NOT NULL,
    time INTEGER NOT NULL,
    value,
    bad TEXT
);

-- Sums for long reports. They are worked out from states and counts, and again whenever the basis changes.
CREATE TABLE subjects (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    basis TEXT NOT NULL,
    summed INTEGER NOT NULL
);
CREATE TABLE summaries (
    subject INTEGER NOT NULL,
    hours INTEGER NOT NULL,
    start_time INTEGER NOT NULL,
    json TEXT NOT NULL,
    PRIMARY KEY (subject, hours, start_time)
) WITHOUT ROWID;
