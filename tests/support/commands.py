"""Running the real `loopwright` command against a real device."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager

import tomlkit

from loopwright.errors import JobError
from loopwright.service.channel import call
from support.bench import merged

COMMAND = [sys.executable, "-m", "loopwright"]
PATIENCE = 60  # only a failing test waits this long


def wait_for(condition, limit=PATIENCE):
    give_up = time.monotonic() + limit
    while not (result := condition()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.01)
    return result


def write_config(folder, port, loop=None, **top):
    """One loop, `oven`, on the register map of the virtual PLC."""
    floats = {"link": "plc", "type": "float32", "order": "CDAB"}
    oven = {
        "sample_time": 0.02,
        "setpoint": 200,
        "gains": {"kp": 5, "ti": 0.1},
        "pv": floats | {"table": "input", "address": 2, "limits": [5, 250], "unit": "°C"},
        "output": floats | {"address": 0, "limits": [0, 100], "safe": 3, "unit": "%"},
    }
    links = {"plc": {"type": "modbus-tcp", "host": "127.0.0.1", "port": port, "timeout": 1}}
    path = folder / "oven.toml"
    path.write_text(
        "# my comment\n" + tomlkit.dumps(merged({"links": links, "loops": {"oven": merged(oven, loop or {})}}, top))
    )
    return path


def loopwright(*arguments, expect=0, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=180, **options)
    assert done.returncode == expect and "Traceback" not in done.stderr, done.stdout + done.stderr
    return done


def status(config):
    try:
        return call(config, "status")
    except JobError:
        return None


def state(config, loop=0):
    return (now := status(config)) and now["loops"][loop]["state"]


@contextmanager
def started(*arguments, env=None):
    """The command in the background, in a process group of its own. `.communicate()[0]` is all that it printed."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command = [*COMMAND, *map(str, arguments)]
    with subprocess.Popen(command, env=os.environ | (env or {}), start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def running(config, *arguments, until="auto", env=None):
    with started("run", config, *arguments, env=env) as process:
        wait_for(lambda: process.poll() is not None or state(config) == until)
        assert process.poll() is None, process.communicate()[0]
        yield process
