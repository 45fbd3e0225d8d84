"""The list of trips and alarms, after ISA-18.2: each has its time, is active or cleared, and is seen or not."""

import itertools
import re
import threading
from collections.abc import Collection
from dataclasses import dataclass, replace

from loopwright.engine.messages import Event, LoopStatus
from loopwright.engine.spec import Cause, Trip

_BYTES = r"\b[0-9A-F]{2}(?: [0-9A-F]{2})+\b(?: \.\.\. \(\d+ bytes\))?"
# What a link's message quotes of the traffic: in brackets of its own, or as the reply after an exception's code.
_QUOTED = re.compile(rf" \((?:(?:it )?sent |received )(?:[^()]|\(\d+ bytes\))*\)?| \({_BYTES}\)|, reply {_BYTES}")
# Elsewhere, two bytes need words that announce them. They could be part of "2026-12-25 03:12", or of "1.25 EC".
_LOOSE = re.compile(rf"(sent |received |begin |device \d+ and |(?=(?:[0-9A-F]{{2}} ){{2}}[0-9A-F]{{2}}\b)){_BYTES}")


def brief(text: str) -> tuple[str, str | None]:
    """The text without the bytes that it quotes; and the whole of it, if that is more."""
    short = _LOOSE.sub(r"\1...", _QUOTED.sub("", text))
    return short, None if short == text else text


@dataclass(frozen=True)
class Entry:
    """Times are on the wall clock."""

    id: int
    loop: str
    kind: str  # "trip" or "alarm"
    cause: Cause
    text: str
    detail: str | None
    time: float | None  # None for a trip that an earlier release stored
    latched: bool  # a trip that waits to be reset
    seen: bool = False
    active: bool = True  # its cause lasts
    cleared_at: float | None = None
    count: int = 1  # how often it has come since it was first listed


class AlarmList:
    """An entry stays until it is cleared, seen and not latched. Any thread may call it.

    A loop has one entry for each kind and cause, so an alarm that comes and goes cannot make the list grow.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._ids = itertools.count(1)
        self._loops: dict[str, dict[tuple[str, Cause], Entry]] = {}
        self._latched: dict[str, Cause] = {}

    def entries(self, loop: str | None = None) -> list[Entry]:
        """Newest first."""
        with self._lock:
            tables = self._loops.values() if loop is None else [self._loops.get(loop, {})]
            return sorted((entry for table in tables for entry in table.values()), key=lambda entry: -entry.id)

    def add(self, loop: str, kind: str, raised: Trip, time: float | None, seen: bool = False) -> Entry:
        with self._lock:
            table = self._loops.setdefault(loop, {})
            count = earlier.count + 1 if (earlier := table.get((kind, raised.cause))) else 1
            words = brief(raised.text)
            entry = Entry(next(self._ids), loop, kind, raised.cause, *words, time, kind == "trip", seen, count=count)
            table[kind, raised.cause] = entry
            if entry.latched:
                self._latched[loop] = raised.cause
            return entry

    def follow(self, before: LoopStatus, event: Event) -> list[Entry]:
        """Take in how an event has changed a loop's status. Returns the entries that are new."""
        assert event.status
        loop, time, trip = event.source, event.time, event.status.trip
        earlier, now = ({alarm.cause: alarm for alarm in status.alarms} for status in (before, event.status))
        with self._lock:
            for cause in earlier.keys() - now.keys():
                self._change(loop, "alarm", cause, time, active=False)
            if trip != before.trip and (latched := self._latched.pop(loop, None)):
                by_hand = event.kind == "change"  # whoever resets a trip has seen it
                self._change(loop, "trip", latched, time, active=False, seen=by_hand, unlatch=True)
        new = [self.add(loop, "trip", trip, time)] if trip and trip != before.trip else []
        return new + [self.add(loop, "alarm", alarm, time) for cause, alarm in now.items() if cause not in earlier]

    def review_trips(self, lasting: Collection[str], time: float) -> None:
        """Of the latched trips, those of the `lasting` loops are active, and the others cleared."""
        with self._lock:
            for loop, cause in self._latched.items():
                if self._loops[loop]["trip", cause].active != (loop in lasting):
                    self._change(loop, "trip", cause, time, active=loop in lasting)

    def mark_seen(self, ids: Collection[int] | None, loop: str | None) -> list[Entry]:
        """Returns those that had not been seen before."""
        with self._lock:
            listed = [entry for name, table in self._loops.items() if loop in (None, name) for entry in table.values()]
            marked = [entry for entry in listed if not entry.seen and (ids is None or entry.id in ids)]
            for entry in marked:
                active = entry.active and entry.cause is not Cause.UNSAFE  # no loop is left that could clear it
                self._change(entry.loop, entry.kind, entry.cause, entry.cleared_at, active, seen=True)
            return marked

    def drop(self, loop: str) -> None:
        """It has been removed. That a reload has left its output unsafe stays true."""
        with self._lock:
            table = self._loops.pop(loop, {})
            if unsafe := {key: entry for key, entry in table.items() if entry.cause is Cause.UNSAFE}:
                self._loops[loop] = unsafe
            self._latched.pop(loop, None)

    def _change(
        self,
        loop: str,
        kind: str,
        cause: Cause,
        time: float | None,
        active: bool,
        seen: bool = False,
        unlatch: bool = False,
    ) -> None:
        table = self._loops[loop]
        entry = table.pop((kind, cause))
        seen, latched = seen or entry.seen, entry.latched and not unlatch
        if active or latched or not seen:
            cleared_at = None if active else entry.cleared_at or time
            table[kind, cause] = replace(entry, active=active, seen=seen, latched=latched, cleared_at=cleared_at)
