"""Telling the service process what the scans have done."""

import pickle
import threading
from collections import deque
from collections.abc import Callable
from itertools import count
from queue import SimpleQueue
from typing import BinaryIO, TypeVar

from loopwright.engine.assembly import Engine
from loopwright.engine.messages import Ended, Report, Survey
from loopwright.engine.pacer import Reply

SURVEYED_A_REPORT = 40  # loops, on average; with hundreds of them, fewer reports have a survey

Item = TypeVar("Item")


class Reporter(threading.Thread):
    """It writes from a thread of its own, because the pipe fills up while the service is suspended.

    Samples, events and the times of scans then wait in the engine's bounded queues.
    """

    def __init__(self, engine: Engine, replies: deque[Reply], pipe: BinaryIO, on_closed: Callable[[], None]) -> None:
        super().__init__(name="reports", daemon=True)
        self._engine, self._replies, self._pipe, self._on_closed = engine, replies, pipe, on_closed
        self._orders: SimpleQueue[Ended | None] = SimpleQueue()
        self._numbers = count()
        self._scanned: set[str] = set()  # the loops that have had samples since the last survey
        self.start()

    def report(self) -> None:
        if self._orders.empty():
            self._orders.put(None)

    def finish(self, ended: Ended) -> None:
        """Send a last report, and then `ended`. The thread ends when both are on their way or the service is gone."""
        self._orders.put(ended)

    def run(self) -> None:
        try:
            while (ended := self._orders.get()) is None:
                self._send(self._gather())
            self._send(self._gather(last=True))
            self._send(ended)
        except OSError:
            self._on_closed()

    def _gather(self, last: bool = False) -> Report:
        engine, number = self._engine, next(self._numbers)
        replies = _drain(self._replies)  # first, so that no reply overtakes the events of its command
        events, samples = _drain(engine.events), _drain(engine.samples)
        self._scanned.update([sample[0] for sample in samples])
        with_survey = last or events or replies or number % (1 + len(engine.loops) // SURVEYED_A_REPORT) == 0
        return Report(samples, events, replies, self._survey() if with_survey else None, _drain(engine.scans))

    def _survey(self) -> Survey:
        loops, scanned, self._scanned = self._engine.loops, self._scanned, set()
        return Survey(
            tunes={name: (test.phase, test.progress) for name, loop in loops.items() if (test := loop.test)},
            links={name: device.status for name, device in self._engine.devices.items()},
            lasting={name for name, loop in loops.items() if loop.trip and loop.trip_lasts},
            terms={name: loop.law.terms for name, loop in loops.items() if name in scanned},
            structures={name: found for name, loop in loops.items() if name in scanned and (found := loop.structures)},
        )

    def _send(self, message: Report | Ended) -> None:
        self._pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
        self._pipe.flush()


def _drain(queue: deque[Item]) -> list[Item]:
    return [queue.popleft() for _ in range(len(queue))]
