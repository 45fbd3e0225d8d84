"""A thread that writes to the disk, so that a slow or full one holds up nothing else."""

import threading
from collections.abc import Callable
from typing import Self

CONFIRM_WAIT = 2.0  # longer than this, and the disk counts as stalled
RETRY_AFTER = 1.0
STALLED = "the disk is not answering"


class BackgroundWriter:
    """A context manager, which commits once more at its end. Only `flush` and that end wait, and not for long."""

    def __init__(self, name: str, warn: Callable[[str], None]) -> None:
        self.fault = ""
        self._warn = warn
        self._condition = threading.Condition()
        self._asked = self._served = 0
        self._closing = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self.flush_soon()
        self._thread.join(2 * CONFIRM_WAIT)
        if self._thread.is_alive():
            self._fail(STALLED)

    def flush_soon(self) -> int:
        with self._condition:
            self._asked += 1
            self._condition.notify_all()
            return self._asked

    def flush(self) -> bool:
        """Whether everything added so far is safely on the disk."""
        ticket = self.flush_soon()
        with self._condition:
            if not self._condition.wait_for(lambda: self._served >= ticket, CONFIRM_WAIT):
                self._fail(STALLED)
        return not self.fault

    def _commit(self, last: bool) -> float:
        """Write what is waiting. Returns the longest time until the next call."""
        raise NotImplementedError

    def _words(self, cause: str) -> str:
        """The warning for a failure, or with no cause for the recovery."""
        raise NotImplementedError

    def _fail(self, cause: str) -> None:
        first, self.fault = not self.fault, cause
        if first:
            self._warn(self._words(cause))

    def _recover(self) -> None:
        if self.fault:
            self.fault = ""
            self._warn(self._words(""))

    def _run(self) -> None:
        while True:
            closing, ticket = self._closing, self._asked
            wait = self._commit(closing)
            with self._condition:
                self._served = ticket
                self._condition.notify_all()
                if closing:
                    return
                self._condition.wait_for(lambda: self._asked > self._served or self._closing, wait)
