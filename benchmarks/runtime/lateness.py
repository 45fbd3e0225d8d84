"""Wake-up lateness at 1 kHz, beside cyclictest.

The two run at the same time under the same policy, so they meet the same load and the same stalls of the machine.
Meanwhile one core fits a relay record over and over, and the service writes every sample to its history. `keep_awake`
is on, for both: it is the setting that cyclictest makes by default.
"""

import os
import socket
import subprocess
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
from pages import open_pages
from rig import Row, plant

from loopwright import Autotuner
from loopwright.service.channel import call
from loopwright.service.project import Project
from loopwright.tuning.fit import fit
from loopwright_sim import LinearPlant, Process
from support.commands import running, status

ROUNDS, SECONDS = 7, 5
PRIORITY, SPIN, PAGES = 40, 0.0002, 20
POLICIES = {"normal policy": {}, "SCHED_FIFO": {"priority": PRIORITY}}


@dataclass(frozen=True)
class Round:
    ours: float  # the p99 of the lateness
    peer: float
    stolen: float  # the share of the processors' time that a hypervisor kept from this machine
    drift: float  # how far the scans moved against a perfect 1 kHz grid


def wake_ups() -> Iterator[Row]:
    for policy, realtime in POLICIES.items():
        with _fitting():
            pairs = [(_round(realtime), _round(realtime | {"spin": SPIN})) for _ in range(ROUNDS)]
        plain, spun = zip(*pairs, strict=True)
        yield _ratio(f"p99 lateness / cyclictest, {policy}", plain, 1.25)
        yield _ratio(f"the same with the spin, {policy}", spun, 0.25)
        drift = max(abs(each.drift) for each in plain)
        yield Row(f"drift in {SECONDS} s, in ms, {policy}", f"worst of {ROUNDS}", 1e3 * drift, 0.1)


def with_pages() -> Iterator[Row]:
    for policy, realtime in POLICIES.items():
        with _fitting():
            rounds = [_round(realtime, PAGES) for _ in range(ROUNDS)]
        yield _ratio(f"p99 lateness / cyclictest, {PAGES} pages open, {policy}", rounds, 1.25)


def _ratio(what: str, rounds: Sequence[Round], target: float) -> Row:
    """The median ratio of all rounds. The quietest is shown too: in the others, a host's stalls may hide both."""
    quiet = min(rounds, key=lambda each: each.stolen)
    measured = "; ".join(
        f"{name} {1e6 * median(r.ours for r in some):.0f} / {1e6 * median(r.peer for r in some):.0f} µs, "
        f"{median(r.stolen for r in some):.1%} stolen"
        for name, some in (("median", rounds), ("quietest", [quiet]))
    )
    return Row(what, measured, median(each.ours / each.peer for each in rounds), target)


def _round(realtime: dict, pages: int = 0) -> Round:
    with _instance(realtime, pages) as project:
        before = _stolen()
        peer = _cyclictest(realtime.get("priority"))
        now, stolen = status(project.path), _stolen() - before
        policy = os.sched_getscheduler(now["control_pid"])
        call(project.path, "flush")
        times = np.array([row[0] for row in project.history.samples("loop0")])
    assert (policy == os.SCHED_FIFO) == ("priority" in realtime), "SCHED_FIFO is not permitted; run this as root"
    turns = np.exp(2j * np.pi * (times - times[0]) / 0.001)
    drift = np.angle(turns[-1000:].mean() / turns[:1000].mean()) / (2 * np.pi) * 0.001
    return Round(now["timing"][0]["lateness"]["p99"], peer, stolen, drift)


def _stolen() -> float:
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1) / SECONDS


def _cyclictest(priority: int | None) -> float:
    policy = [f"--priority={priority}", "--policy=fifo"] if priority else ["--policy=other"]
    options = ["--quiet", "--default-system", "--interval=1000", f"--duration={SECONDS}", "--histogram=50000"]
    printed = subprocess.run(["cyclictest", *policy, *options], capture_output=True, text=True, check=True).stdout
    counts = np.cumsum([int(line.split()[1]) for line in printed.splitlines() if line[:1].isdigit()])
    return (np.searchsorted(counts, 0.99 * counts[-1]) + 1) / 1e6  # the edge of its bin, as ours is


@contextmanager
def _instance(realtime: dict, pages: int) -> Iterator[Project]:
    """`loopwright run`, with its history committed every second instead of every thirty."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with (
        plant(1, 0.001, realtime=realtime | {"keep_awake": True}, history={"interval": 0}) as (project, _),
        running(project.path, *(["--web", address] if pages else [])),
        _repeating(lambda: call(project.path, "flush"), pause=1.0),
        ThreadPoolExecutor(1) as browser,
    ):
        load = browser.submit(open_pages, f"http://{address}", pages, SECONDS) if pages else None
        yield project
        assert load is None or not load.result().failures


def _fitting() -> AbstractContextManager[None]:
    oven = Process(LinearPlant([3], [500, 105, 1], 8, output=40, pv=140), output=40, noise=0.05)
    tuner = Autotuner(dt=0.5, output=40, amplitude=10, output_limits=(0, 100), pv_limits=(5, 250))
    while not tuner.done:
        oven.write(tuner.step(oven.read()))
        oven.advance(0.5)
    record = tuner.record()
    return _repeating(lambda: fit(record.dt, record.output, record.pv, before=record.before))


@contextmanager
def _repeating(work: Callable[[], object], pause: float = 0.0) -> Iterator[None]:
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(pause):
            work()

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(repeat)
        try:
            yield
        finally:
            done.set()
        job.result()
