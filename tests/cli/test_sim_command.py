import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import pytest
import typer
from typer.testing import CliRunner

from loopwright.cli.commands import sim
from loopwright.errors import InputError, JobError
from loopwright_bridge import Point
from loopwright_bridge.serial_link import SerialLink
from loopwright_bridge.tclab import TCLabLink
from support.libmodbus import mbpoll


@contextmanager
def serving(*options, stop=signal.SIGTERM):
    """Yields the port or the path that the command prints, and checks that it ends cleanly."""
    command = [sys.executable, "-m", "loopwright", "sim", *map(str, options)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            place = process.stdout.readline().split()[-1]
            yield int(place.removeprefix("127.0.0.1:")) if ":" in place else place
            process.send_signal(stop)
            assert (process.communicate(timeout=30)[1], process.returncode) == ("", 0)
        finally:
            process.kill()


def eventually(condition):
    give_up = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.02)


@pytest.mark.parametrize("where", [("--port", 0), ("--protocol", "modbus-rtu")], ids=["tcp", "rtu"])
def test_mbpoll_reads_and_writes_the_simulator_and_agrees_on_the_values(where):
    with serving(*where, "--num", 2, "--den", "0.02,1", "--pv", 21.5, "--output", 10, "--count", 2) as place:
        assert mbpoll(place, "3", 0) + mbpoll(place, "4:float", 0) == [215, 10]
        mbpoll(place, "4:float", 0, -12.25)
        eventually(lambda: mbpoll(place, "3:float", 2) == [-23])
        assert mbpoll(place, "3", 0, count=2) + mbpoll(place, "4:float", 0) == [-230, -122, -12.25]
        mbpoll(place, "0", 10, 1)
        eventually(lambda: mbpoll(place, "3", 10) == [2015])
        assert mbpoll(place, "1", 0, count=2) == [1, 0]


@pytest.mark.parametrize(
    ("protocol", "link", "pv", "output", "ambient"),
    [("serial", SerialLink, "A0", "D5", 20 * 1023 / 400), ("tclab", TCLabLink, "T1", "Q1", 20)],
)
def test_the_default_oven_heats_behind_a_board(tmp_path, protocol, link, pv, output, ambient):
    path = tmp_path / "tty"
    with (
        serving("--protocol", protocol, "--path", path, "--delay", 0, stop=signal.SIGINT) as place,
        closing(link(place, timeout=5)) as board,
    ):
        assert place == str(path)
        board.open()
        assert board.read([Point(channel=pv)]) == pytest.approx([ambient], abs=1)
        board.write([Point(channel=output)], [100])
        eventually(lambda: board.read([Point(channel=pv)])[0] > ambient + 2)
    assert not path.is_symlink()


@pytest.fixture
def invoke(monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    app = typer.Typer()
    app.command()(sim.command)
    return lambda options: CliRunner().invoke(app, ["--duration", "0.01", *options.split()], catch_exceptions=False)


@pytest.mark.parametrize("plant", ["oven", "tank", "heat-exchanger"])
def test_a_physical_plant_is_served_for_the_duration(invoke, plant):
    result = invoke(f"--port 0 --plant {plant}")
    assert result.exit_code == 0
    assert plant.replace("-", " ") in result.output


def test_the_default_oven_holds_180_degrees_at_half_output(invoke, monkeypatch):
    served = []
    monkeypatch.setattr(sim, "_wait", lambda server, _: served.extend(server.processes))
    invoke("--port 0 --count 2")
    assert served[0].read() != served[1].read()
    served[0].write(50)
    served[0].advance(100)
    assert served[0].read() == pytest.approx(180, abs=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--num 5", "--num needs --den"),
        ("--den 10;1", '--den: expected finite numbers .* not "10;1"'),
        ("--den nan,1", "--den: expected finite"),
        ("--num 1,1,1 --den 1,1", "improper"),
        ("--delay -1", "--delay: "),
        ("--noise inf", "--noise: "),
        ("--plant tank --den 1,1", "--den does not go with --plant"),
        ("--plant tank --pv 9", "--pv: the level"),
        ("--duration nan", "--duration: must be above 0"),
        ("--watchdog 0", "--watchdog: must be above 0"),
        ("--safe nan", "--safe: "),
        ("--count 1000000000", "--count: .* 6553"),
        ("--protocol tclab --count 3", "heaters for 2"),
        ("--protocol serial --pv-range 5", "--pv-range: expected two"),
        ("--protocol serial --port 1", "--port is not for serial"),
    ],
)
def test_bad_options_are_named(invoke, options, message):
    with pytest.raises(InputError, match=message):
        invoke(options if "--protocol" in options else f"--port 0 {options}")


def test_a_busy_port_is_a_clear_error(invoke):
    with socket.create_server(("127.0.0.1", 0)) as other, pytest.raises(JobError, match=r"port is in use.*--port"):
        invoke(f"--port {other.getsockname()[1]}")


def test_a_file_in_the_way_of_the_link_is_kept(invoke, tmp_path):
    (path := tmp_path / "notes").write_text("mine")
    with pytest.raises(JobError, match="exists"):
        invoke(f"--protocol modbus-rtu --path {path}")
    assert path.read_text() == "mine"
