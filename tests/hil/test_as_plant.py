"""Playing the plant for controllers that are not ours."""

import math
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from time import sleep

import pytest

from loopwright.errors import JobError
from loopwright.hil import as_plant, run_scenario
from loopwright_bridge import LinkError, Point
from loopwright_bridge.modbus.link import ModbusLink
from loopwright_bridge.modbus.tcp import TcpTransport
from loopwright_sim.pty import Pty
from support.libmodbus import build, pty_pair, register_server
from support.scenarios import verdicts, write
from support.uno import TESTS, Uno, build_harness, build_sketch, require_toolchain

POINTS = """
pv = { address = 0, scale = 0.01 }
setpoint = { address = 1, scale = 0.01 }
output = { address = 2, scale = 0.01 }
"""


def scenario(folder, reach, duration, timeline, expect, points=POINTS):
    folder.mkdir(exist_ok=True)
    controller = f"[controller]\n{reach}\nsample_time = 0.02\n[controller.loops.a]\n{points}"
    plants = "[plants.a]\ngain = 2\nlag = 0.3\npv = 20"
    return write(folder, timeline, expect, top=f"duration = {duration}", loops=controller, plants=plants)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def calling(port):
    return f'link = {{ type = "modbus-tcp", host = "127.0.0.1", port = {port}, timeout = 5 }}'


def connect(link, run):
    while not run.done():
        try:
            return link.open()
        except LinkError:
            sleep(0.01)


def c_controller(stack, role, kp):
    """Start the PI controller on libmodbus, and return how a scenario reaches it."""

    def start(*arguments):
        command = [build("pi_controller"), str(kp), "0.3", role, *arguments]
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(process.kill)
        return process.stdout

    if role == "server":
        return calling(int(start().readline()))
    if role == "rtu":
        ours, theirs = stack.enter_context(pty_pair())
        start(theirs).readline()
        return f'link = {{ type = "modbus-rtu", port = "{ours}", baudrate = 115200, timeout = 5 }}'
    start(str(port := free_port()))
    return f"listen = {{ port = {port} }}"


def test_c_controller_is_judged_as_modbus_server_as_client_and_over_serial(tmp_path):
    cases = [("server", 0.5), ("client", 0.5), ("rtu", 0.5), ("server", 0.005)]
    timeline = "{ at = 0.1, setpoint = 40 }, { at = 0.2, load = -10 }"
    expect = "{ from = 2.4, error = 4, output = [16, 24] }"

    def judged(case):
        """A run in which the computer stalled for a good part of its three seconds says nothing, and is repeated."""
        for _ in range(3):
            with ExitStack() as stack:
                path = scenario(tmp_path / "".join(map(str, case)), c_controller(stack, *case), 3, timeline, expect)
                result = run_scenario(path, way="plant")
            times = result.trends["a"].time
            if max(times[1:] - times[:-1]) < 0.25:
                break
        return result

    build("pi_controller")  # once, before the threads need it
    with ThreadPoolExecutor(len(cases)) as pool:  # side by side, because each takes real time
        results = list(pool.map(judged, cases))
    assert [verdicts(result) for result in results] == [[True, True]] * 3 + [[False, False]]


def test_controller_in_an_arduino_sketch_is_reached_by_the_serial_protocol(tmp_path):
    require_toolchain()
    points = 'pv = { channel = "V0", scale = 0.01 }\noutput = { channel = "V1", scale = 0.002 }'  # 0.4 (50 - PV)
    with (
        closing(Uno(build_harness(tmp_path), build_sketch(TESTS / "own_code.ino", tmp_path))) as uno,
        Pty(uno.respond) as port,
    ):
        reach = f'link = {{ type = "serial", port = "{port.path}", timeout = 5 }}'
        result = run_scenario(scenario(tmp_path, reach, 1.2, "", "{ from = 0.8, pv = [25, 42] }", points), way="plant")
    assert result.passed, str(result)


