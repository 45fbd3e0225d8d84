"""Each case runs in a process of its own, because the options change the process."""

import subprocess
import sys

APPLY = """
import os, resource, sys
from loopwright.engine import realtime
from loopwright.engine.spec import RealtimeSpec
realtime.LATENCY_DEVICE = sys.argv[1]
{before}
print(*realtime.apply(RealtimeSpec({options}), threads=1), sep="\\n")
{after}
"""


def apply(device, options, before="", after=""):
    code = APPLY.format(options=options, before=before, after=after)
    return subprocess.check_output([sys.executable, "-c", code, device], text=True).strip().splitlines()


def test_options_that_are_permitted_take_effect(tmp_path):
    (device := tmp_path / "latency").touch()
    options = "cpus=(min(os.sched_getaffinity(0)),), keep_awake=True"
    assert apply(device, options, after="print(len(os.sched_getaffinity(0)))") == ["1"]
    assert device.read_bytes() == bytes(4)


def test_each_option_that_is_not_permitted_gives_one_warning_with_the_remedy(tmp_path):
    unprivileged = (
        "import ctypes\n"
        "for limit in (resource.RLIMIT_RTPRIO, resource.RLIMIT_MEMLOCK): resource.setrlimit(limit, (0, 0))\n"
        "os.geteuid() or os.setuid(65534)"
    )
    warnings = apply(tmp_path / "missing", "priority=40, lock_memory=True, keep_awake=True", unprivileged)
    for warning, remedy in zip(warnings, ("CAP_SYS_NICE", "CAP_IPC_LOCK", "udev rule"), strict=True):
        assert remedy in warning and warning.endswith("Going on without it.")
