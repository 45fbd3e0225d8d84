"""Writing the history from a thread of its own, so that a slow or full disk holds up nothing else."""

import json
import math
import sqlite3
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import astuple
from pathlib import Path
from typing import Any, Self

from loopwright.control.gains import Gains
from loopwright.engine.messages import Event, Sample
from loopwright.engine.spec import Trip
from loopwright.errors import InputError
from loopwright.store.database import open_to_write
from loopwright.tuning.relay.record import Record

BATCH_EVERY = 30.0  # an SD card wears by the commit far more than by the byte
PRUNE_EVERY = 300.0
RETRY_AFTER = 1.0
CONFIRM_WAIT = 2.0  # longer than this, and the disk counts as stalled
MAX_WAITING_SAMPLES = 200_000  # about 30 MB; half of this starts a batch early
MAX_WAITING_EVENTS = 20_000
MAX_EVENTS = 200_000  # about 30 MB, and years of a plant that is in order

Statement = tuple[str, tuple[Any, ...]]


class Writer:
    """A context manager. Only `flush` and the exit wait, and not for long. Times are on the wall clock."""

    def __init__(self, path: Path, keep_days: float, max_megabytes: float, warn: Callable[[str], None]) -> None:
        self.path, self._keep, self._max_bytes, self._warn = path, keep_days * 86_400, max_megabytes * 1e6, warn
        self.fault = ""
        self._samples: deque[Sample] = deque(maxlen=MAX_WAITING_SAMPLES)
        self._events: deque[Statement] = deque(maxlen=MAX_WAITING_EVENTS)
        # What a restart depends on waits apart, where no flood of events can push it out.
        self._vital: deque[Statement] = deque(maxlen=MAX_WAITING_EVENTS)
        self._connection: sqlite3.Connection | None = None
        self._condition = threading.Condition()
        self._asked = self._served = 0
        self._closing = False
        self._busy_since = self._pruned_at = -math.inf
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self.flush_soon()
        self._thread.join(2 * CONFIRM_WAIT)
        if self._thread.is_alive():
            self._fail("the disk is not answering")

    def add_samples(self, samples: Iterable[Sample]) -> None:
        self._samples.extend(samples)
        if len(self._samples) > MAX_WAITING_SAMPLES // 2 and not self.fault:
            self.flush_soon()
        if time.monotonic() - BATCH_EVERY > self._busy_since > -math.inf:
            self._fail("the disk is not answering")

    def add_event(self, event: Event) -> None:
        row = event.time, event.source, event.kind, event.text
        self._events.append(("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", row))

    def add_earlier_gains(self, loop: str, gains: Gains) -> None:
        row = time.time(), loop, gains.kp, gains.ti if gains.ti < math.inf else None, *astuple(gains)[2:]
        self._vital.append(("INSERT INTO earlier_gains VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row))

    def add_tune(self, loop: str, record: Record) -> None:
        row = time.time(), loop, record.duration, record.failure, zlib.compress(json.dumps(vars(record)).encode(), 1)
        self._vital.append(("INSERT INTO tunes VALUES (NULL, ?, ?, ?, ?, ?)", row))

    def remember(self, loop: str, **columns: float | str | None) -> None:
        """Set columns of the `loops` table."""
        marks, updates = ", ?" * len(columns), ", ".join(f"{name} = excluded.{name}" for name in columns)
        names = ", ".join(columns)
        sql = f"INSERT INTO loops (name, {names}) VALUES (?{marks}) ON CONFLICT (name) DO UPDATE SET {updates}"
        self._vital.append((sql, (loop, *columns.values())))

    def remember_trip(self, loop: str, trip: Trip | None) -> None:
        self.remember(loop, trip_cause=trip.cause if trip else None, trip_text=trip.text if trip else None)

    def flush_soon(self) -> int:
        with self._condition:
            self._asked += 1
            self._condition.notify_all()
            return self._asked

    def flush(self) -> bool:
        """Whether everything added so far is safely on the disk."""
        ticket = self.flush_soon()
        with self._condition:
            if not self._condition.wait_for(lambda: self._served >= ticket, CONFIRM_WAIT):
                self._fail("the disk is not answering")
        return not self.fault

    def _run(self) -> None:
        while True:
            closing, ticket, self._busy_since = self._closing, self._asked, time.monotonic()
            self._commit()
            self._busy_since = -math.inf
            with self._condition:
                self._served = ticket
                self._condition.notify_all()
                if closing:
                    break
                wait = RETRY_AFTER if self._vital else BATCH_EVERY
                self._condition.wait_for(lambda: self._asked > self._served or self._closing, wait)
        if self._connection:
            self._connection.close()

    def _commit(self) -> None:
        """Samples are tried once. The rest waits for the disk to come back, and goes first."""
        samples = [self._samples.popleft() for _ in range(len(self._samples))]
        vital, events = ([queue.popleft() for _ in range(len(queue))] for queue in (self._vital, self._events))
        try:
            connection = self._connection = self._connection or open_to_write(self.path)
            with connection:
                for statement in vital + events:
                    connection.execute(*statement)
            vital = events = []
            with connection:  # apart, so that samples for which there is no room take nothing else down with them
                _insert(connection, samples)
                if time.monotonic() - self._pruned_at > PRUNE_EVERY or _used_bytes(connection) > self._max_bytes:
                    self._prune(connection)
        except (sqlite3.Error, InputError) as error:
            self._vital.extendleft(reversed(vital))
            self._events.extendleft(reversed(events))
            self._fail(str(error))
        else:
            if self.fault:
                self.fault = ""
                self._warn(f"{self.path}: the history is being written again")

    def _prune(self, connection: sqlite3.Connection) -> None:
        self._pruned_at = time.monotonic()
        delete = "DELETE FROM samples WHERE loop IN (SELECT id FROM loops) AND time < ?"
        connection.execute(delete, (time.time() - self._keep,))
        connection.execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", (MAX_EVENTS,))
        ends = "SELECT {0}((SELECT {0}(time) FROM samples WHERE loop = loops.id)) FROM loops"
        while _used_bytes(connection) > self._max_bytes:
            oldest, newest = (connection.execute(ends.format(end)).fetchone()[0] for end in ("min", "max"))
            if oldest is None:
                break
            connection.execute(delete, (oldest + (newest - oldest) / 20 + 0.001,))  # the oldest 5 %, and at least one

    def _fail(self, cause: str) -> None:
        first, self.fault = not self.fault, cause
        if first:
            self._warn(f"{self.path}: history is being lost: {cause}. Control goes on")


def _insert(connection: sqlite3.Connection, samples: list[Sample]) -> None:
    connection.executemany("INSERT OR IGNORE INTO loops (name) VALUES (?)", {sample[:1] for sample in samples})
    sql = "INSERT OR IGNORE INTO samples VALUES ((SELECT id FROM loops WHERE name = ?), ?, ?, ?, ?, ?, ?)"
    connection.executemany(sql, samples)


def _used_bytes(connection: sqlite3.Connection) -> int:
    pragmas = "pragma_page_count, pragma_freelist_count, pragma_page_size"
    return int(connection.execute(f"SELECT (page_count - freelist_count) * page_size FROM {pragmas}").fetchone()[0])
