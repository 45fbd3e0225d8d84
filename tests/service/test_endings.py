"""However the program ends, the output is left safe."""

import os
import signal
from pathlib import Path

import pytest

from loopwright.service.channel import is_running
from loopwright_sim.serial_board import SerialBoard
from support.commands import COMMAND, PATIENCE, loopwright, running, started, state, status, wait_for, write_config

SAFE = 3


def gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


@pytest.mark.parametrize(
    ("victim", "name", "code", "words"),
    [
        ("service", "SIGTERM", 0, "at their safe values"),
        ("service", "SIGHUP", 0, "at their safe values"),
        ("group", "SIGINT", 0, "at their safe values"),
        ("group", "SIGKILL", -9, ""),
        ("control", "SIGKILL", 1, "killed by signal 9"),
        ("control", "SIGTERM", 1, "got SIGTERM"),
        ("control", "SIGSTOP", 1, "the control process hung"),
    ],
)
def test_a_signal_to_either_process_at_full_power_leaves_the_output_safe(
    tmp_path, plc, slow, victim, name, code, words
):
    config = write_config(tmp_path, plc.port)
    with running(config) as service:
        control = status(config)["control_pid"]
        wait_for(lambda: slow.output == 100)
        os.kill({"service": service.pid, "group": -service.pid, "control": control}[victim], signal.Signals[name])
        printed = service.communicate(timeout=PATIENCE)[0]
    wait_for(lambda: gone(control))
    assert (slow.output, service.returncode) == (SAFE, code) and words in printed and "Traceback" not in printed
    assert printed.startswith("oven: will drive its output (plc, holding register 0) between 0 and 100 %")
    assert not is_running(config)


def test_a_run_under_nohup_outlives_its_terminal(tmp_path, plc, slow, monkeypatch):
    monkeypatch.setattr("support.commands.COMMAND", ["nohup", *COMMAND])
    config = write_config(tmp_path, plc.port)
    with running(config) as service:
        wait_for(lambda: slow.output == 100)
        os.killpg(service.pid, signal.SIGHUP)
        loopwright("set", config, "oven", "--mode", "manual", "--output", "40")
        wait_for(lambda: slow.output == 40)
        assert service.poll() is None


def test_with_both_processes_gone_the_heartbeat_lets_the_plc_take_over(tmp_path, plc, slow):
    config = write_config(tmp_path, plc.port, links={"plc": {"heartbeat": {"address": 7, "period": 0.05}}})
    with running(config) as service:
        control = status(config)["control_pid"]
        wait_for(lambda: slow.output == 100)
        service.send_signal(signal.SIGSTOP)
        os.kill(control, signal.SIGKILL)
        service.kill()
    wait_for(lambda: plc.watchdog_expired and slow.output == 1)


def test_a_serial_port_is_refused_to_a_second_instance_and_reopened_after_a_crash(tmp_path, slow):
    def configure(folder):
        folder.mkdir(exist_ok=True)
        modbus = dict.fromkeys(("table", "address", "type", "order"))
        pv, output = {"channel": "A0", "scale": 400 / 1023}, {"channel": "D5", "scale": 100 / 255, "safe": 20}
        link = {"type": "serial", "host": None, "port": board.path, "watchdog": 600}
        return write_config(folder, 0, {"pv": modbus | pv, "output": modbus | output}, links={"plc": link})

    with SerialBoard([slow], pv_range=(0, 400)) as board, running(config := configure(tmp_path)) as service:
        wait_for(lambda: slow.output == 100)
        assert "in use by another program" in loopwright("run", configure(tmp_path / "second"), expect=1).stderr
        assert slow.output == 100
        os.kill(status(config)["control_pid"], signal.SIGKILL)
        assert service.wait(PATIENCE) == 1 and slow.output == pytest.approx(20)


def test_a_second_instance_is_refused_under_any_name_and_disturbs_nothing(tmp_path, plc, slow):
    config = write_config(tmp_path, plc.port)
    (tmp_path / "alias.toml").symlink_to(config)
    with running(config):
        wait_for(lambda: slow.output == 100)
        assert "already running" in loopwright("run", "alias.toml", cwd=tmp_path, expect=1).stderr
        assert slow.output == 100 and state(config) == "auto"


FILE_LINK = """
import sys, time
from pathlib import Path

class Link:
    def __init__(self, folder):
        self.folder = Path(folder)
    def open(self): print("a stray line on standard output")
    def close(self): pass
    def read(self, points):
        if (self.folder / "fail").exists():
            {failure}
        return [140.0 if point.channel == "pv" else 40.0 for point in points]
    def write(self, points, values):
        (self.folder / "output").write_text(str(values[0]))
"""


@pytest.mark.parametrize(
    ("failure", "words"), [("time.sleep(999)", "has hung"), ("raise KeyboardInterrupt", "internal error")]
)
def test_a_scan_that_hangs_or_dies_ends_the_run_with_the_output_safe(tmp_path, failure, words):
    (tmp_path / "mine.py").write_text(FILE_LINK.format(failure=failure))
    modbus = dict.fromkeys(("table", "address", "type", "order"))
    link = {"type": "custom", "factory": "mine.py:Link", "options": {"folder": str(tmp_path)}}
    link |= dict.fromkeys(("host", "port", "timeout"))
    loop = {"pv": modbus | {"channel": "pv"}, "output": modbus | {"channel": "heater"}}
    with running(write_config(tmp_path, 0, loop, links={"plc": link})) as service:
        (tmp_path / "fail").touch()
        printed = service.communicate(timeout=PATIENCE)[0]
    assert service.returncode == 1 and words in printed and float((tmp_path / "output").read_text()) == SAFE


def test_a_device_that_cannot_be_made_safe_is_reported(tmp_path, slow):
    from loopwright_sim.plc import VirtualPLC

    with VirtualPLC([slow]) as plc:
        config = write_config(tmp_path, plc.port)
    assert "oven: THE SAFE OUTPUT COULD NOT BE WRITTEN" in loopwright("run", config, "--duration", 0.2, expect=1).stderr


def test_an_invalid_configuration_writes_nothing(tmp_path, plc, slow):
    config = write_config(tmp_path, plc.port, {"gains": {"ti": 0}})
    assert "oven.toml: loops.oven.gains.ti: " in loopwright("run", config, expect=2).stderr
    assert slow.output == 40


def test_an_interrupted_tune_leaves_the_output_safe_and_the_file_alone(tmp_path, plc, slow):
    config = write_config(tmp_path, plc.port)
    before = config.read_text()
    with started("tune", config, "oven", "--apply") as tune:
        wait_for(lambda: slow.output != 40)
        tune.send_signal(signal.SIGINT)
        printed = tune.communicate(timeout=PATIENCE)[0]
    assert (tune.returncode, slow.output, config.read_text()) == (1, SAFE, before) and "interrupted" in printed
