"""Writing the safe outputs over new connections, when the scans could not do it themselves."""

import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import NoReturn

from loopwright.engine.assembly import Engine
from loopwright.engine.link_calls import LINK_FAILURES, words
from loopwright.engine.links import build_connection
from loopwright.engine.scanner import Scanner
from loopwright.engine.spec import Signal, Spec
from loopwright.engine.threads import LineThreads
from loopwright.engine.unblocked import unblocked_printing
from loopwright.errors import InputError
from loopwright_bridge import Link, LinkDown, Point
from loopwright_bridge.waiting import sleep_until

KEEP_TRYING = 3.0  # long enough for a port to be let go of, or a gateway to notice that our old connection is gone
LAST_ATTEMPT = 2.0  # more, for one that is under way by then: a board may still be booting
PAUSE = 0.05
REPEAT_EVERY = 0.25  # while a write of the control process may still be carried out


def rescue(spec: Spec, outputs: Mapping[str, float | None]) -> dict[str, str]:
    """Write each named loop's output, all lines at once. Returns the loops for which that failed, with the cause."""
    unsafe = {
        name: "its link did not answer"
        for name, value in outputs.items()
        if value is not None and not isinstance(spec.loops[name].output, str)
    }
    if not unsafe:
        return {}
    # A loop that starts tripped would write its safe value too, and that of an earlier file may no longer be safe.
    spec = replace(spec, loops={name: replace(loop, trip=None) for name, loop in spec.loops.items()})
    with unblocked_printing():
        _write(Engine(spec, _links(spec)), outputs, unsafe)
    return dict(unsafe)


def longest_write(spec: Spec, scanner: Scanner) -> float:
    return max(spec.links[device.name].longest_write for device in scanner.line.devices)


class _Unavailable:
    """In the place of a link that can no longer be made, as when its certificate has been removed."""

    def __init__(self, cause: str) -> None:
        self._cause = cause

    def open(self) -> NoReturn:
        raise LinkDown(self._cause)

    def read(self, points: Sequence[Point]) -> NoReturn:
        self.open()

    def write(self, points: Sequence[Point], values: Sequence[float]) -> NoReturn:
        self.open()

    def close(self) -> None:
        pass


def _links(spec: Spec) -> dict[str, Link]:
    """One that cannot be made must not cost the others their safe values."""
    links: dict[str, Link] = {}
    for sharing in spec.connections():
        try:
            links |= build_connection(sharing, spec)
        except LINK_FAILURES as error:
            cause = str(error) if isinstance(error, InputError) else words(error)
            links |= {link.name: _Unavailable(cause) for link in sharing}
    return links


def _write(engine: Engine, outputs: Mapping[str, float | None], unsafe: dict[str, str]) -> None:
    """Each loop leaves `unsafe` as its output is confirmed."""
    start, patience = monotonic(), _patience(engine.spec)

    def serve(scanner: Scanner, names: list[str], done: threading.Event) -> None:
        wanted = {name: outputs[name] for name in names}
        while names:
            failed = scanner.finish({name: outputs[name] for name in names}, monotonic())
            for name in set(names) - failed.keys():
                del unsafe[name]
            unsafe.update(failed)
            names = list(failed) if monotonic() < start + patience[scanner.line.name][0] else []
            sleep_until(monotonic() + (PAUSE if names else 0))
        until = monotonic() + longest_write(engine.spec, scanner)
        while monotonic() < until and not wanted.keys() <= unsafe.keys():
            sleep_until(monotonic() + REPEAT_EVERY)
            scanner.finish(wanted, monotonic())
        scanner.line.close()
        done.set()

    threads, serving = LineThreads(engine.spec), {}
    for line, scanner in engine.scanners.items():
        if names := [loop.spec.name for loop in scanner.loops if loop.spec.name in unsafe]:
            serving[line] = threading.Event()
            threads.start(line, partial(serve, scanner, names, serving[line]))
    threads.close()
    for line, done in serving.items():
        done.wait(max(start + patience[line][1] - monotonic(), 0))


def _patience(spec: Spec) -> dict[str, tuple[float, float]]:
    """For each line: until when attempts are started, which allows for two, and until when the last is waited for."""
    outputs = Counter(
        out.link
        for loop in spec.loops.values()
        for each in loop.outputs.values()
        if isinstance(out := each.output, Signal)
    )
    patience: dict[str, tuple[float, float]] = {}
    for links in spec.connections():
        rests = max(link.connect_delay for link in links) + sum((1 + outputs[link.name]) * link.pause for link in links)
        late = max(link.longest_write for link in links)
        trying = KEEP_TRYING + 2 * rests + late
        neighbours = sum(sorted(link.timeout for link in links)[1:])  # dead ones may have their turns first
        patience |= dict.fromkeys(
            (link.line for link in links), (trying, trying + LAST_ATTEMPT + 2 * neighbours + late)
        )
    return patience
