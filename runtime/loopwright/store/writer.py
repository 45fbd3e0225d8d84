"""Writing the history."""

import json
import math
import os
import sqlite3
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any

from loopwright.control.parameters import Parameters
from loopwright.durations import DAY
from loopwright.engine.messages import Event, Sample
from loopwright.errors import InputError
from loopwright.store.background import RETRY_AFTER, STALLED, BackgroundWriter
from loopwright.store.database import open_to_write
from loopwright.store.pruning import drop_excess, drop_old, newest_time
from loopwright.tuning.relay.record import Record

BATCH_EVERY = 30.0  # an SD card wears by the commit far more than by the byte
PRUNE_EVERY = 300.0
MAX_WAITING_SAMPLES = 200_000  # about 35 MB; half of this starts a batch early
MAX_WAITING_EVENTS = 20_000
CLOCK_JUMP = 2.0  # seconds; a time server corrects less than this gradually

Statement = tuple[str, tuple[Any, ...]]


class Writer(BackgroundWriter):
    """Times are on the wall clock."""

    def __init__(self, path: Path, keep_days: float, max_megabytes: float, warn: Callable[[str], None]) -> None:
        super().__init__("history", warn)
        self.path = path
        self.set_limits(keep_days, max_megabytes)
        self._samples: deque[Sample] = deque(maxlen=MAX_WAITING_SAMPLES)
        self._events: deque[Statement] = deque(maxlen=MAX_WAITING_EVENTS)
        # Gains and tunes wait apart, where no flood of events can push them out.
        self._vital: deque[Statement] = deque(maxlen=MAX_WAITING_EVENTS)
        self._connection: sqlite3.Connection | None = None
        self._opened: os.stat_result | None = None
        self._busy_since = self._pruned_at = -math.inf

    def set_limits(self, keep_days: float, max_megabytes: float) -> None:
        self._keep, self._max_bytes = keep_days * DAY, max_megabytes * 1e6

    def add_samples(self, samples: Iterable[Sample]) -> None:
        self._samples.extend(samples)
        if len(self._samples) > MAX_WAITING_SAMPLES // 2 and not self.fault:
            self.flush_soon()
        if time.monotonic() - BATCH_EVERY > self._busy_since > -math.inf:
            self._fail(STALLED)

    def add_event(self, event: Event) -> None:
        row = event.time, event.source, event.kind, event.text
        self._events.append(("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", row))

    def add_earlier_gains(self, loop: str, parameters: Parameters) -> None:
        gains, whole = parameters.gains, json.dumps(asdict(parameters))
        row = time.time(), loop, gains.kp, gains.ti if gains.ti < math.inf else None, *astuple(gains)[2:]
        self._vital.append(("INSERT INTO earlier_gains VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", (*row, whole)))

    def add_tune(self, loop: str, record: Record) -> None:
        row = (
            time.time(),
            loop,
            record.duration,
            record.failure,
            zlib.compress(json.dumps(record, default=vars).encode(), 1),
        )
        self._vital.append(("INSERT INTO tunes VALUES (NULL, ?, ?, ?, ?, ?)", row))

    def note(self, warning: str) -> None:
        """Warn, and keep the warning in the history."""
        self.add_event(Event(time.time(), "", "warning", warning))
        self._warn(warning)

    def _commit(self, last: bool) -> float:
        """Samples are tried once. The rest waits for the disk to come back, and goes first."""
        self._busy_since = time.monotonic()
        samples = [self._samples.popleft() for _ in range(len(self._samples))]
        vital, events = ([queue.popleft() for _ in range(len(queue))] for queue in (self._vital, self._events))
        try:
            connection = self._connect()
            with connection:
                for statement in vital + events:
                    connection.execute(*statement)
            vital = events = []
            with connection:  # apart, so that samples for which there is no room take nothing else down with them
                _insert(connection, samples)
                if time.monotonic() - self._pruned_at > PRUNE_EVERY:
                    self._pruned_at = time.monotonic()
                    drop_old(connection, time.time(), self._keep)
                drop_excess(connection, self._max_bytes)
        except (sqlite3.Error, OSError, InputError) as error:
            self._vital.extendleft(reversed(vital))
            self._events.extendleft(reversed(events))
            self._fail(str(error))
        else:
            self._recover()
        if last and self._connection:
            self._connection.close()
        self._busy_since = -math.inf
        return RETRY_AFTER if self._vital else BATCH_EVERY

    def _connect(self) -> sqlite3.Connection:
        if self._connection and not self._is_in_place():
            self._connection.close()
            self._connection = None
            self.note(f"{self.path}: the history has been deleted or replaced; it goes on in the file of that name")
        if not self._connection:
            self._connection = open_to_write(self.path)
            self._opened = self.path.stat()
            self._check_clock(newest_time(self._connection))
        return self._connection

    def _is_in_place(self) -> bool:
        with suppress(FileNotFoundError):
            return self._opened is not None and os.path.samestat(self._opened, self.path.stat())
        return False

    def _check_clock(self, newest: float | None) -> None:
        now = time.time()
        if newest is None or -CLOCK_JUMP < now - newest < self._keep:
            return
        times = f"the clock says {_stamp(now)}, and the newest sample in {self.path} is from {_stamp(newest)}"
        if now < newest:
            self.note(f"{times}. One of them is wrong, and new samples will be stored among or before the earlier ones")
        else:
            self.note(f"{times}. If the clock is wrong, set it: samples are stored under its time")

    def _words(self, cause: str) -> str:
        if not cause:
            return f"{self.path}: the history is being written again"
        return f"{self.path}: history is being lost: {cause}. Control goes on"


def _stamp(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(moment))


def _insert(connection: sqlite3.Connection, samples: list[Sample]) -> None:
    connection.executemany("INSERT OR IGNORE INTO loops (name) VALUES (?)", {sample[:1] for sample in samples})
    sql = "INSERT OR IGNORE INTO samples VALUES ((SELECT id FROM loops WHERE name = ?), ?, ?, ?, ?, ?, ?)"
    connection.executemany(sql, samples)
