"""The control process. It reads a `Spec` and then commands from its input, and writes `Report`s to its output.

It ends, with the outputs safe, when told to, on a signal, when a scan fails or hangs, and when its input closes, which
is how it learns that the service process has died.
"""

import gc
import logging
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic, monotonic_ns, sleep
from typing import BinaryIO, TypeVar

from loopwright.engine import realtime
from loopwright.engine.assembly import Engine
from loopwright.engine.links import build_links
from loopwright.engine.messages import Ended, Event, Report, Stop
from loopwright.engine.pacer import Pacer, Reply
from loopwright.engine.rescue import rescue
from loopwright.engine.spec import Spec
from loopwright_bridge.stream import PortBusy

REPORT_EVERY = 0.1  # often enough for a live display, and for the service to tell within a second that we hang
TIMING_EVERY = 5  # reports; the histograms are the bulk of a small report
CONNECT_WAIT = 0.25  # so that a slow loop does not miss its first scan for a link that is about to be up
STOP_WAIT = 0.6  # for a scan in progress and one write, at the usual time-outs; after that the rescue takes over
STALL = 0.75  # a scan hangs when it has taken this much longer than its links' time-outs can explain
STAGGER = 1.0  # seconds, at most, over which the lines are spread
REQUESTS_PER_POINT = 3
GARBAGE = 2000  # objects; a healthy scan leaves none behind, and this many take about 0.1 ms to collect
SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT") if hasattr(signal, name)]

Item = TypeVar("Item")


class ControlProcess:
    def __init__(self, spec: Spec, commands: BinaryIO, reports: BinaryIO) -> None:
        self._commands, self._reports = commands, reports
        links = build_links(spec)
        refusals = realtime.apply(spec.realtime, len({link.line for link in spec.links.values()}))
        self._engine = Engine(spec, links, _start_thread)
        self._engine.events.extend(Event(monotonic(), "", "warning", refusal) for refusal in refusals)
        self._replies: deque[Reply] = deque()
        self._pacers = {
            line: Pacer(scanner, spec.realtime.spin, self._replies, self._on_idle)
            for line, scanner in self._engine.scanners.items()
        }
        self._stall_limits = {line: _stall_limit(spec, line) for line in self._pacers}
        self._hung: set[Pacer] = set()
        self._report_due = threading.Event()
        self._next_report = self._reported = 0
        self._cause: str | None = None  # why it is stopping

    def run(self) -> None:
        for number in SIGNALS:
            signal.signal(number, lambda got, _: self._stop(f"the control process got {signal.Signals(got).name}"))
        _start_thread(self._listen)
        self._connect()
        if self._cause is None:
            self._scan()
        unsafe = {name: cause for pacer in self._pacers.values() if pacer.ident for name, cause in pacer.unsafe.items()}
        self._report()
        if not self._send(Ended(self._cause or "", unsafe)):
            left = rescue(self._engine.spec, {name: self._engine.loops[name].fallback for name in unsafe})
            for name, cause in left.items():
                print(f"{name}: the safe output could not be written: {cause}", file=sys.stderr)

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
                self._stop(str(line.error))

    def _scan(self) -> None:
        offsets = _offsets(self._engine.spec)
        epoch = monotonic_ns() + 1_000_000 * (1 + len(self._pacers))  # a millisecond for each thread to start
        try:
            for line, pacer in self._pacers.items():
                pacer.scanner.start(epoch + offsets[line])
                pacer.due_back = epoch
                pacer.start()
            while self._cause is None:
                self._report_due.wait(1.5 * REPORT_EVERY)
                self._report_due.clear()
                self._watch()
                self._report()
                if gc.get_count()[0] > GARBAGE:  # cycles, such as those of the exceptions of a failing link
                    gc.collect()
        finally:
            self._stop("the control process failed")
            give_up = monotonic() + STOP_WAIT
            for pacer in self._pacers.values():
                if pacer.ident and pacer not in self._hung:
                    pacer.join(max(give_up - monotonic(), 0))

    def _stop(self, cause: str, restore: bool = False) -> None:
        """Takes no lock, so that a signal handler may call it."""
        if self._cause is None:
            self._cause = cause
            for pacer in self._pacers.values():
                pacer.stop(restore)

    def _listen(self) -> None:
        try:
            while True:
                number, command = pickle.load(self._commands)
                if isinstance(command, Stop):
                    self._stop("", command.restore)
                else:
                    self._pacers[self._engine.scanner_of(command.loop).line.name].commands.put((number, command))
        finally:
            self._stop("the service process is gone")
            self._report_due.set()
            sys.exit()  # ends this thread without a traceback

    def _watch(self) -> None:
        for line, pacer in self._pacers.items():
            if pacer.failure:
                self._stop(pacer.failure)
            elif (stalled := (monotonic_ns() - pacer.due_back) / 1e9) > self._stall_limits[line]:
                self._hung.add(pacer)
                self._stop(
                    f"the scan of {line} has hung for {stalled:.1f} s. If the link is only slow, raise its timeout"
                )

    def _on_idle(self, now: int) -> None:
        if now >= self._next_report or self._replies:
            self._next_report = now + round(REPORT_EVERY * 0.99e9)  # or a 10 Hz loop would miss every other turn
            self._report_due.set()

    def _report(self) -> None:
        engine = self._engine
        replies = _drain(self._replies)  # first, so that no reply overtakes the events of its command
        whole = self._reported % TIMING_EVERY == 0 or self._cause is not None
        self._reported += 1
        report = Report(
            events=_drain(engine.events),
            samples=_drain(engine.samples),
            replies=replies,
            tunes={
                name: (str(test.relay.phase), test.relay.progress)
                for name, loop in engine.loops.items()
                if (test := loop.test)
            },
            links={name: device.status for name, device in engine.devices.items()},
            timing={line: scanner.timing for line, scanner in engine.scanners.items()} if whole else {},
        )
        if not self._send(report):
            self._stop("the service process is gone")

    def _send(self, message: Report | Ended) -> bool:
        try:
            self._reports.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
            self._reports.flush()
        except OSError:
            return False
        return True


