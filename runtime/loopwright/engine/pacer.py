"""One line's thread: it keeps the scans on their deadlines, and carries out commands between them."""

import threading
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import monotonic, monotonic_ns, sleep

from loopwright.engine.commands import carry_out
from loopwright.engine.messages import Command
from loopwright.engine.scanner import Scanner
from loopwright.errors import InputError, JobError

# Times are in nanoseconds. A long wait is spent listening for commands; its last stretch is a plain sleep, which ends
# more exactly, and in which no command can get in the way of the scan.
LAST_STRETCH = 20_000_000
ATTEND_EVERY = 50_000_000  # while a line is down or has a safe value to write

Reply = tuple[int, Exception | None]


class Pacer(threading.Thread):
    """`on_idle` is called just after each scan or command, when other work is least in the way of the next.

    `on_end` is called last, with what went wrong if the thread was not told to stop.
    """

    def __init__(
        self,
        scanner: Scanner,
        spin: float,
        replies: deque[Reply],
        on_idle: Callable[[int], None],
        on_end: Callable[[Scanner, str], None],
    ) -> None:
        super().__init__(name=f"scan {scanner.line.name}", daemon=True)
        self.scanner, self._spin, self._replies = scanner, round(spin * 1e9), replies
        self._on_idle, self._on_end = on_idle, on_end
        self.loops = {loop.spec.name: loop for loop in scanner.loops}
        self.commands: SimpleQueue[tuple[int, Command] | None] = SimpleQueue()
        self.due_back = monotonic_ns()  # a thread that is long past this hangs

    def stop(self) -> None:
        self.scanner.stopping.set()
        self.commands.put(None)  # wakes the thread

    def run(self) -> None:
        failure = ""
        try:
            self._keep_time()
        except BaseException:
            failure = f"an internal error stopped the scans:\n{traceback.format_exc()}"
        self._on_end(self.scanner, failure)

    def _keep_time(self) -> None:
        scanner, spin = self.scanner, self._spin
        lateness, scan_time = scanner.timing.lateness.add, scanner.timing.scan_time.add
        while not scanner.stopping.is_set():
            deadline = scanner.deadline
            wait = deadline - spin - monotonic_ns()
            if wait > 2 * LAST_STRETCH:
                self._listen(wait - LAST_STRETCH)
                continue
            if wait > 0:
                sleep(wait / 1e9)
            while (woke := monotonic_ns()) < deadline:
                pass
            scanner.scan(woke)
            now = self.due_back = monotonic_ns()
            scanner.skip_passed(now)
            lateness(woke - deadline)
            scan_time(now - woke)
            while not self.commands.empty():
                self._obey(self.commands.get())
            self._on_idle(now)

    def _listen(self, longest: int) -> None:
        wait = min(longest, ATTEND_EVERY) if self.scanner.needs_attention else longest
        self.due_back = monotonic_ns() + wait
        with suppress(Empty):
            self._obey(self.commands.get(timeout=wait / 1e9))
            self._on_idle(monotonic_ns())
        self.due_back = monotonic_ns()
        self.scanner.attend(monotonic())

    def _obey(self, order: tuple[int, Command] | None) -> None:
        if order is None:
            return
        number, command = order
        loop = self.loops[command.loop]
        loop.now = monotonic()
        try:
            carry_out(loop, command)
        except (InputError, JobError) as refusal:
            self._replies.append((number, refusal.with_traceback(None)))
        else:
            self._replies.append((number, None))
