"""Waits that block only their caller, so that one thread can serve many connections.

A `Multiplexer` runs jobs as tasks (greenlets) in one thread. A job is ordinary blocking code. At one of the waits in
this file, the thread goes on with the other tasks, and it sleeps on a selector once all of them wait. Outside a task
the same waits block the thread, so a link is written once for both. Deadlines are on `time.monotonic`.
"""

import math
import select
import socket
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from heapq import heappop, heappush
from queue import Empty, SimpleQueue
from time import monotonic, sleep
from typing import Any, Generic, TypeVar

from greenlet import getcurrent, greenlet

Item = TypeVar("Item")

_EPOLL_STEP = 0.001  # epoll rounds its time-out up to this
_LONGEST_WAIT = 3600.0  # the system's calls do not take an infinite time
_READABLE, _WRITABLE = 1, 4  # as epoll has them


class _PortablePoller:
    """The part of epoll that is used here, for systems without it. On Linux, `selectors` would cost 4 % of a scan."""

    def __init__(self) -> None:
        self._events: dict[int, int] = {}

    def register(self, fd: int, event: int) -> None:
        self._events[fd] = event

    def unregister(self, fd: int) -> None:
        del self._events[fd]

    def poll(self, timeout: float) -> list[tuple[int, int]]:
        events = self._events.copy()
        reading, writing = ([fd for fd, e in events.items() if e == event] for event in (_READABLE, _WRITABLE))
        try:
            # Windows reports a failed connection as an exceptional condition.
            return list({(fd, 0) for ready in select.select(reading, writing, writing, timeout) for fd in ready})
        except OSError:
            if events == self._events:
                raise
            return []  # another thread has just unregistered one of them, and closed it

    def close(self) -> None:
        self._events.clear()


_Poller: Callable[[], Any] = getattr(select, "epoll", _PortablePoller)


