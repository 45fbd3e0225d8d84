"""A reload in real time: the steps of `Reload`, each on its line's own turn, from a thread that may wait."""

import threading
import traceback
from collections import deque
from functools import partial
from time import monotonic, monotonic_ns, sleep

from loopwright.engine.assembly import Engine
from loopwright.engine.hang_watch import HangWatch, stall_limits
from loopwright.engine.link_process import links_for_scans
from loopwright.engine.messages import ApplyReload, LeftUnsafe, PrepareReload
from loopwright.engine.pacer import Reply
from loopwright.engine.pacers import Pacers
from loopwright.engine.realtime import drop_priority
from loopwright.engine.reload import Reload
from loopwright.engine.rescue import KEEP_TRYING
from loopwright.engine.shutdown import STOP_PAUSES, Shutdown
from loopwright.engine.threads import LineThreads, start_thread
from loopwright.errors import InputError, JobError
from loopwright_bridge.waiting import sleep_until

CONNECT_WAIT = 0.25  # so that a loop does not miss its first scan for a link that is about to be up
OPENING_WAIT = 5.0  # for a link that is to be closed, but is in the middle of an attempt to open
LOOK_EVERY = 0.001


class Reloader:
    """The service sends one order at a time, and no other command in between."""

    def __init__(
        self,
        engine: Engine,
        pacers: Pacers,
        threads: LineThreads,
        hangs: HangWatch,
        shutdown: Shutdown,
        replies: deque[Reply],
    ) -> None:
        self._engine, self._pacers, self._threads = engine, pacers, threads
        self._hangs, self._shutdown, self._replies = hangs, shutdown, replies
        self._lock = threading.Lock()  # guards the two sets below
        self._released: set[str] = set()
        self._unstarted: set[str] = set()
        self._activated = threading.Semaphore(0)

    def obey(self, number: int, order: PrepareReload | ApplyReload) -> None:
        start_thread(partial(self._obey, number, order))

    def _obey(self, number: int, order: PrepareReload | ApplyReload) -> None:
        try:
            outcome = self._prepare(order) if isinstance(order, PrepareReload) else self._apply()
        except BaseException:
            return self._shutdown.request(f"an internal error stopped a reload:\n{traceback.format_exc()}")
        self._replies.append((number, outcome))
        self._shutdown.wake()

    def _prepare(self, order: PrepareReload) -> Exception | None:
        """All work that grows with the number of unchanged loops belongs here, below the priority of the scans."""
        try:
            drop_priority()
            spec = order.changes.applied(self._engine.spec, order.part)
            self._reload = Reload(self._engine, spec, order.changes, links_for_scans(spec, order.changes.links))
            self._stall_limits, self._shared = stall_limits(spec), LineThreads(spec).shared
        except (InputError, JobError) as refusal:
            return type(refusal)(str(refusal))
        except BaseException as error:  # nothing has been touched, so the loops can go on
            return JobError(f"an internal error, which should be reported: {error!r}")
        return None

    def _apply(self) -> LeftUnsafe | None:
        reload, pacers = self._reload, dict(self._pacers.by_line)
        self._shutdown.reload = reload
        self._hangs.allow_for(self._stall_limits)

        retired = threading.Semaphore(0)
        for line in reload.retiring:
            pacers[line].commands.put(partial(self._retire, line, retired))
        for _ in reload.retiring:
            retired.acquire()
        links = [link for link in self._engine.spec.links.values() if link.line in reload.retiring]
        longer = (link.connect_delay + STOP_PAUSES * link.pause + link.longest_write for link in links)
        give_up = monotonic() + KEEP_TRYING + max(longer, default=0)
        while (unsafe := reload.unsafe()) and monotonic() < give_up:
            sleep(10 * LOOK_EVERY)

        self._released, self._unstarted = set(), set(reload.beginning)
        self._start_lines()
        for line in reload.ending:
            pacers[line].hand_over(partial(self._release, line))
        for _ in (*reload.ending, *reload.beginning):
            self._activated.acquire()
        reload.finish()
        self._hangs.limits = self._stall_limits
        self._shutdown.reload = None
        del self._reload
        return LeftUnsafe(unsafe) if unsafe else None

    def _retire(self, line: str, done: threading.Semaphore) -> None:
        self._reload.retire(line, monotonic())
        done.release()

    def _release(self, line: str) -> None:
        reload, scanner = self._reload, self._reload.ending[line]
        give_up = monotonic() + OPENING_WAIT
        while scanner.line.opening and not reload.keeps_open(line) and monotonic() < give_up:
            self._pacers.by_line[line].due_back = monotonic_ns()
            sleep_until(monotonic() + LOOK_EVERY)
        reload.release(line)
        self._pacers.forget(scanner)
        with self._lock:
            self._released.add(line)
        self._start_lines()
        self._activated.release()

    def _start_lines(self) -> None:
        reload = self._reload
        with self._lock:
            ready = {line for line in self._unstarted if reload.follows[line] <= self._released}
            self._unstarted -= ready
        for line in ready:
            if not reload.keeps_open(line):  # an open connection stays with the thread that waits on it
                self._threads.shared.add(line) if line in self._shared else self._threads.shared.discard(line)
            self._pacers.start(reload.beginning[line], monotonic_ns(), partial(self._activate, line))

    def _activate(self, line: str) -> None:
        reload = self._reload
        reload.activate(line, monotonic_ns())
        wire, give_up = reload.beginning[line].line, monotonic() + CONNECT_WAIT * (not reload.keeps_open(line))
        self._activated.release()
        while wire.opening and monotonic() < give_up:
            sleep_until(monotonic() + LOOK_EVERY)
