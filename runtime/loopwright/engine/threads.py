"""Where the lines run: all that go over the network as tasks of one thread, and each of the others in threads."""

import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from loopwright.engine.links import is_network
from loopwright.engine.spec import Spec
from loopwright_bridge.waiting import Inbox, Multiplexer

# A line with a shorter sample time would lose scans to a burst of the others, so a few such lines keep their threads.
FAST, FAST_LINES = 0.01, 4

Job = Callable[[], None]


class LineThreads:
    """Make it before the links are opened. Its threads do not keep the process alive."""

    def __init__(self, spec: Spec) -> None:
        self.shared = {link.line for link in spec.links.values() if is_network(link)}
        fast = {spec.links[link].line for loop in spec.loops.values() if loop.dt < FAST for link in loop.links}
        if len(fast & self.shared) <= FAST_LINES:
            self.shared -= fast
        self.count = len({link.line for link in spec.links.values()} - self.shared) + bool(self.shared)
        self._jobs: Inbox[Job | None] = Inbox()
        self._multiplexer: Multiplexer | None = None

    def start(self, line: str, job: Job) -> None:
        """The first call for the network must not race with another. After that, any thread or task may call it."""
        if line not in self.shared:
            return start_thread(job)
        if not self._multiplexer:
            _allow_descriptors()
            self._multiplexer = Multiplexer()
            self._multiplexer.spawn(partial(self._dispatch, self._multiplexer))
            start_thread(self._multiplexer.run)
        self._jobs.put(job)

    def close(self) -> None:
        """The shared thread ends with its last job."""
        self._jobs.put(None)

    def _dispatch(self, multiplexer: Multiplexer) -> None:
        while job := self._jobs.get():
            multiplexer.spawn(_contained(job))


def start_thread(job: Job) -> None:
    threading.Thread(target=job, daemon=True).start()


def _contained(job: Job) -> Job:
    """As in a thread of its own, an error ends this job alone."""

    def contained() -> None:  # a `partial` would deepen the C stack, which is copied at every switch of tasks
        try:
            job()
        except Exception:
            traceback.print_exc()

    return contained


def _allow_descriptors() -> None:
    """Each connection takes one, and the usual soft limit is 1024."""
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
