"""What a reload of a large plant costs the loops that it does not change.

SCHED_FIFO keeps the service and the servers, on the same machine, out of the figures. The peer is a reload of a file
that does not differ: the service reads and checks it, and the control process is told nothing.
"""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import tomlkit
from lateness import PRIORITY
from rig import Row, plant

from loopwright.service.channel import call
from support.bench import merged
from support.commands import running, status, wait_for

LOOPS, SAMPLE_TIME, FAST_SAMPLE_TIME = 500, 0.1, 0.01
RELOADS = 20
REPORTED = 0.7  # seconds, within which the service learns of an overrun


def reloads() -> Iterator[Row]:
    realtime = {"priority": PRIORITY, "keep_awake": True}
    with plant(LOOPS, SAMPLE_TIME, realtime=realtime) as (project, device), plant(1, FAST_SAMPLE_TIME) as (fast, other):
        for server in (device, other):
            os.sched_setscheduler(server.process.pid, os.SCHED_FIFO, os.sched_param(PRIORITY))
        tables, extra = (tomlkit.parse(each.path.read_text()).unwrap() for each in (project, fast))
        tables["links"]["fast"] = extra["links"]["plc"]
        tables["loops"]["fast"] = merged(extra["loops"]["loop0"], {"pv": {"link": "fast"}, "output": {"link": "fast"}})
        edited = merged(tables, {"loops": {"loop0": {"gains": {"kp": 3}}, f"loop{LOOPS - 1}": None}})
        texts, path = [tomlkit.dumps(each) for each in (edited, tables)], project.path
        path.write_text(texts[1])
        ours = peers = 0
        with running(path):
            wait_for(lambda: {loop["state"] for loop in status(path)["loops"]} == {"auto"})
            for number in range(RELOADS):
                peers += _overruns_in_reload(path, differs=False)
                path.write_text(texts[number % 2])
                ours += _overruns_in_reload(path, differs=True)
    what = f"more overruns in {RELOADS} reloads of {LOOPS} loops, with one at {1 / FAST_SAMPLE_TIME:.0f} Hz beside them"
    yield Row(what, f"{ours} / {peers}", ours - peers, 0)


def _overruns_in_reload(path: Path, differs: bool) -> int:
    before = _overruns(path)
    assert bool(call(path, "reload", by="benchmark")["differences"]) == differs
    return _overruns(path) - before


def _overruns(path: Path) -> int:
    time.sleep(REPORTED)
    return sum(line["overruns"] for line in status(path)["timing"])
