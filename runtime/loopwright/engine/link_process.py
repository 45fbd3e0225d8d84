"""A link in a process of its own, for when its library would keep the interpreter from a fast loop on another link.

Calls and their results go to and fro as pickles. The process ends at once when the control process does, and also when
that has made no call for too long, so that a connection is never kept alive for scans that have stopped.
"""

import math
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from queue import SimpleQueue
from time import monotonic
from typing import Any

from loopwright.engine.link_calls import as_list, words
from loopwright.engine.links import build_links, follower, heard, notices, points_in
from loopwright.engine.realtime import drop_priority
from loopwright.engine.spec import LinkSpec, Spec
from loopwright.engine.usage import Usage
from loopwright_bridge import Link, LinkDown, LinkError, Point, WriteRefused

OPENING = 60.0  # seconds, for the process to start on a small board, and for its link to connect
MARGIN = 0.7  # for any other call, beyond the link's own time-out; less than a scan is given before it counts as hung
IDLE = 5.0  # without a call, beyond three sample times
CLOSED = 2.0  # without a call after `close`. A reconnection opens at once, so the link has been closed for good


def links_for_scans(spec: Spec, names: Collection[str] | None = None) -> dict[str, Link]:
    """As `build_links`, for the control process. Processes start now, so that a reload leaves no long gap."""
    wanted = {name: link for name, link in spec.links.items() if names is None or name in names}
    in_the_way = [link for link in wanted.values() if os.name == "posix" and spec.is_in_the_way(link)]
    apart = {link.name: LinkProcess(spec, link) for link in in_the_way}
    links = build_links(spec, wanted.keys() - apart.keys())
    for link in apart.values():
        with suppress(LinkError):  # `open` tries again, and reports it
            link.start()
    return {name: apart.get(name) or links[name] for name in wanted}


class LinkProcess:
    """The process lasts across reconnections. `open` replaces one that has ended."""

    def __init__(self, spec: Spec, link: LinkSpec) -> None:
        self._spec, self._patience = replace(spec, links={link.name: link}), link.timeout + MARGIN
        # Points compare by identity, which lasts only within one pickle. So they go with the spec, and then by number.
        self._numbers = {point: number for number, point in enumerate(points_in(self._spec))}
        self._heartbeat_period = link.heartbeat_period
        self._usage = Usage.of(link, spec)
        self._followed: Usage | None = None  # the one that the process knows
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None
        self.notices: list[str] = []
        self.heard: dict[Any, Any] = {}  # the link's, as it was at the latest `close`

    @property
    def _idle(self) -> float:
        return IDLE + 3 * (self._usage.dt or self._heartbeat_period)

    def follow(self, usage: Usage) -> None:
        self._usage = usage

    def start(self) -> None:
        if self._running and self._running[0].poll() is not None:
            self._kill()
        if not self._running:
            self._followed = None
            ours, theirs = Pipe()
            with theirs:
                command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), str(self._idle)]
                self._running = subprocess.Popen(command, pass_fds=[theirs.fileno()]), ours
            try:
                self._call(OPENING, "build", self._spec, list(self._numbers))
            except LinkError:
                self._kill()
                raise

    def open(self) -> None:
        self.start()
        self._pass_usage_on()
        self._call(OPENING, "open", self.heard)

    def read(self, points: Sequence[Point]) -> Sequence[float | LinkError]:
        self._pass_usage_on()
        values: list[float | LinkError] = self._call(self._patience, "read", self._numbered(points))
        return values

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        self._pass_usage_on()
        causes = self._call(self._patience, "write", self._numbered(points), list(values))
        if refused := {point: cause for point, cause in zip(points, causes, strict=True) if cause}:
            raise WriteRefused(refused)

    def close(self) -> None:
        with suppress(LinkError):
            self.heard |= self._call(self._patience, "close")

    def _pass_usage_on(self) -> None:
        if (usage := self._usage) is not self._followed:
            self._call(self._patience, "follow", usage, self._idle)
            self._followed = usage

    def _numbered(self, points: Sequence[Point]) -> list[int]:
        """A reload may bring points that the process does not know yet."""
        if new := [point for point in dict.fromkeys(points) if point not in self._numbers]:
            self._call(self._patience, "add_points", new)
            self._numbers |= {point: number for number, point in enumerate(new, len(self._numbers))}
        return [self._numbers[point] for point in points]

    def _call(self, patience: float, *call: object) -> Any:
        """A process that is late is killed, so that it cannot carry out the call after a later one."""
        if not self._running:
            raise LinkDown("the link's process has ended")
        pipe = self._running[1]
        try:
            pipe.send(call)
            if not pipe.poll(patience):
                raise TimeoutError
            result, told = pipe.recv()
        except (OSError, EOFError) as error:
            self._kill()
            raise LinkDown(f"the link's process has {'hung' if isinstance(error, TimeoutError) else 'ended'}") from None
        self.notices += told
        if isinstance(result, LinkError):
            raise result
        return result

    def _kill(self) -> None:
        if self._running:
            (process, pipe), self._running = self._running, None
            process.kill()
            process.wait()
            pipe.close()


class _Host:
    """The other end, in the link's own process."""

    def __init__(self, pipe: Connection, idle: float) -> None:
        self._pipe, self._idle = pipe, idle
        self._calls: SimpleQueue[tuple[Any, ...]] = SimpleQueue()
        self._expires = math.inf
        self._notices: list[str] = []

    def listen(self) -> None:
        threading.Thread(target=self._serve, daemon=True).start()
        with suppress(OSError, EOFError):
            while monotonic() < self._expires:
                if self._pipe.poll(min(self._idle, CLOSED) / 10):
                    self._expires = math.inf
                    call = self._pipe.recv()
                    if self._pipe.poll():  # calls never overlap, so the caller has died since it made this one
                        return
                    self._calls.put(call)

    def build(self, spec: Spec, points: list[Point]) -> None:
        (self._link,) = build_links(spec).values()
        self._points, self._notices = points, notices(self._link)

    def add_points(self, points: list[Point]) -> None:
        self._points += points

    def follow(self, usage: Usage, idle: float) -> None:
        self._idle = idle
        if follow := follower(self._link):
            follow(usage)

    def open(self, earlier: dict[Any, Any]) -> None:
        heard(self._link).update(earlier)
        self._link.open()

    def read(self, numbers: list[int]) -> list[object]:
        points = [self._points[number] for number in numbers]
        return as_list(self._link.read(points), points)

    def write(self, numbers: list[int], values: list[float]) -> list[str]:
        points = [self._points[number] for number in numbers]
        try:
            self._link.write(points, values)
        except WriteRefused as refused:
            return [refused.causes.get(point, "") for point in points]
        return [""] * len(points)

    def close(self) -> dict[Any, Any]:
        self._link.close()
        return heard(self._link)

    def _serve(self) -> None:
        while True:
            method, *arguments = self._calls.get()
            try:
                result = getattr(self, method)(*arguments)
            except Exception as error:
                result = error if isinstance(error, LinkError) else LinkDown(words(error))
            told, self._notices[:] = self._notices[:], []
            self._expires = monotonic() + (CLOSED if method == "close" else self._idle)
            with suppress(OSError):
                self._pipe.send((result, told))


def main() -> None:
    """It has to outlast a signal to all of our processes, since the safe values go through it."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
        signal.signal(number, signal.SIG_IGN)
    drop_priority()  # with the real-time priority that it inherits, it would be in the way again
    _Host(Connection(int(sys.argv[1])), float(sys.argv[2])).listen()
    os._exit(0)


if __name__ == "__main__":
    main()
