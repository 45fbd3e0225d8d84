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
INSERT INTO "tunes" VALUES(1,4000000000.0,'oven',1.0,'aborted',X'789C2D8C410A80201444AF227F1DA1909BAE1211460A1F2CC5BE6DA2BBE744CB79BC37376D42A3D2BDED14A52AB9624E83EE94D57363F9C23600663020AB0FA9F846C1FE6689BCB39C5021EA2F3DBDE4C4070E8D851B1CC7FAA5E4D654C46FD4A82B852F17613D2FEA982874');
CREATE INDEX events_by_source ON events (source, id);
COMMIT;