def _stall_limit(spec: Spec, line: str) -> float:
    """How long a scan of this line may take before it counts as hung."""
    links = {name: link for name, link in spec.links.items() if link.line == line}
    if custom := next((link for link in links.values() if link.type == "custom"), None):
        return STALL + 2 * custom.timeout  # one read and one write
    # Our own links keep their deadlines, but a slow bus may need several requests for each point.
    signals = [signal for loop in spec.loops.values() for signal in (*loop.inputs.values(), loop.output)]
    points = [signal for signal in signals if not isinstance(signal, str) and signal.link in links]
    return STALL + REQUESTS_PER_POINT * (len(points) + len(links)) * max(link.timeout for link in links.values())


def _offsets(spec: Spec) -> dict[str, int]:
    """Nanoseconds by which each line starts later, so that their threads do not all want the interpreter at once.

    Lines that serve the same loop stay in step.
    """
    fastest = min(STAGGER, *(loop.dt for loop in spec.loops.values()))
    lines = dict.fromkeys(link.line for link in spec.links.values())
    offsets = {line: round(1e9 * fastest * index / len(lines)) for index, line in enumerate(lines)}
    for name in spec.loops:
        if len(shared := {spec.links[link].line for loop in spec.chain(name) for link in loop.links}) > 1:
            offsets.update(dict.fromkeys(shared, 0))
    return offsets


def _start_thread(job: Callable[[], None]) -> None:
    threading.Thread(target=job, daemon=True).start()


def _drain(queue: deque[Item]) -> list[Item]:
    return [queue.popleft() for _ in range(len(queue))]


def main() -> None:
    # The pipes move to other descriptors, where a print() in a user's link cannot damage them.
    commands, reports = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    logging.disable()  # a library's log line would wait on the terminal
    with suppress(EOFError):
        ControlProcess(pickle.load(commands), commands, reports).run()
    os._exit(0)  # a thread may be stuck in a link


if __name__ == "__main__":
    main()