def test_failed_sensor_mode_and_trip_cross_the_wire_to_a_server(tmp_path):
    points = """
    pv = { address = 0, type = "float32", order = "CDAB" }
    output = { address = 2 }
    mode = { table = "coil", address = 0 }
    tripped = { address = 3, type = "bool" }
    """
    with register_server() as server, server.link() as plc:
        plc.write([Point(address=3), Point("coil", 0, "bool")], [1, 1])
        timeline = '{ at = 0, sensor = "nan", mode = "manual" }'
        path = scenario(tmp_path, calling(server.port), 0.1, timeline, "{ trips = false }", points)
        assert "tripped" in run_scenario(path, way="plant").checks[0].measured
        pv, mode = plc.read([Point(type="float32", order="CDAB"), Point("coil", 0, "bool")])
    assert math.isnan(pv)
    assert mode == 0


@pytest.mark.parametrize(("status", "tripped"), [(0b100, True), (0b011, False)])
def test_a_controllers_trip_may_be_one_bit_of_its_status_word(tmp_path, status, tripped):
    with register_server() as server, server.link() as plc:
        plc.write([Point(address=3)], [status])
        points = POINTS + "tripped = { address = 3, bit = 2 }"
        path = scenario(tmp_path, calling(server.port), 0.1, "", "{ trips = false }", points)
        assert run_scenario(path, way="plant").passed is not tripped


def test_controller_that_only_reads_is_an_error_and_stray_bytes_do_no_harm(tmp_path):
    path = scenario(tmp_path, f"listen = {{ port = {(port := free_port())} }}", 0.5, "", "{ pv = [0, 99] }")
    with ThreadPoolExecutor(1) as pool, closing(ModbusLink(TcpTransport("127.0.0.1", port), timeout=5)) as link:
        run = pool.submit(run_scenario, path, way="plant")
        connect(link, run)
        with socket.create_connection(("127.0.0.1", port)) as stray:
            stray.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert link.read([Point(address=0), Point(address=900)]) == [2000, 0]
        with pytest.raises(JobError, match="never wrote the output of a at holding address 2"):
            run.result()


@pytest.mark.parametrize(
    ("reach", "cause"),
    [
        (calling, "cannot be reached"),
        (lambda port: f"listen = {{ port = {port}, wait = 0.05 }}", "no controller called"),
    ],
)
def test_absent_controller_is_an_error(tmp_path, reach, cause):
    with pytest.raises(JobError, match=cause):
        run_scenario(scenario(tmp_path, reach(free_port()), 1, "", "{ pv = [0, 99] }"), way="plant")


@pytest.mark.parametrize(
    ("points", "duration", "cause"),
    [
        (POINTS, 4, "has not called for"),
        (
            POINTS + 'tripped = { address = 3, type = "bool" }',
            0.3,
            "never wrote the trip flag of a at holding address 3",
        ),
    ],
)
def test_controller_that_falls_silent_or_never_tells_of_trips_is_no_pass(
    tmp_path, monkeypatch, points, duration, cause
):
    monkeypatch.setattr(as_plant, "SILENCE", 0.5 if duration > 1 else 60)
    path = scenario(
        tmp_path, f"listen = {{ port = {(port := free_port())} }}", duration, "", "{ pv = [0, 99] }", points
    )
    with ThreadPoolExecutor(1) as pool, closing(ModbusLink(TcpTransport("127.0.0.1", port), timeout=5)) as link:
        run = pool.submit(run_scenario, path, way="plant")
        connect(link, run)
        link.write([Point(address=2)], [0])
        with pytest.raises(JobError, match=cause):
            run.result()


@pytest.mark.parametrize("word", [0x7FC0, 0x7F80], ids=["NaN", "infinity"])
def test_output_that_is_no_number_is_within_no_bounds(tmp_path, word):
    points = 'pv = { address = 0 }\noutput = { address = 2, type = "float32" }'
    with register_server() as server, server.link() as plc:
        plc.write([Point(address=2), Point(address=3)], [word, 0])
        path = scenario(tmp_path, calling(server.port), 0.1, "", "{ output = [0, 100] }", points)
        assert not run_scenario(path, way="plant").passed
