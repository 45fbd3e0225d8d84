"""What the benchmarks share: a row of results, loops on a libmodbus server, and figures of a process."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import tomlkit

from loopwright.service.project import Project
from loopwright_bridge import Point
from support.libmodbus import Server, register_server, settable

SETPOINT = 140


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    figure: float
    target: float


@contextmanager
def plant(count: int, sample_time: float, pv: float = SETPOINT, **tables: object) -> Iterator[tuple[Project, Server]]:
    """PID loops with weights, filter and limits, each reading an int16 and writing a float32. The PVs stand still."""
    with register_server() as server, tempfile.TemporaryDirectory() as folder:
        with server.link() as link:
            link.write([settable(Point("input", n)) for n in range(count)], [10 * pv] * count)
            link.write([Point("holding", 2 * n, "float32") for n in range(count)], [40] * count)
        loops = {
            f"loop{n}": {
                "sample_time": sample_time,
                "setpoint": SETPOINT,
                "gains": {"kp": 2, "ti": 4, "td": 0.5, "b": 0.7},
                "pv": {"link": "plc", "table": "input", "address": n, "scale": 0.1, "limits": [5, 250]},
                "output": {"link": "plc", "address": 2 * n, "type": "float32", "limits": [0, 100], "safe": 0},
            }
            for n in range(count)
        }
        links = {"plc": {"type": "modbus-tcp", "host": "127.0.0.1", "port": server.port}}
        path = Path(folder, "plant.toml")
        path.write_text(tomlkit.dumps({"links": links, "loops": loops, **tables}))
        yield Project.load(path), server


def cpu_seconds(pid: int) -> float:
    """Of all its threads. The scheduler's own count is far finer than the ticks in /proc/PID/stat."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def descriptors(pid: int) -> int:
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))
