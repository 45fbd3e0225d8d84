"""`loopwright check` against devices that are set up wrongly, or have quirks."""

import re
from contextlib import closing
from itertools import count, product
from types import NoneType

import pytest
import tomlkit
from typer.testing import CliRunner

from loopwright.cli.app import app
from loopwright.errors import JobError
from loopwright_bridge import Point, codec
from loopwright_bridge.modbus.link import ModbusLink
from loopwright_bridge.modbus.tcp import TcpTransport
from loopwright_sim.pty import Pty
from support.bench import merged
from support.faults_device import Device, reframe, unframe
from support.faults_gateway import OneConnection
from support.faults_wire import Socket


@pytest.fixture
def gateway():
    with OneConnection([1, 2], latency=0) as gateway:
        yield gateway


@pytest.fixture
def device(gateway):
    gateway.devices[1].tables["holding"].update({10: 140, 100: 40})
    return gateway.devices[1]


@pytest.fixture
def check(gateway, tmp_path):
    def check(loop=None, link=None, expect=0, **top):
        plc = {"type": "modbus-tcp", "host": "127.0.0.1", "port": gateway.port, "timeout": 0.3} | (link or {})
        oven = {
            "sample_time": 1,
            "pv": {"link": "plc", "address": 10, "limits": [5, 250]},
            "output": {"link": "plc", "address": 100, "limits": [0, 100], "safe": 0},
        }
        path = tmp_path / "oven.toml"
        path.write_text(
            tomlkit.dumps(merged({"links": {"plc": plc}, "loops": {"oven": merged(oven, loop or {})}}, top))
        )
        result = CliRunner().invoke(app, ["check", str(path)])
        assert result.exit_code == expect, result.output
        assert isinstance(result.exception, JobError if expect else NoneType), result.exception
        assert all(function <= 4 for device in gateway.devices.values() for function, *_ in device.log)
        return f"{result.output}{result.exception or ''}"

    return check


