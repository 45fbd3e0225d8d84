"""Waits that block only their caller, so that one thread can serve many connections.

A `Multiplexer` runs jobs as tasks (greenlets) in one thread. A job is ordinary blocking code. At one of the waits in
this file, the thread goes on with the other tasks, and it sleeps on a selector once all of them wait. Outside a task
the same waits block the thread, so a link is written once for both. Deadlines are on `time.monotonic`.
"""

import math
import select
import selectors
import socket
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from heapq import heapify, heappop, heappush
from itertools import count
from queue import Empty, SimpleQueue
from time import monotonic, sleep
from typing import Any, Generic, TypeVar

from greenlet import getcurrent, greenlet

Item = TypeVar("Item")
_Timer = tuple[float, int, "_Task"]  # the number keeps tasks with one deadline in the order in which they came

_EPOLL_STEP = 0.001  # epoll rounds its time-out up to this
_LONGEST_WAIT = 3600.0  # the system's calls do not take an infinite time
_TIMERS_A_TASK = 8  # a wait that ends early leaves its timer behind; past this many, those are cleared out


class Multiplexer:
    """Make it before opening many connections: `select` can wait only on the first 1024 descriptors."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._jobs: deque[Callable[[], None]] = deque()
        self._tasks = 0
        self._timers: list[_Timer] = []
        self._numbers = count()
        self._filled: deque[Inbox[Any]] = deque()
        self._wake_up, self._woken = socket.socketpair()
        self._wake_up.setblocking(False)
        self._selector.register(self._woken, selectors.EVENT_READ)

    def spawn(self, job: Callable[[], None]) -> None:
        """Call it before `run`, or from a task."""
        self._jobs.append(job)

    def run(self) -> None:
        """Until every job has ended. An exception that a job lets out ends them all."""
        with self._selector, self._wake_up, self._woken:
            while self._start_jobs():
                ready = self._select()
                now = monotonic()  # a reply that has come by now is in time, however long the others take
                for key, _ in ready:
                    if (watch := key.data) is None:
                        self._woken.recv(4096)
                    elif watch.task:
                        watch.task.switch(True)
                    else:  # bytes that nobody waits for would wake the thread again and again
                        watch.forget()
                for _ in range(len(self._filled)):
                    if task := self._filled.popleft().task:
                        task.switch(True)
                while self._timers and self._timers[0][0] <= now:
                    timer = heappop(self._timers)
                    if timer[2].timer is timer:
                        timer[2].switch(False)

    def _start_jobs(self) -> int:
        while self._jobs:
            self._tasks += 1
            _Task(self).switch(self._jobs.popleft())
        return self._tasks

    def _select(self) -> list[tuple[selectors.SelectorKey, int]]:
        timers = self._timers
        if len(timers) > _TIMERS_A_TASK * self._tasks:
            timers[:] = [timer for timer in timers if timer[2].timer is timer]
            heapify(timers)
        while timers[0][2].timer is not timers[0]:
            heappop(timers)
        left = min(timers[0][0] - monotonic(), _LONGEST_WAIT)
        if left <= 0 or sys.platform != "linux":
            return self._selector.select(left)
        if left > 2 * _EPOLL_STEP:
            return self._selector.select(left - 2 * _EPOLL_STEP)
        # The last stretch is timed by `select`, which is exact to a microsecond.
        return self._selector.select(0) if select.select([self._selector], [], [], left)[0] else []


class _Task(greenlet):
    def __init__(self, multiplexer: Multiplexer) -> None:
        super().__init__(self._work)
        self.multiplexer = multiplexer
        self.timer: _Timer | None = None

    def suspend(self, deadline: float) -> bool:
        """True if something woke it before the deadline."""
        self.timer = deadline, next(self.multiplexer._numbers), self
        heappush(self.multiplexer._timers, self.timer)
        woken: bool = self.parent.switch()  # type: ignore[union-attr]
        self.timer = None
        return woken

    def _work(self, job: Callable[[], None]) -> None:
        job()
        self.multiplexer._tasks -= 1


def sleep_until(deadline: float) -> None:
    if (left := deadline - monotonic()) > 0:
        if isinstance(task := getcurrent(), _Task):
            task.suspend(deadline)
        else:
            sleep(left)


def aside(call: Callable[[], Item]) -> Item:
    """The result of a call that blocks in a way of its own. For a task, another thread makes it."""
    if not isinstance(getcurrent(), _Task):
        return call()
    done: Inbox[Future[Item]] = Inbox()

    def work() -> None:
        outcome: Future[Item] = Future()
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)
        done.put(outcome)

    threading.Thread(target=work, daemon=True).start()
    return done.get().result()


class Watch:
    """Waits on one descriptor, for one caller at a time. Call `forget` before the descriptor is closed."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self.task: _Task | None = None
        self._selector: selectors.BaseSelector | None = None  # it stays registered between waits, which is cheaper
        self._poll: Callable[[float], object] = lambda milliseconds: select.select([fd], [], [], milliseconds / 1000)[0]
        if sys.platform == "linux":  # elsewhere poll is missing, or does not work on terminals
            poller = select.poll()
            poller.register(fd, select.POLLIN)
            self._poll = poller.poll

    def readable(self, deadline: float) -> bool:
        if isinstance(task := getcurrent(), _Task):
            return self._suspend(task, selectors.EVENT_READ, deadline)
        return bool(self._poll(max(deadline - monotonic(), 0) * 1000))

    def writable(self, deadline: float) -> bool:
        if isinstance(task := getcurrent(), _Task):
            self.forget()
            try:
                return self._suspend(task, selectors.EVENT_WRITE, deadline)
            finally:
                self.forget()
        with selectors.DefaultSelector() as selector:
            selector.register(self._fd, selectors.EVENT_WRITE)
            return bool(selector.select(deadline - monotonic()))

    def forget(self) -> None:
        selector, self._selector = self._selector, None
        if selector and selector.get_map():  # which is None once its multiplexer has ended
            selector.unregister(self._fd)

    def _suspend(self, task: _Task, event: int, deadline: float) -> bool:
        if self._selector is not task.multiplexer._selector:
            task.multiplexer._selector.register(self._fd, event, self)
            self._selector = task.multiplexer._selector
        self.task = task
        ready = task.suspend(deadline)
        self.task = None
        return ready


