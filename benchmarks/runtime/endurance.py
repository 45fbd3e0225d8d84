"""Many loops, long runs, and how soon the outputs are safe after a crash."""

import os
import signal
import time
from collections.abc import Iterator
from statistics import median

from cost import DT, saturated_loop
from rig import Row, cpu_seconds, descriptors, megabytes, plant

from loopwright.engine.messages import Change
from loopwright_bridge import Point
from support.commands import running, status, wait_for

SCALE_SECONDS = 60
SOAK_SECONDS, WARM_UP = 600, 90  # by then the service's bounded buffers are full, and history has been written
VIRTUAL_SCANS = 10_000_000
FLAT_MEGABYTES = 2  # what the allocator and SQLite's page cache move by; one leaked float a scan would be many times it
CRASHES = 5


def many_loops() -> Iterator[Row]:
    shares = {}
    for count in (50, 500):
        with plant(count, 0.1) as (project, _), running(project.path):
            pid = status(project.path)["control_pid"]
            start, used = time.monotonic(), cpu_seconds(pid)
            time.sleep(SCALE_SECONDS)
            shares[count] = (cpu_seconds(pid) - used) / (time.monotonic() - start)
            final, memory = status(project.path), megabytes(pid)
        assert {loop["state"] for loop in final["loops"]} == {"auto"}
    timing = final["timing"][0]
    yield Row("500 loops at 10 Hz: overruns", f"in {timing['scans']} scans", timing["overruns"], 0)
    yield Row("500 loops: control process, % of a core", "", 100 * shares[500], 25)
    yield Row("500 loops: control process, MB", "resident", memory, 60)
    each = {count: share / count / 10 * 1e6 for count, share in shares.items()}
    yield Row(
        "cost of a loop's scan with 500 / with 50", f"{each[500]:.1f} µs / {each[50]:.1f} µs", each[500] / each[50], 1
    )


def time_to_safe() -> Iterator[Row]:
    output = [Point("holding", 0, "float32")]
    for what, victim, number in (
        ("the service is killed", "service", signal.SIGKILL),
        ("the control process is killed", "control", signal.SIGKILL),
        ("the control process hangs", "control", signal.SIGSTOP),
    ):
        times = []
        for _ in range(CRASHES):
            with plant(1, 0.1, pv=20) as (project, server), server.link() as link, running(project.path) as service:
                wait_for(lambda link=link: link.read(output)[0] == 100)
                pid, start = (
                    service.pid if victim == "service" else status(project.path)["control_pid"],
                    time.monotonic(),
                )
                os.kill(pid, number)
                wait_for(lambda link=link: link.read(output)[0] == 0)
                times.append(time.monotonic() - start)
        yield Row(
            f"seconds to the safe output when {what}", f"worst of {CRASHES}; median {median(times):.2f}", max(times), 2
        )


def virtual_soak() -> Iterator[Row]:
    engine, pid, marks = saturated_loop(), os.getpid(), []
    for turn in range(100):
        engine.command(Change("oven", setpoint=240.0 - 200 * (turn % 2)))
        engine.run(VIRTUAL_SCANS / 100 * DT)
        marks.append((megabytes(pid), descriptors(pid)))
    assert engine.loops["oven"].state == "auto" and engine.loops["oven"].tick == VIRTUAL_SCANS - 1
    yield from _growth("ten million scans in virtual time", marks[4], marks[-1])


def real_soak() -> Iterator[Row]:
    with plant(1, 0.001, history={"interval": 0.01}) as (project, _), running(project.path) as service:
        pids = {"control process": status(project.path)["control_pid"], "service": service.pid}
        time.sleep(WARM_UP)
        first = {name: (megabytes(pid), descriptors(pid)) for name, pid in pids.items()}
        time.sleep(SOAK_SECONDS)
        for name, pid in pids.items():
            yield from _growth(f"ten minutes at 1 kHz, {name}", first[name], (megabytes(pid), descriptors(pid)))
        assert status(project.path)["loops"][0]["state"] == "auto"


def _growth(what: str, first: tuple[float, int], last: tuple[float, int]) -> Iterator[Row]:
    yield Row(f"{what}: growth in MB", f"{first[0]:.1f} to {last[0]:.1f}", last[0] - first[0], FLAT_MEGABYTES)
    yield Row(f"{what}: growth in descriptors", f"{first[1]} to {last[1]}", last[1] - first[1], 0)