class Multiplexer:
    """Make it before opening many connections: `select` can wait only on the first 1024 descriptors."""

    def __init__(self) -> None:
        self._poller = _Poller()
        self._watches: dict[int, Any] = {}  # each a `Watch`, and a `SocketWatch` if it has asked
        self._jobs: deque[Callable[[], None]] = deque()
        self._tasks = 0
        self._asking: list[Any] = []  # those with a request to send
        # The tasks that wait for each deadline, as an ordered set, and those deadlines as a heap. Many tasks share one.
        self._sleepers: dict[float, dict[_Task, None]] = {}
        self._deadlines: list[float] = []
        self._filled: deque[Inbox[Any]] = deque()
        self._wake_up, self._woken = socket.socketpair()
        self._wake_up.setblocking(False)
        self._poller.register(self._woken.fileno(), _READABLE)

    def spawn(self, job: Callable[[], None]) -> None:
        """Call it before `run`, or from a task."""
        self._jobs.append(job)

    def run(self) -> None:
        """Until every job has ended. An exception that a job lets out ends them all."""
        with closing(self._poller), self._wake_up, self._woken:
            while self._start_jobs():
                if self._asking:
                    self._send_requests()
                    continue
                ready = self._select()
                now = monotonic()  # a reply that has come by now is in time, however long the others take
                for task, outcome in self._take_replies(ready):
                    task.switch(outcome)
                for _ in range(len(self._filled)):
                    if reader := self._filled.popleft().task:
                        reader.switch(True)
                while self._deadlines and self._deadlines[0] <= now:
                    for task in list(self._sleepers.pop(heappop(self._deadlines))):
                        task.switch(False)
            for watch in list(self._watches.values()):
                watch.forget()

    def _start_jobs(self) -> int:
        while self._jobs:
            self._tasks += 1
            _Task(self).switch(self._jobs.popleft())
        return self._tasks

    def _send_requests(self) -> None:
        asking, self._asking = self._asking, []
        for watch in asking:
            try:
                watch.unsent = watch.unsent[watch.connection.send(watch.unsent) :]
            except OSError as error:
                watch.error = error.with_traceback(None)
        now, timeout = monotonic(), math.nan
        for watch in asking:
            watch.asked_at = now
            if watch.unsent:
                watch.task.switch(False)
                continue
            if watch.timeout != timeout:
                timeout = watch.timeout
                sleepers = self._sleeping_until(_rounded_up(now + timeout))
            watch.sleepers, sleepers[watch.task] = sleepers, None

    def _take_replies(self, ready: list[tuple[int, int]]) -> list[tuple["_Task", bool | bytes]]:
        """The tasks to wake, each with the outcome of its wait."""
        woken: list[tuple[_Task, bool | bytes]] = []
        for fd, _ in ready:
            if (watch := self._watches.get(fd)) is None:
                if fd == self._woken.fileno():
                    self._woken.recv(4096)
            elif watch.sleepers:
                del watch.sleepers[watch.task]
                try:
                    woken.append((watch.task, watch.connection.recv(watch.chunk)))
                except OSError as error:
                    watch.error = error.with_traceback(None)
                    woken.append((watch.task, False))
            elif watch.task:
                woken.append((watch.task, True))
            else:  # bytes that nobody waits for would wake the thread again and again
                watch.forget()
        return woken

    def _sleeping_until(self, deadline: float) -> dict["_Task", None]:
        if (sleepers := self._sleepers.get(deadline)) is None:
            sleepers = self._sleepers[deadline] = {}
            heappush(self._deadlines, deadline)
        return sleepers

    def _select(self) -> list[tuple[int, int]]:
        while not self._sleepers[self._deadlines[0]]:
            del self._sleepers[heappop(self._deadlines)]
        left = min(self._deadlines[0] - monotonic(), _LONGEST_WAIT)
        ready: list[tuple[int, int]]
        if left <= 0 or isinstance(self._poller, _PortablePoller):
            ready = self._poller.poll(max(left, 0))
        elif left > 2 * _EPOLL_STEP:
            ready = self._poller.poll(left - 2 * _EPOLL_STEP)
        else:  # the last stretch is timed by `select`, which is exact to a microsecond
            ready = self._poller.poll(0) if select.select([self._poller], [], [], left)[0] else []
        return ready


class _Task(greenlet):
    __slots__ = ("multiplexer",)

    def __init__(self, multiplexer: Multiplexer) -> None:
        super().__init__(self._work)
        self.multiplexer = multiplexer

    def suspend(self, deadline: float) -> bool:
        """True if something woke it before the deadline."""
        sleepers = self.multiplexer._sleeping_until(deadline)
        sleepers[self] = None
        woken: bool = self.parent.switch()  # type: ignore[union-attr]
        del sleepers[self]
        return woken

    def _work(self, job: Callable[[], None]) -> None:
        job()
        self.multiplexer._tasks -= 1