def hold(device, address, value, type="float32", order="ABCD"):
    data = codec.encode(value, type, order)
    device.tables["holding"].update(
        {address + n: int.from_bytes(data[2 * n : 2 * n + 2]) for n in range(len(data) // 2)}
    )


def second_loop(**changes):
    loop = {"sample_time": 1, "pv": {"link": "plc", "address": 12}}
    return {"other": merged(loop | {"output": {"link": "plc", "address": 101, "limits": [0, 9], "safe": 0}}, changes)}


def test_it_makes_each_read_that_a_run_would_with_several_sample_times(check, device):
    device.tables["holding"].update({12: 90, 15: 7})
    shown = check({"feedforward": {"link": "plc", "address": 15, "gain": 1}}, loops=second_loop(sample_time=0.3))
    assert {(3, 10, 6), (3, 12, 1), (3, 100, 2)} <= set(device.log) and device.log.count((3, 10, 6)) >= 3
    assert "raw 90 = 90" in shown and "parts" not in shown


@pytest.mark.parametrize(("reply", "words"), [(b"\3\6\0\x8c\0\x5a\0\x14", "gives other values"), (None, "no answer")])
def test_a_merged_read_that_goes_wrong_is_told_of_and_the_values_are_right(check, device, reply, words):
    device.tables["holding"][12] = 90
    device.answer = lambda pdu: reply if pdu[4] == 3 else Device.answer(device, pdu)
    shown = check(loops=second_loop())
    assert "raw 90 = 90" in shown and re.search(
        f"warning: links.plc: the read of holding registers 10-12.*{words}", shown
    )


@pytest.mark.parametrize("refusal", [b"\x83\2", None])
def test_it_goes_on_until_the_link_has_found_its_requests(check, gateway, device, refusal):
    addresses, asked = (10, 12, 15, 19, 24, 30), []
    device.tables["holding"].update({at: 10 * at for at in addresses})
    device.answer = lambda pdu: asked.append(pdu) or (refusal if pdu[4] > 6 else Device.answer(device, pdu))
    loops = {
        f"at{at}": second_loop(pv={"address": at}, output={"address": 91 + n})["other"]
        for n, at in enumerate(addresses[1:], 10)
    }
    check(loops=loops, link={"timeout": 0.1})
    checked, link = set(asked), ModbusLink(TcpTransport("127.0.0.1", gateway.port), timeout=0.1)
    with closing(link):
        link.open()
        for _ in range(20):
            link.read([Point(address=at) for at in addresses])
    assert set(asked) == checked


def test_a_point_that_gets_no_answer_is_named_and_the_others_are_shown(check, device):
    device.answer = lambda pdu: None if pdu[2] == 12 else Device.answer(device, pdu)
    shown = check(loops=second_loop(), link={"timeout": 0.1}, expect=1)
    assert re.search("other.pv .*did not answer", shown) and "1 of its links and points could not be read" in shown


def test_links_to_one_gateway_use_one_connection(check, gateway, device):
    two = {"type": "modbus-tcp", "host": "127.0.0.1", "port": gateway.port, "device_id": 2}
    check(links={"two": two}, loops=second_loop(pv={"link": "two"}))
    assert gateway.connections == 1 and gateway.devices[2].log


@pytest.mark.parametrize(
    ("value", "type", "order", "limits"),
    [
        *product([21.5, 21.37], ["float32"], ["CDAB", "BADC", "DCBA"], [[0, 250]]),
        *product([200], ["int32"], ["CDAB", "BADC", "DCBA"], [[0, 250]]),
        *product([21.5, 21.37], ["float32"], ["CDAB"], [None]),
        (200, "int32", "CDAB", None),
        (200, "int16", "BADC", [0, 250]),
    ],
)
def test_a_wrong_order_is_an_error_and_the_right_one_is_shown(check, device, value, type, order, limits):
    hold(device, 10, value, type, order)
    shown = check({"pv": {"type": type, "limits": limits}}, expect=1)
    assert f'  order = "{order}" would give {value}\n' in shown and "1 of its points looks wrong" in shown


def test_a_huge_pv_without_limits_is_an_error(check, device):
    hold(device, 10, -1e28)
    assert "so large" in check({"pv": {"type": "float32", "limits": None}}, expect=1)


def test_the_neighbouring_address_with_a_plausible_value_is_shown(check, device):
    device.refuse = lambda _, asked: 2 * (13 in asked)
    shown = check({"pv": {"address": 11}}, expect=1)
    assert "not within its limits, 5 to 250" in shown and re.findall(".* would give .*", shown) == [
        "  address = 10 would give 140"
    ]


@pytest.mark.parametrize(
    ("loop", "raw", "expect", "words"),
    [
        ({"output": {"address": 20}}, 32767, 1, "the end of the register's range"),
        ({"output": {"address": 20, "invalid": [32767]}}, 32767, 0, "will start from a safe one"),
        ({"output": {"address": 20, "limits": [20, 100], "safe": 20}}, 0, 0, "will start from a safe one"),
        ({"output": {"address": 20}}, 103, 0, "will start from the nearest limit"),
        ({"output": {"address": 20}}, 400, 1, "not within its limits"),
        ({"feedforward": {"link": "plc", "address": 20, "gain": 1}}, 0x8000, 1, "the end of the register's range"),
        ({"position": {"link": "plc", "address": 20, "invalid": [999]}}, 999, 1, "listed as invalid"),
        ({"position": {"link": "plc", "address": 20, "limits": [0, 100]}}, 999, 1, "not within its limits"),
        ({"interlock": {"link": "plc", "address": 20, "bit": 2, "trip_when": False}}, 0xFFFF, 0, "65535, bit 2 = 1"),
    ],
)
def test_the_exit_status_says_whether_a_value_is_believed(check, device, loop, raw, expect, words):
    device.tables["holding"][20] = raw
    assert words in check(loop, expect=expect)


def test_a_pause_too_long_for_the_sample_time_is_warned_of(check, device):
    assert "scans will be skipped" in check({"sample_time": 0.05}, {"pause": 0.04})


@pytest.mark.parametrize(("device_id", "warned"), [(247, False), (248, True), (254, True), (255, False), (0, False)])
def test_a_reserved_device_id_is_warned_of(check, gateway, device, device_id, warned):
    gateway.devices[device_id], gateway.latency[device_id] = device, 0
    assert (f"reserves device_id {device_id}" in check(link={"device_id": device_id})) == warned


def test_a_device_that_misses_every_second_request_is_an_error_with_the_remedy(check, device):
    turns = count()
    device.answer = lambda pdu: None if next(turns) % 2 else Device.answer(device, pdu)
    assert "wants a pause" in check(link={"timeout": 0.03}, expect=1)


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
@pytest.mark.parametrize("port", [Pty, Socket])
def test_two_devices_on_a_local_line_or_on_a_server_speak_rtu_or_ascii(check, gateway, device, framing, port):
    def respond(data):
        request = data[-8:] if framing == "rtu" else data  # a filler may have come just before it
        device_id, pdu = unframe(framing, request) if data else (0, b"")
        return reframe(framing, request, gateway.devices[device_id].answer(pdu)) if device_id else b""

    gateway.devices[2].tables["holding"][12] = 77
    with port(respond) as far:
        name = far.path if port is Pty else f"socket://127.0.0.1:{far.port}"
        line = {"type": f"modbus-{framing}", "port": name, "baudrate": 115200, "timeout": 5}
        links = {"plc": line | {"host": None}, "two": line | {"device_id": 2}}
        shown = check(links=links, loops=second_loop(pv={"link": "two"}))
    assert "raw 140 = 140" in shown and "raw 77 = 77" in shown
