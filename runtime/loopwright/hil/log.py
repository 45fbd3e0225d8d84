"""What the controller did during a run. Times are on the clock of the run until `trend` moves them."""

from array import array
from collections.abc import Iterable

import numpy as np

from loopwright.engine.messages import Event, Sample, State
from loopwright.hil.bench import Bench
from loopwright.hil.result import Trend
from loopwright.tuning.relay.record import Record

RAMP = "the scenario's ramp"  # which changes a setpoint on every sample, and would drown all other events


class Log:
    def __init__(self, names: Iterable[str]) -> None:
        self._samples = {name: array("d") for name in names}  # time, reading, setpoint, output, time, ...
        self.events: list[Event] = []
        self.trips: dict[str, list[tuple[float, str | None]]] = {name: [] for name in self._samples}  # None: it ended
        self.records: dict[str, Record] = {}  # of relay tests that have ended
        self.running: set[str] = set()  # loops that have taken over

    def add(self, samples: Iterable[Sample], events: Iterable[Event] = ()) -> None:
        for sample in samples:
            self._samples[sample[0]].extend(sample[1:5])
        for event in events:
            if not event.text.endswith(RAMP):
                self.events.append(event)
            if event.status:
                if event.status.state is not State.WAITING:
                    self.running.add(event.source)
                self.note_trip(event.source, event.time, event.status.trip.cause if event.status.trip else None)
            if event.record:
                self.records[event.source] = event.record

    def note_trip(self, loop: str, time: float, cause: str | None) -> None:
        trips = self.trips[loop]
        if cause != (trips[-1][1] if trips else None):
            trips.append((time, cause))

    def latest(self, loop: str) -> tuple[float, float]:
        """The time and the setpoint of the latest sample."""
        time, _, setpoint, _ = self._samples[loop][-4:]
        return time, setpoint

    def first_time(self, loop: str) -> float:
        return self._samples[loop][0]

    def trend(self, loop: str, epoch: float, bench: Bench | None, units: tuple[str, str]) -> Trend:
        time, reading, setpoint, output = np.array(self._samples[loop]).reshape(-1, 4).T
        pv = np.asarray(np.interp(time, bench.times, bench.plants[loop].true_pv)) if bench else reading
        return Trend(np.round(time - epoch, 8), pv, reading, setpoint, output, *units)
