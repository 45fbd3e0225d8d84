"""Keeping slow work off the event loop, and bounding how much of it there is."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from starlette.concurrency import run_in_threadpool

from loopwright.web.replies import Refusal

Result = TypeVar("Result")

SHORTEST_REUSE, LONGEST_REUSE = 0.25, 2.0  # seconds for which a snapshot serves everyone
SNAPSHOT_SHARE = 0.05  # of a core: a snapshot that costs more is reused for longer


class Lane:
    """Threads for one kind of work, so that no other kind ever waits behind it."""

    def __init__(self, what: str, at_once: int, waiting: int) -> None:
        self._what, self._turn, self._room = what, asyncio.Semaphore(at_once), at_once + waiting

    async def run(self, work: Callable[[], Result]) -> Result:
        if not self._room:
            raise Refusal(429, f"too many {self._what} are under way; try again in a moment")
        self._room -= 1
        try:
            async with self._turn:
                return await run_in_threadpool(work)
        finally:
            self._room += 1


class Snapshot(Generic[Result]):
    """The result of `make`, which is called no more often for twenty pages than for one."""

    def __init__(self, make: Callable[[], Result]) -> None:
        self._make, self._making = make, asyncio.Lock()
        self._good_until, self._made_for, self._changes = -math.inf, 0, 0

    def outdate(self) -> None:
        """Whoever has made a change must see it in the next answer."""
        self._changes += 1

    async def get(self) -> Result:
        async with self._making:
            if time.monotonic() >= self._good_until or self._made_for != self._changes:
                changes = self._changes
                self._value, cost = await run_in_threadpool(self._timed)
                reuse = min(max(cost / SNAPSHOT_SHARE, SHORTEST_REUSE), LONGEST_REUSE)
                self._good_until, self._made_for = time.monotonic() + reuse, changes
            return self._value

    def _timed(self) -> tuple[Result, float]:
        start = time.thread_time()
        return self._make(), time.thread_time() - start
