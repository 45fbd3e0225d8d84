"""The control process. It reads a `Spec` and then commands from its input, and writes `Report`s to its output.

It ends, with the outputs safe, when told to, on a signal, when a scan fails or hangs, and when its input closes, which
is how it learns that the service process has died.
"""

import gc
import math
import os
import pickle
import signal
import sys
import threading
from collections import deque
from contextlib import suppress
from functools import partial
from time import monotonic, monotonic_ns, sleep
from typing import BinaryIO

from loopwright.engine import realtime
from loopwright.engine.assembly import Engine
from loopwright.engine.hang_watch import HangWatch
from loopwright.engine.link_process import links_for_scans
from loopwright.engine.messages import ApplyReload, Event, PrepareReload, Stop
from loopwright.engine.pacer import Reply
from loopwright.engine.pacers import Pacers
from loopwright.engine.reloader import CONNECT_WAIT, Reloader
from loopwright.engine.reporter import Reporter
from loopwright.engine.shutdown import Shutdown
from loopwright.engine.spec import Spec
from loopwright.engine.threads import LineThreads, start_thread
from loopwright.engine.trip_keeper import keep_trips
from loopwright.engine.unblocked import unblocked_printing
from loopwright.errors import JobError
from loopwright_bridge.stream import PortBusy

REPORT_EVERY = 0.1  # often enough for a live display, and for the service to tell within a second that we hang
STAGGER = 1.0  # seconds, at most, over which the lines are spread
# Up to so many network lines are spread like the others. More are scanned in bursts, because waking up for each would
# cost more than its scan. A longer burst would use up the time that its lines have to spare on a busy computer.
SPREAD_LINES, BURST_LINES = 8, 150
# A line's first scan costs five times as much as the others, so they start in groups, so many seconds apart.
JOINING_LINES, JOINING_EVERY = 30, 0.1
GARBAGE = 2000  # objects; a healthy scan leaves none behind, and this many take about 0.1 ms to collect
IN_USE = 30  # more for each line: its requests in flight, and its samples that are still to be reported
SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT") if hasattr(signal, name)]


class ControlProcess:
    """The main thread watches the scans, and waits on nothing: not even on the service, which may be suspended."""

    def __init__(self, spec: Spec, commands: BinaryIO, reports: BinaryIO) -> None:
        self._commands = commands
        links = links_for_scans(spec)
        self._threads = threads = LineThreads(spec)
        refusals = realtime.apply(spec.realtime, threads.count)
        self._engine = Engine(spec, links, threads.start)
        self._engine.events.extend(Event(monotonic(), "", "warning", refusal) for refusal in refusals)
        self._replies: deque[Reply] = deque()
        self._shutdown = Shutdown(self._engine)
        self._service_gone = threading.Event()
        self._reporter = Reporter(self._engine, self._replies, reports, self._lose_service)
        self._pacers = Pacers(
            threads, spec.realtime.spin, self._replies, self._engine.scans, self._on_idle, self._shutdown
        )
        self._hangs = HangWatch(spec, self._pacers.by_line)
        self._reloader = Reloader(self._engine, self._pacers, threads, self._hangs, self._shutdown, self._replies)
        self._next_report = 0

    def run(self) -> None:
        shutdown = self._shutdown
        for number in SIGNALS:
            signal.signal(
                number, lambda got, _: shutdown.request(f"the control process got {signal.Signals(got).name}")
            )
        start_thread(self._listen)
        try:
            self._connect()
            if not shutdown.wait(0):
                self._scan()
        finally:
            ended = shutdown.stop_scans(self._pacers.stop, self._hangs.hung, self._reporter.report)
            self._reporter.finish(ended)
            for name, cause in shutdown.stand_in_for_service(ended, self._service_gone).items():
                print(f"{name}: THE SAFE OUTPUT COULD NOT BE WRITTEN: {cause}", file=sys.stderr)
            self._reporter.join()

    def _connect(self) -> None:
        lines = [scanner.line for scanner in self._engine.scanners.values()]
        for line in lines:
            line.reconnect(monotonic())
        # Collections are never automatic, and never look at what exists by now: see _scan.
        gc.collect()
        gc.freeze()
        gc.disable()
        give_up = monotonic() + CONNECT_WAIT
        while any(line.opening for line in lines) and monotonic() < give_up:
            sleep(0.002)
        for line in lines:
            if isinstance(line.error, PortBusy):
                self._shutdown.request(str(line.error))

    def _scan(self) -> None:
        offsets = _offsets(self._engine.spec, self._threads.shared)
        epoch = monotonic_ns() + 1_000_000 * (1 + self._threads.count) + 100_000 * len(offsets)  # time to start
        for line, scanner in self._engine.scanners.items():
            scanner.start(epoch + offsets[line])
            self._pacers.start(scanner, due=epoch)
        start_thread(partial(keep_trips, self._engine))
        while not self._shutdown.wait(1.5 * REPORT_EVERY):
            if hang := self._hangs.look():
                self._shutdown.request(hang)
            self._reporter.report()
            garbage = GARBAGE + IN_USE * len(self._engine.scanners)
            if gc.get_count()[0] > garbage:  # cycles, such as those of the exceptions of a failing link
                gc.collect()

    def _listen(self) -> None:
        try:
            while True:
                number, command = pickle.load(self._commands)
                if isinstance(command, Stop):
                    self._shutdown.request("", command.restore)
                elif isinstance(command, PrepareReload | ApplyReload):
                    self._reloader.obey(number, command)
                elif command.loop in self._engine.loops:
                    self._pacers.by_line[self._engine.scanner_of(command.loop).line.name].commands.put(
                        (number, command)
                    )
                else:
                    self._replies.append((number, JobError(f"{command.loop}: a reload has just removed it")))
        finally:
            self._lose_service()
            sys.exit()  # ends this thread without a traceback

    def _lose_service(self) -> None:
        self._service_gone.set()
        self._shutdown.request("the service process is gone")

    def _on_idle(self, now: int) -> None:
        if now >= self._next_report or self._replies:
            self._next_report = now + round(REPORT_EVERY * 0.99e9)  # or a 10 Hz loop would miss every other turn
            self._shutdown.wake()


def _offsets(spec: Spec, shared: set[str]) -> dict[str, int]:
    """Nanoseconds by which each line starts later, so that they do not all want the interpreter at once.

    Lines that serve the same loop stay in step.
    """
    fastest = min(STAGGER, *(loop.dt for loop in spec.loops.values()))
    lines = dict.fromkeys(link.line for link in spec.links.values())
    burst = [line for line in lines if line in shared] if len(shared) > SPREAD_LINES else []
    spread = [line for line in lines if not (burst and line in shared)]
    bursts = math.ceil(len(burst) / BURST_LINES)
    step = 1e9 * fastest / (len(spread) + bursts)
    offsets = {line: round(step * index) for index, line in enumerate(spread)}
    for index, line in enumerate(burst):
        joins = index // JOINING_LINES * round(1e9 * JOINING_EVERY)
        offsets[line] = joins + round(step * (len(spread) + index * bursts // len(burst)))
    for name in spec.loops:
        if len(serving := {spec.links[link].line for loop in spec.chain(name) for link in loop.links}) > 1:
            offsets.update(dict.fromkeys(serving, 0))
    return offsets


def main() -> None:
    # The pipes move to other descriptors, where a print() in a user's link cannot damage them.
    commands, reports = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with suppress(EOFError), unblocked_printing():
        ControlProcess(pickle.load(commands), commands, reports).run()
    os._exit(0)  # a thread may be stuck in a link


if __name__ == "__main__":
    main()