class Inbox(Generic[Item]):
    """A queue with one reader. `put` takes no lock, so any thread or signal handler may call it."""

    def __init__(self) -> None:
        self._items: SimpleQueue[Item] = SimpleQueue()
        self.empty = self._items.empty
        self.task: _Task | None = None

    def put(self, item: Item) -> None:
        self._items.put(item)
        if task := self.task:
            task.multiplexer._filled.append(self)
            with suppress(OSError):  # it has been woken already, or has ended
                task.multiplexer._wake_up.send(b"!")

    def get(self, deadline: float = math.inf) -> Item:
        """Raises `queue.Empty` at the deadline."""
        if not isinstance(task := getcurrent(), _Task):
            return self._items.get(timeout=None if deadline == math.inf else max(deadline - monotonic(), 0))
        self.task = task
        while self.empty() and task.suspend(deadline):
            pass
        self.task = None
        if self.empty():
            raise Empty
        return self._items.get()


class Turns:
    """A lock that is given in the order in which it was asked for."""

    def __init__(self) -> None:
        self._queue: deque[Inbox[None]] = deque()
        self._guard = threading.Lock()

    def __enter__(self) -> None:
        mine: Inbox[None] = Inbox()
        with self._guard:
            self._queue.append(mine)
            first = len(self._queue) == 1
        if not first:
            mine.get()

    def __exit__(self, *_: object) -> None:
        with self._guard:
            self._queue.popleft()
            if self._queue:
                self._queue[0].put(None)
