"""Dropping old samples and events, in such a way that a wrong clock cannot empty the history."""

import math
import sqlite3

MAX_EVENTS = 200_000  # about 30 MB, and years of a plant that is in order
AGE_STEPS = 30
SAMPLE_BYTES = 50
SHARE_DROPPED = 0.05  # of the size limit, at a time

_DELETE = "DELETE FROM samples WHERE loop IN (SELECT id FROM loops) AND time < ?"
_NEWEST = "SELECT max((SELECT max(time) FROM samples WHERE loop = loops.id AND time <= ?)) FROM loops"
_NTH_OLDEST = "SELECT min((SELECT time FROM samples WHERE loop = loops.id ORDER BY time LIMIT 1 OFFSET ?)) FROM loops"


def newest_time(connection: sqlite3.Connection, until: float = math.inf) -> float | None:
    newest: float | None = connection.execute(_NEWEST, (until,)).fetchone()[0]
    return newest


def drop_old(connection: sqlite3.Connection, now: float, keep: float) -> None:
    """Keep `keep` seconds of samples, counted back from `now` in steps that pass over the gaps in the record.

    A clock that has jumped ahead only makes such a gap.
    """
    cutoff = now
    for _ in range(AGE_STEPS):
        if (newest := newest_time(connection, cutoff)) is None:
            break
        cutoff = newest - keep / AGE_STEPS
    else:
        connection.execute(_DELETE, (cutoff,))
    connection.execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", (MAX_EVENTS,))


def drop_excess(connection: sqlite3.Connection, max_bytes: float) -> None:
    """Drop the oldest samples by their number, and not by a share of their span, which one wrong time would stretch."""
    (loops,) = connection.execute("SELECT max(count(*), 1) FROM loops").fetchone()
    rows = int(SHARE_DROPPED * max_bytes / SAMPLE_BYTES / loops)
    while _used_bytes(connection) > max_bytes:
        (cutoff,) = connection.execute(_NTH_OLDEST, (rows,)).fetchone()
        if cutoff is not None:
            connection.execute(_DELETE, (math.nextafter(cutoff, math.inf),))
        elif rows:
            rows //= 2
        else:
            break


def _used_bytes(connection: sqlite3.Connection) -> int:
    pragmas = "pragma_page_count, pragma_freelist_count, pragma_page_size"
    return int(connection.execute(f"SELECT (page_count - freelist_count) * page_size FROM {pragmas}").fetchone()[0])
