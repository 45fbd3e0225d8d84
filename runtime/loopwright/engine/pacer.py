"""One line's thread: it keeps the scans on their deadlines, and leaves the outputs safe when it ends."""

import math
import threading
import traceback
from collections import deque
from collections.abc import Callable
from time import monotonic, monotonic_ns, sleep

from loopwright.engine.commands import carry_out
from loopwright.engine.messages import Command
from loopwright.engine.scanner import Scanner
from loopwright.errors import InputError, JobError

MAX_SLEEP = 50_000_000  # ns; however slow its loops, a line looks this often for commands and for a stop

Reply = tuple[int, Exception | None]


class Pacer(threading.Thread):
    """`on_idle` is called just after each scan or look, when other work is least in the way of the next."""

    def __init__(self, scanner: Scanner, spin: float, replies: deque[Reply], on_idle: Callable[[int], None]) -> None:
        super().__init__(name=f"scan {scanner.line.name}", daemon=True)
        self.scanner, self._spin, self._replies, self._on_idle = scanner, round(spin * 1e9), replies, on_idle
        self.loops = {loop.spec.name: loop for loop in scanner.loops}
        self.commands: deque[tuple[int, Command]] = deque()
        self.alive_at = monotonic_ns()
        self.failure = ""
        self.unsafe = dict.fromkeys(self.loops, "its scan did not stop in time")
        self._restore = False

    def stop(self, restore: bool = False) -> None:
        self._restore, self.scanner.stopping = restore, True

    def run(self) -> None:
        try:
            self._keep_time()
        except BaseException:
            self.failure, self._restore = f"an internal error stopped the scans:\n{traceback.format_exc()}", False
        outputs = {
            name: loop.found if self._restore and not loop.trip and not math.isnan(loop.found) else loop.fallback
            for name, loop in self.loops.items()
        }
        self.unsafe = self.scanner.finish(outputs, monotonic())
        for loop in self.loops.values():
            loop.end_test("the program is stopping")
        if not self.scanner.line.opening:
            self.scanner.line.close()

    def _keep_time(self) -> None:
        scanner, spin = self.scanner, self._spin
        lateness, scan_time = scanner.timing.lateness.add, scanner.timing.scan_time.add
        while not scanner.stopping:
            deadline = scanner.deadline
            wait = deadline - spin - monotonic_ns()
            if wait > 2 * MAX_SLEEP:  # twice, so that a look never comes just before a deadline
                sleep(MAX_SLEEP / 1e9)
                scanner.attend(monotonic())
                now = monotonic_ns()
            else:
                if wait > 0:
                    sleep(wait / 1e9)
                while (woke := monotonic_ns()) < deadline:
                    pass
                scanner.scan(woke)
                now = monotonic_ns()
                scanner.skip_passed(now)
                lateness(woke - deadline)
                scan_time(now - woke)
            while self.commands:
                self._obey(*self.commands.popleft())
            self.alive_at = now
            self._on_idle(now)

    def _obey(self, number: int, command: Command) -> None:
        loop = self.loops[command.loop]
        loop.now = monotonic()
        try:
            carry_out(loop, command)
        except (InputError, JobError) as refusal:
            self._replies.append((number, refusal.with_traceback(None)))
        else:
            self._replies.append((number, None))
