"""One line's job: it keeps the scans on their deadlines, and carries out commands between them."""

import traceback
from collections import deque
from collections.abc import Callable
from time import monotonic, monotonic_ns

from loopwright.engine.commands import carry_out
from loopwright.engine.messages import Command, ScanTime
from loopwright.engine.scanner import Scanner
from loopwright.errors import InputError, JobError
from loopwright_bridge.waiting import Inbox, sleep_until

# Times are in nanoseconds. A long wait is spent listening for commands. In a thread of its own, the last stretch is a
# plain sleep, which ends more exactly.
LAST_STRETCH = 20_000_000
ATTEND_EVERY = 50_000_000  # while a line is down or has a safe value to write

Reply = tuple[int, Exception | None]
Order = tuple[int, Command] | Callable[[], None] | None  # a numbered command, a job, or only a call to wake up


class Pacer:
    """`on_idle` is called just after each scan or command, when other work is least in the way of the next.

    `on_end` is called last, with what went wrong if it was not told to stop. `shares_thread` says that `run` is a task.
    """

    __slots__ = (
        "_last_stretch", "_on_end", "_on_idle", "_replies", "_scans", "_spin", "commands", "due_back", "loops",
        "scanner",
    )  # fmt: skip

    def __init__(
        self,
        scanner: Scanner,
        spin: float,
        replies: deque[Reply],
        scans: deque[ScanTime],
        on_idle: Callable[[int], None],
        on_end: Callable[[Scanner, str], None],
        shares_thread: bool,
    ) -> None:
        self._last_stretch = 0 if shares_thread else LAST_STRETCH
        self.scanner, self._spin, self._replies = scanner, round(spin * 1e9), replies
        self._scans, self._on_idle, self._on_end = scans, on_idle, on_end
        self.loops = {loop.spec.name: loop for loop in scanner.loops}
        self.commands: Inbox[Order] = Inbox()
        self.due_back = monotonic_ns()  # a pacer that is long past this hangs

    def stop(self) -> None:
        self.scanner.stopping = True
        self.commands.put(None)  # wakes it

    def hand_over(self, then: Callable[[], None]) -> None:
        """End between two scans, and call `then` in place of `on_end`."""

        def leave() -> None:
            self.scanner.stopping, self._on_end = True, lambda *_: then()

        self.commands.put(leave)

    def run(self, first: Callable[[], None] = lambda: None) -> None:
        failure = ""
        try:
            first()
            self._keep_time()
        except BaseException:
            failure = f"an internal error stopped the scans:\n{traceback.format_exc()}"
        self._on_end(self.scanner, failure)

    def _keep_time(self) -> None:
        scanner, spin, stretch = self.scanner, self._spin, self._last_stretch
        line, scans = scanner.line.name, self._scans
        while not scanner.stopping:
            deadline = scanner.deadline
            # A task listens even when it is late, since that is when the others get the thread.
            listens = not stretch or deadline - spin - monotonic_ns() > 2 * stretch
            if listens and not self._listen(deadline - spin - stretch):
                continue
            if stretch:
                sleep_until((deadline - spin) / 1e9)
            while (woke := monotonic_ns()) < deadline:
                pass
            scanner.scan(woke)
            now = self.due_back = monotonic_ns()
            scanner.skip_passed(now)
            scans.append((line, woke - deadline, now - woke, scanner.overruns))
            while stretch and self.commands:  # a thread with little time between scans never listens
                self._obey(self.commands.get())
            self._on_idle(now)

    def _listen(self, until: int) -> bool:
        """True if the time came with nothing to do before it."""
        self.due_back = until if self.scanner.line.calm else min(until, monotonic_ns() + ATTEND_EVERY)
        if self.commands.wait(self.due_back / 1e9):
            self._obey(self.commands.get())
            self._on_idle(monotonic_ns())
        elif self.due_back == until:
            return True
        self.due_back = monotonic_ns()
        self.scanner.attend(monotonic())
        return False

    def _obey(self, order: Order) -> None:
        if order is None:
            return
        if callable(order):
            return order()
        number, command = order
        loop = self.loops[command.loop]
        loop.now = monotonic()
        try:
            carry_out(loop, command)
        except (InputError, JobError) as refusal:
            self._replies.append((number, refusal.with_traceback(None)))
        else:
            self._replies.append((number, None))
