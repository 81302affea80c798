"""The ledger's tables. A change here needs a new format number, a migration and a fixture."""

FORMAT = 2
APPLICATION_ID = int.from_bytes(b"Sobl")

# Arrays are little-endian doubles, and other compound values are JSON.
FIRST_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};

-- One row each time a driver opens the campaign.
CREATE TABLE calls (
    id INTEGER PRIMARY KEY,
    started TEXT NOT NULL,
    study TEXT NOT NULL,
    plan TEXT NOT NULL,
    versions TEXT NOT NULL,
    error TEXT NOT NULL DEFAULT ''
);

-- Runs that may stand in for each other. `revision` counts the times that they were read again.
CREATE TABLE generations (
    id INTEGER PRIMARY KEY,
    salt TEXT NOT NULL,
    layout TEXT,
    revision INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE fingerprints (
    digest TEXT PRIMARY KEY,
    generation INTEGER NOT NULL REFERENCES generations,
    parts TEXT NOT NULL
);

-- The fingerprint that each level of fidelity last had.
CREATE TABLE levels (level INTEGER PRIMARY KEY, digest TEXT NOT NULL);

-- `runs_before` is the last run stored before the analysis began.
CREATE TABLE analyses (
    id INTEGER PRIMARY KEY,
    identity TEXT NOT NULL UNIQUE,
    stage TEXT NOT NULL,
    space TEXT NOT NULL,
    runs_before INTEGER NOT NULL,
    summary TEXT,
    diagnostics TEXT,
    surrogate TEXT
);

-- The analyses that the latest study asks for.
CREATE TABLE current (
    case_name TEXT NOT NULL,
    stage TEXT NOT NULL,
    analysis INTEGER NOT NULL REFERENCES analyses,
    PRIMARY KEY (case_name, stage)
);

-- `convergence` is NULL until the block has been estimated from. Negative steps hold the stored
-- runs that the analysis began with. The `facts` of an asynchronous search's block name the runs
-- that were `pending`: it was proposed from all the other runs of the blocks before it.
CREATE TABLE blocks (
    analysis INTEGER NOT NULL REFERENCES analyses,
    step INTEGER NOT NULL,
    size INTEGER NOT NULL,
    stopping TEXT NOT NULL,
    convergence TEXT,
    checksum INTEGER NOT NULL,
    facts TEXT NOT NULL,
    points BLOB NOT NULL,
    PRIMARY KEY (analysis, step)
);

-- What many runs share: the names of their inputs, or of their outputs.
CREATE TABLE shapes (id INTEGER PRIMARY KEY, data TEXT NOT NULL UNIQUE);

-- No run is ever deleted. One that is set aside names the attempt with which to go on.
CREATE TABLE runs (
    id INTEGER PRIMARY KEY,
    generation INTEGER NOT NULL REFERENCES generations,
    key BLOB NOT NULL,
    call INTEGER NOT NULL REFERENCES calls,
    analysis INTEGER NOT NULL REFERENCES analyses,
    level INTEGER NOT NULL,
    input_shape INTEGER NOT NULL REFERENCES shapes,
    inputs BLOB NOT NULL,
    output_shape INTEGER NOT NULL REFERENCES shapes,
    outputs BLOB NOT NULL,
    checksum INTEGER NOT NULL,
    status TEXT NOT NULL CHECK (status IN ('ok', 'failed')),
    error TEXT NOT NULL,
    log TEXT NOT NULL,
    duration REAL NOT NULL,
    finished REAL NOT NULL,
    attempt INTEGER NOT NULL,
    next_attempt INTEGER
);
"""

# Format 2 is format 1 and these tables, each by its name with its columns. An older ledger lacks
# them, which means the same as if they were empty.
ADDED_TABLES = {
    # A job that makes one run and outlives the driver; `Job` explains the columns. The row is
    # written before the job is submitted, so `queue_id` may be NULL for a job that exists, and is
    # deleted once nothing more is to be had from it. `runs_before` is the last run stored by then.
    "jobs": """
        name TEXT PRIMARY KEY,
        run TEXT NOT NULL,
        attempt INTEGER NOT NULL,
        model TEXT NOT NULL,
        cluster TEXT NOT NULL,
        walltime REAL,
        memory INTEGER NOT NULL,
        queue_id TEXT,
        missed REAL,
        runs_before INTEGER NOT NULL
    """,
    # A run that `run_ahead` made, until a block asks for it and it moves to `runs`. `fingerprint`
    # is that of the model that made or last read it, and `facts` hold the rest of its outcome.
    "runs_ahead": """
        generation INTEGER NOT NULL,
        key BLOB NOT NULL,
        fingerprint TEXT NOT NULL,
        level INTEGER NOT NULL,
        input_shape INTEGER NOT NULL,
        inputs BLOB NOT NULL,
        outputs BLOB NOT NULL,
        facts TEXT NOT NULL,
        checksum INTEGER NOT NULL,
        finished REAL NOT NULL,
        next_attempt INTEGER,
        PRIMARY KEY (generation, key)
    """,
    # An attempt that is no run's result; `Setback` explains the columns. `sobol retry` lifts them.
    "setbacks": """
        id INTEGER PRIMARY KEY,
        generation INTEGER NOT NULL,
        call INTEGER NOT NULL,
        run TEXT NOT NULL,
        attempt INTEGER NOT NULL,
        cause TEXT NOT NULL,
        error TEXT NOT NULL,
        host TEXT NOT NULL,
        job TEXT NOT NULL,
        duration REAL NOT NULL,
        kind TEXT NOT NULL,
        allowed REAL,
        timeout REAL,
        is_lifted INTEGER NOT NULL DEFAULT 0
    """,
    # Whether the last failure of a kind that was repeated failed again.
    "failure_kinds": """
        generation INTEGER NOT NULL,
        kind TEXT NOT NULL,
        is_models INTEGER NOT NULL,
        PRIMARY KEY (generation, kind)
    """,
    # Where the runs with a range of ids were made.
    "places": """
        last_run INTEGER PRIMARY KEY,
        first_run INTEGER NOT NULL,
        host TEXT NOT NULL,
        job TEXT NOT NULL
    """,
    # A node that failed runs which others finished. `until` is in seconds since the epoch.
    "bad_hosts": "host TEXT PRIMARY KEY, error TEXT NOT NULL, until REAL NOT NULL",
}

SCHEMA = f"{FIRST_SCHEMA} PRAGMA user_version = {FORMAT};" + "".join(
    f"CREATE TABLE {name} ({columns});" for name, columns in ADDED_TABLES.items()
)
