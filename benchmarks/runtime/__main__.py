"""Benchmarks of the runtime, each beside its peer. Exits with 1 if a target is missed. See docs/performance.md."""

import argparse
import os
import platform
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the loopwright command does
sys.path += [str(Path(__file__).parents[2] / folder) for folder in ("tests", "benchmarks")]

import cost
import devices
import endurance
import lateness
import neighbours
import reloading

BENCHMARKS = {
    "step": cost.pid_step,
    "scan": cost.modbus_scan,
    "virtual": cost.virtual_loop,
    "lateness": lateness.wake_ups,
    "pages": lateness.with_pages,
    "neighbours": neighbours.beside_other_links,
    "scale": endurance.many_loops,
    "devices": devices.many_devices,
    "reload": reloading.reloads,
    "safe": endurance.time_to_safe,
    "soak-virtual": endurance.virtual_soak,
    "soak": endurance.real_soak,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"only these, of: {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - BENCHMARKS.keys():
        parser.error(f"there is no benchmark {min(unknown)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}\n")
    print("| what | measured | figure | at most | |\n|---|---|---|---|---|")
    missed = 0
    for name in names:
        for row in BENCHMARKS[name]():
            missed += not row.figure <= row.target
            verdict = "met" if row.figure <= row.target else "MISSED"
            print(f"| {row.what} | {row.measured} | {row.figure:.3g} | {row.target:g} | {verdict} |", flush=True)
    return int(missed > 0)


sys.exit(main())
