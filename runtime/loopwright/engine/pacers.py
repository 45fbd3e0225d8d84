"""The pacers of the control process: one for each line, which a reload may replace."""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial

from loopwright.engine.messages import ScanTime
from loopwright.engine.pacer import Pacer, Reply
from loopwright.engine.scanner import Scanner
from loopwright.engine.shutdown import Shutdown
from loopwright.engine.threads import LineThreads


class Pacers:
    """Any thread may call it."""

    def __init__(
        self,
        threads: LineThreads,
        spin: float,
        replies: deque[Reply],
        scans: deque[ScanTime],
        on_idle: Callable[[int], None],
        shutdown: Shutdown,
    ) -> None:
        self._threads, self._shutdown = threads, shutdown
        self._make = partial(
            Pacer, spin=spin, replies=replies, scans=scans, on_idle=on_idle, on_end=shutdown.finish_line
        )
        self._lock = threading.Lock()
        self._stopping = False
        self.by_line: dict[str, Pacer] = {}

    def start(self, scanner: Scanner, due: int, first: Callable[[], None] | None = None) -> None:
        """It counts as hung if it has not come back by `due`. `first` runs where the scans will, before them."""
        line = scanner.line.name
        pacer = self._make(scanner, shares_thread=line in self._threads.shared)
        pacer.due_back = due
        with self._lock:
            if not self._stopping:
                self.by_line[line] = pacer
                self._shutdown.expect(scanner)
                self._threads.start(line, partial(pacer.run, first) if first else pacer.run)

    def forget(self, scanner: Scanner) -> None:
        """Its pacer has left its outputs to others."""
        with self._lock:
            del self.by_line[scanner.line.name]
            self._shutdown.excuse(scanner)

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
            for pacer in self.by_line.values():
                pacer.stop()
