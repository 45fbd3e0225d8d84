"""Our control process against scenarios. Thresholds are far from what is measured, so a stall changes no verdict."""

import os
import signal
import threading
import time

import pytest

from loopwright.errors import JobError
from loopwright.hil import run_scenario
from loopwright.service.channel import Claim, NotRunning, call
from loopwright_sim import LinearPlant, Process
from loopwright_sim.plc import VirtualPLC
from support.scenarios import verdicts, write

CONFIG = """
links.plc = {{ type = "modbus-tcp", host = "127.0.0.1", port = {port}, timeout = 5 }}

[loops.a]
sample_time = 0.02
setpoint = 50
gains = {{ kp = 0.5, ti = 0.3 }}
pv = {{ link = "plc", table = "input", address = 0, scale = 0.1, limits = [5, 100] }}
output = {{ link = "plc", address = 0, type = "float32", order = "CDAB", limits = [0, 100], safe = 20 }}
"""
PLANT = "[plants.a]\ngain = 2\nlag = 0.3\noutput = 30\npv = 50"


@pytest.fixture
def process():
    return Process(LinearPlant([2], [0.3, 1], output=30, pv=50), output=30)


@pytest.fixture
def rig(tmp_path, process):
    """Writes a scenario whose configuration leads to a virtual PLC."""
    with VirtualPLC([process]) as plc:
        (tmp_path / "rig.toml").write_text(CONFIG.format(port=plc.port))
        yield lambda duration, *parts: write(
            tmp_path, *parts, top=f'duration = {duration}\nconfig = "rig.toml"', loops="", plants=PLANT
        )


def test_rig_gives_the_verdicts_of_virtual_time_and_is_left_safe(rig, process, tmp_path, capsys):
    expect = "{ overshoot = 60, iae = 0.5, trips = false }, { from = 1.8, error = 3 }, { pv = [40, 55] }"
    path = rig(2.5, "{ at = 0, setpoint = 60, gains = { kp = 0.5, ti = 0.31 } }", expect)
    config = (tmp_path / "rig.toml").read_text()
    virtual = run_scenario(path)
    assert process.output == 30
    assert verdicts(run_scenario(path, way="rig")) == verdicts(virtual) == [True, False, True, True, False]
    assert process.output == 20
    assert "a: will drive its output (plc, holding register 0) between 0 and 100" in capsys.readouterr().err
    assert (tmp_path / "rig.toml").read_text() == config


def test_virtual_plc_gives_the_verdicts_of_virtual_time_under_faults(rig, process, tmp_path):
    with (tmp_path / "rig.toml").open("a") as config:
        config.write("safety = { timeout = 0.3, resume = true }")
    timeline = '{ at = 0, sensor = "nan" }, { at = 1, sensor = "ok" }, { at = 2, link = "down" }'
    path = rig(3, timeline, '{ trips = "bad-reading" }, { from = 2, trips = "link" }, { pv = [45, 55] }')
    assert verdicts(run_scenario(path, way="virtual-plc")) == verdicts(run_scenario(path)) == [True, True, False]
    assert process.output == 30


def test_rig_that_another_instance_has_is_refused(rig, process, tmp_path):
    with Claim(tmp_path / "rig.toml"), pytest.raises(JobError, match="another instance"):
        run_scenario(rig(1), way="rig")
    assert process.output == 30


def test_trip_on_a_rig_stays_latched_for_the_next_run(rig):
    assert run_scenario(rig(1, '{ at = 0, mode = "manual", output = 100 }', '{ trips = "pv-limit" }'), way="rig").passed
    with pytest.raises(JobError, match="still tripped from an earlier run"):
        run_scenario(rig(1), way="rig")


def once_running(config, action):
    """Call `action` with the id of the control process, from another thread."""

    def watch():
        for _ in range(3000):
            try:
                status = call(config, "status")
                if status["loops"][0]["setpoint"] == 60:
                    return action(status["control_pid"])
            except NotRunning:
                pass
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()


def test_missed_deadlines_are_reported(rig, tmp_path):
    def pause(pid):
        os.kill(pid, signal.SIGSTOP)
        time.sleep(0.15)
        os.kill(pid, signal.SIGCONT)

    once_running(tmp_path / "rig.toml", pause)
    assert "warning: missed deadlines" in str(run_scenario(rig(1.2, "{ at = 0, setpoint = 60 }"), way="rig"))


def test_run_that_is_cut_short_is_no_pass_and_leaves_the_rig_safe(rig, process, tmp_path):
    once_running(tmp_path / "rig.toml", lambda pid: os.kill(pid, signal.SIGKILL))
    with pytest.raises(JobError, match="killed"):
        run_scenario(rig(60, "{ at = 0, setpoint = 60 }"), way="rig")
    assert process.output == 20
