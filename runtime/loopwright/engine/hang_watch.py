"""Telling a scan that hangs from one that is slow, and from a pause of the whole computer."""

import math
from collections import Counter
from collections.abc import Mapping
from time import monotonic_ns

from loopwright.engine.pacer import Pacer
from loopwright.engine.scanner import Scanner
from loopwright.engine.spec import Spec

STALL = 0.75  # a scan hangs when it has taken this much longer than its links' time-outs can explain
REQUESTS_PER_POINT = 3  # as while a merged read is compared with its parts
LONGEST_STEP = 0.3  # the watch looks twice as often as this. When it could not, the scans could not run either


class HangWatch:
    """It counts only the time in which it was able to look."""

    def __init__(self, spec: Spec, pacers: Mapping[str, Pacer]) -> None:
        self._pacers = pacers
        self.limits = stall_limits(spec)
        self._stalled: dict[str, float] = {}  # the lines that are overdue
        self._looked_at = monotonic_ns()
        self.hung: list[Scanner] = []

    def allow_for(self, others: Mapping[str, float]) -> None:
        """During a reload, a line may have its earlier limit or one of these."""
        self.limits = self.limits | {line: max(limit, self.limits.get(line, 0.0)) for line, limit in others.items()}

    def look(self) -> str:
        """What hangs, in words; empty if nothing does."""
        now, words = monotonic_ns(), ""
        step, self._looked_at = min((now - self._looked_at) / 1e9, LONGEST_STEP), now
        limits, pacers = self.limits, dict(self._pacers)
        self._stalled = {
            line: min(self._stalled.get(line, 0.0) + step, overdue / 1e9)
            for line, pacer in pacers.items()
            if (overdue := now - pacer.due_back) > 0
        }
        for line, stalled in self._stalled.items():
            if stalled > limits.get(line, math.inf):
                self.hung.append(pacers[line].scanner)
                words = f"the scan of {line} has hung for {stalled:.1f} s. If the link is only slow, raise its timeout"
        return words


def stall_limits(spec: Spec) -> dict[str, float]:
    """How long a scan of each line may take before it counts as hung."""
    signals = [
        signal
        for loop in spec.loops.values()
        for signal in (
            *loop.inputs.values(),
            *(each.output for each in loop.outputs.values()),
            *dict(loop.flags).values(),
        )
    ]
    points = Counter(signal.link for signal in signals if not isinstance(signal, str))
    limits = {}
    for links in spec.connections():
        lines = {link.line for link in links}  # each request may wait for one of every other line on its connection
        longest = len(lines) * max(link.timeout + link.pause for link in links)
        for line in lines:
            # Our own links keep their deadlines, but a slow bus may need several requests for each point.
            requests = REQUESTS_PER_POINT * sum(1 + points[link.name] for link in links if link.line == line)
            limits[line] = STALL + (2 if links[0].type == "custom" else requests) * longest  # one read and one write
    return limits
