-- A history as format 1 holds it. Every later release has to open it, so it never changes.
PRAGMA application_id = 1280333650;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE earlier_gains (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, loop TEXT NOT NULL,
        kp REAL NOT NULL, ti REAL, td REAL NOT NULL, b REAL NOT NULL, c REAL NOT NULL
    );
INSERT INTO "earlier_gains" VALUES(1,4000000000.0,'oven',2.0,40.0,0.0,0.5,0.0);
CREATE TABLE events (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, source TEXT NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL
    );
INSERT INTO "events" VALUES(1,4000000000.0,'oven','trip','tripped');
CREATE TABLE loops (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE,
        setpoint REAL, configured_setpoint REAL, mode TEXT, trip_cause TEXT, trip_text TEXT
    );
INSERT INTO "loops" VALUES(1,'oven',170.0,180.0,'manual','pv-limit','too hot');
CREATE TABLE samples (
        loop INTEGER NOT NULL REFERENCES loops, time REAL NOT NULL, pv REAL, setpoint REAL, output REAL,
        PRIMARY KEY (loop, time)
    ) WITHOUT ROWID;
INSERT INTO "samples" VALUES(1,4000000000.0,251.0,170.0,0.0);
CREATE TABLE tunes (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, loop TEXT NOT NULL, duration REAL NOT NULL, failure TEXT,
        record BLOB NOT NULL
    );
INSERT INTO "tunes" VALUES(1,4000000000.0,'oven',1.0,'aborted',X'789C2D8C410A80201405AF227F2DA1A09BAE1211890A82A5D4B74D74F77CD1F20D33EF26CF340A355829A834AE0D73324A0AABE6CEEA85AD01B4D1202EC472844EC1FE66C9694B7C4285A8BEF40C5C4BDA71A82DDCB8A6DCBE9456570E0E9E9E17D0C82468');
CREATE INDEX events_by_source ON events (source, id);
COMMIT;