def _rounded_up(deadline: float) -> float:
    """So that the waits of a burst share one."""
    return (deadline // _EPOLL_STEP + 1) * _EPOLL_STEP


def sleep_until(deadline: float) -> None:
    if (left := deadline - monotonic()) > 0:
        if type(task := getcurrent()) is _Task:
            task.suspend(deadline)
        else:
            sleep(left)


def aside(call: Callable[[], Item]) -> Item:
    """The result of a call that blocks in a way of its own. For a task, another thread makes it."""
    if type(getcurrent()) is not _Task:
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

    __slots__ = ("_fd", "_forgetting", "_multiplexer", "_poll", "sleepers", "task")

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self.task: _Task | None = None
        self.sleepers: dict[_Task, None] | None = None  # the task is among these while it awaits a request's reply
        self._multiplexer: Multiplexer | None = None  # it stays registered between waits, which is cheaper
        self._forgetting = threading.Lock()
        self._poll: Callable[[float], object] = lambda milliseconds: select.select([fd], [], [], milliseconds / 1000)[0]
        if sys.platform == "linux":  # elsewhere poll is missing, or does not work on terminals
            poller = select.poll()
            poller.register(fd, select.POLLIN)
            self._poll = poller.poll

    def readable(self, deadline: float) -> bool:
        """A time-out comes up to a millisecond late."""
        if type(task := getcurrent()) is not _Task:
            return bool(self._poll(max(deadline - monotonic(), 0) * 1000))
        if self._multiplexer is not task.multiplexer:
            self._register(task.multiplexer, _READABLE)
        self.task = task
        ready = task.suspend(_rounded_up(deadline))
        self.task = None
        return ready

    def writable(self, deadline: float) -> bool:
        if type(task := getcurrent()) is not _Task:
            with closing(_Poller()) as poller:
                poller.register(self._fd, _WRITABLE)
                return bool(poller.poll(max(deadline - monotonic(), 0)))
        self._register(task.multiplexer, _WRITABLE)
        self.task = task
        ready = task.suspend(deadline)
        self.task = None
        self.forget()
        return ready

    def forget(self) -> None:
        """The multiplexer calls it too, and a caller in another thread must not close the descriptor under it."""
        with self._forgetting:
            multiplexer, self._multiplexer = self._multiplexer, None
            if multiplexer:
                multiplexer._poller.unregister(self._fd)
                del multiplexer._watches[self._fd]

    def _register(self, multiplexer: Multiplexer, event: int) -> None:
        self.forget()
        multiplexer._poller.register(self._fd, event)
        self._multiplexer, multiplexer._watches[self._fd] = multiplexer, self


class SocketWatch(Watch):
    """It can also leave a request with the multiplexer, which sends it and takes what comes back.

    The multiplexer makes those calls for all its tasks back to back. That costs the kernel and the interpreter far less
    than if they took turns.
    """

    __slots__ = ("asked_at", "chunk", "connection", "error", "timeout", "unsent")

    def __init__(self, connection: socket.socket, chunk: int) -> None:
        super().__init__(connection.fileno())
        self.connection, self.chunk = connection, chunk
        self.unsent, self.asked_at, self.timeout = b"", 0.0, 0.0
        self.error: OSError | None = None

    def ask(self, request: bytes, timeout: float) -> bytes:
        """The first `chunk` of the reply.

        Without one, the caller has to raise any `error`, send what is still `unsent`, and wait for what is left of
        `timeout` after `asked_at`.
        """
        self.unsent = request
        if type(task := getcurrent()) is not _Task or self._multiplexer is not task.multiplexer:
            return b""
        self.task, self.timeout = task, timeout
        task.multiplexer._asking.append(self)
        heard: bytes = task.parent.switch() or b""  # type: ignore[union-attr]
        self.task = self.sleepers = None
        return heard


class Inbox(Generic[Item]):
    """A queue with one reader. `put` takes no lock, so any thread or signal handler may call it."""

    __slots__ = ("_bell", "_items", "task")

    def __init__(self) -> None:
        self._items: deque[Item] = deque()
        self._bell: SimpleQueue[None] = SimpleQueue()  # for a reader that is a thread
        self.task: _Task | None = None

    def __bool__(self) -> bool:
        return bool(self._items)

    def put(self, item: Item) -> None:
        self._items.append(item)
        if self._bell.empty():
            self._bell.put(None)
        if task := self.task:
            task.multiplexer._filled.append(self)
            with suppress(OSError):  # it has been woken already, or has ended
                task.multiplexer._wake_up.send(b"!")

    def wait(self, deadline: float) -> bool:
        """True once there is an item, and False at the deadline."""
        if type(task := getcurrent()) is _Task:
            self.task = task
            while not self._items and task.suspend(deadline):
                pass
            self.task = None
        else:
            while not self._items and (left := deadline - monotonic()) > 0:
                with suppress(Empty):
                    self._bell.get(timeout=min(left, _LONGEST_WAIT))
        return bool(self._items)

    def get(self) -> Item:
        self.wait(math.inf)
        return self._items.popleft()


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
