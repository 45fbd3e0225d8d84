"""What the simulated boards share: a port, processes that run in step with a clock, and a reset."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from loopwright_sim.process import Process
from loopwright_sim.pty import Pty


class Board(Pty, ABC):
    """Wrap `respond` to inject faults. It also works without the pseudo-terminal, outside the `with` block."""

    def __init__(
        self, processes: Sequence[Process], path: str | os.PathLike[str] | None, clock: Callable[[], float]
    ) -> None:
        super().__init__(self._respond, path)
        self.processes = tuple(processes)
        self._clock, self._now = clock, clock()
        self._deaf_until: float | None = None
        self._lock = threading.Lock()

    def reset(self, boot_time: float = 0.0) -> None:
        """Drop the outputs and forget the host. The board is deaf for `boot_time`, and then prints its banner."""
        with self._lock:
            self._advance()
            self._forget()
            self._deaf_until = self._now + boot_time

    def _respond(self, data: bytes) -> bytes:
        with self._lock:
            self._advance()
            if self._deaf_until is None:
                return self._answer(data)
            if self._now < self._deaf_until:
                return b""
            self._deaf_until = None
            return self._banner() + self._answer(data)

    def _advance(self) -> None:
        now = self._clock()
        if now > self._now:
            for process in self.processes:
                process.advance(now - self._now)
            self._now = now

    @abstractmethod
    def _answer(self, data: bytes) -> bytes: ...

    @abstractmethod
    def _banner(self) -> bytes: ...

    @abstractmethod
    def _forget(self) -> None: ...
