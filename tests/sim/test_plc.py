"""The virtual PLC, through its registers, on a clock that the tests move."""

import math
import socket
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from loopwright_bridge import LinkError, Point
from loopwright_bridge.modbus.link import ModbusLink
from loopwright_bridge.modbus.request import write_request
from loopwright_bridge.modbus.rtu import RtuTransport
from loopwright_bridge.modbus.tcp import TcpTransport
from loopwright_bridge.serial_stream import PortSettings, SerialStream
from loopwright_sim import LinearPlant, Process, plc
from support.faults_device import crc


def real(table, address):
    return Point(table, address, "float32", "CDAB")


PV, POSITION, FINE_PV, FINE_POSITION = Point("input", 0), Point("input", 1), real("input", 2), real("input", 4)
OUTPUT, LOAD, SETPOINT, MODE = real("holding", 0), real("holding", 2), real("holding", 4), Point("holding", 6)
HEARTBEAT, SWITCH, EXPIRED = Point("holding", 7), Point("coil", 0), Point("discrete", 1)


@pytest.fixture(params=["tcp", "rtu"])
def rig(request, monkeypatch):
    rig = SimpleNamespace(now=0.0)
    monkeypatch.setattr(plc, "monotonic", lambda: rig.now)
    processes = [Process(LinearPlant([2], [10, 1], 1.0, output=5, pv=20), output=5) for _ in range(3)]
    kind = plc.VirtualPLC if request.param == "tcp" else plc.VirtualRtuPLC
    with kind(processes, watchdog=2.0, safe=1.0) as rig.plc:
        if request.param == "tcp":
            rig.transport = TcpTransport("127.0.0.1", rig.plc.port)
        else:
            rig.stream = SerialStream(rig.plc.path, PortSettings(115200))
            rig.transport = RtuTransport(rig.stream, 115200)
        with closing(ModbusLink(rig.transport, timeout=5)) as link:
            link.open()
            rig.read, rig.write = link.read, link.write
            yield rig


def test_a_step_gives_the_plants_response_and_leaves_the_others_alone(rig):
    assert rig.read([PV, OUTPUT]) == [200, 5]
    rig.now = 3.0
    rig.write([OUTPUT], [55])
    rig.now = 14.0
    expected = 20 + 100 * (1 - math.exp(-1))
    assert rig.read([PV, POSITION, FINE_PV, FINE_POSITION]) == pytest.approx([round(10 * expected), 550, expected, 55])
    assert rig.read([Point("input", 10), Point("input", 20)]) == [200, 200]


def test_a_load_adds_to_the_input_of_its_own_plant(rig):
    rig.write([real("holding", 22)], [-3])
    rig.now = 1000.0
    assert rig.read([PV, Point("input", 20), real("holding", 22)]) == [200, 140, -3]


def test_a_pv_out_of_range_stops_at_the_end_of_the_register(rig):
    rig.write([OUTPUT, real("holding", 10)], [3e38, -1e5])
    rig.now = 1000.0
    assert rig.read([PV, Point("input", 10)]) == [32767, -32768]


def test_the_coil_switches_the_output(rig):
    for state in (1, 0):
        rig.write([SWITCH], [state])
        assert rig.read([OUTPUT, SWITCH, real("holding", 10)]) == [100 * state, state, 5]


def test_the_interlock_is_set_by_a_coil_or_from_python(rig):
    interlocks = [Point("discrete", at) for at in (0, 10, 20)]
    rig.write([Point("coil", 21)], [0])
    assert rig.read(interlocks) == [1, 1, 0]
    rig.plc.interlocks[0] = False
    assert rig.read(interlocks) == [0, 1, 0]


def test_spare_registers_keep_their_values(rig):
    rig.write([SETPOINT, MODE], [180.5, 1])
    assert rig.read([OUTPUT, LOAD, SETPOINT, MODE]) == [5, 0, 180.5, 1]


def test_addresses_past_the_last_plant_are_refused(rig):
    assert all("no such address" in str(value) for value in rig.read([Point("input", 30), Point("holding", 30)]))
    with pytest.raises(LinkError, match="no such address"):
        rig.write([Point("coil", 30)], [1])


def test_an_output_that_is_not_a_number_is_refused(rig):
    assert rig.transport.exchange(1, write_request(16, 0, 2, bytes.fromhex("0000 7FC0")), 5) == b"\x90\x03"
    assert rig.read([OUTPUT]) == [5]


def test_the_watchdog_sleeps_until_the_heartbeat_changes(rig):
    rig.write([OUTPUT, HEARTBEAT], [50, 0])
    rig.now = 1000.0
    assert rig.read([OUTPUT, EXPIRED]) == [50, 0]


def test_a_heartbeat_that_stands_still_holds_every_output_safe_until_it_moves(rig):
    for beat in range(1, 5):
        rig.write([OUTPUT, HEARTBEAT], [50, beat])
        rig.now += 1.9
        assert rig.read([OUTPUT, EXPIRED]) == [50, 0]
    rig.write([HEARTBEAT], [4])
    rig.now += 0.2
    rig.write([OUTPUT, SWITCH], [60, 1])
    assert rig.read([OUTPUT, real("holding", 20), EXPIRED]) == [1, 1, 1]
    rig.write([HEARTBEAT], [5])
    rig.write([OUTPUT], [60])
    assert rig.read([OUTPUT, EXPIRED]) == [60, 0]


def test_the_watchdog_acts_at_its_own_time_whenever_the_plant_is_next_read(rig):
    rig.write([HEARTBEAT], [1])
    rig.now = 13.0
    assert rig.read([FINE_PV]) == pytest.approx([20 - 8 * (1 - math.exp(-1))])


def test_another_device_id_gets_no_value(rig):
    with pytest.raises(LinkError):
        ModbusLink(rig.transport, 2, timeout=0.05).read([PV])
    assert rig.read([PV]) == [200]


@pytest.mark.parametrize("rig", ["tcp"], indirect=True)
@pytest.mark.parametrize("device_id", [0, 255])
def test_on_tcp_it_also_answers_as_a_device_that_is_reached_directly(rig, device_id):
    link = ModbusLink(rig.transport, device_id, timeout=5)
    link.write([OUTPUT], [55])
    assert link.read([PV, OUTPUT]) + rig.read([OUTPUT]) == [200, 55, 55]


@pytest.mark.parametrize("rig", ["tcp"], indirect=True)
def test_on_tcp_another_device_id_is_refused_as_by_a_gateway_and_nothing_is_logged(rig, caplog):
    link, before = ModbusLink(rig.transport, 7, timeout=5), rig.read([OUTPUT])
    for request in (lambda: link.write([OUTPUT], [55]), lambda: link.read([PV])):
        with pytest.raises(LinkError, match="exception 11"):
            request()
    assert rig.read([OUTPUT]) == before and not caplog.records


def send(rig, *frames):
    for frame in map(bytes.fromhex, frames):
        rig.stream.send(frame + crc(frame), time.monotonic() + 5)


@pytest.mark.parametrize("rig", ["rtu"], indirect=True)
def test_a_broadcast_is_obeyed_and_not_answered(rig):
    send(rig, "00 06 0006 0001", "00 03 0006 0001", "01 03 0006 0001")
    assert rig.stream.receive(time.monotonic() + 5)[:-2] == bytes.fromhex("01 03 02 0001")


@pytest.mark.parametrize("rig", ["rtu"], indirect=True)
@pytest.mark.parametrize("pdu", ["41", "64 0102 0304 05", "2B 0E 01 00", "07", "08 0000 1234", "09 0000 0001"])
def test_an_unknown_function_is_refused_on_rtu(rig, pdu):
    send(rig, f"01 {pdu}")
    refusal = bytes((1, int(pdu[:2], 16) | 0x80, 1))
    assert rig.stream.receive(time.monotonic() + 5) == refusal + crc(refusal)
    assert rig.read([PV]) == [200]


def test_leaving_the_block_drops_the_clients_and_frees_the_port():
    processes = [Process(LinearPlant([1], [1, 1]))]
    with plc.VirtualPLC(processes) as first:
        client = socket.create_connection(("127.0.0.1", first.port), timeout=10)
        client.sendall(bytes.fromhex("0001 0000 0006 01 04 0000 0001"))
        assert client.recv(99)
        with pytest.raises(OSError, match="in use"), plc.VirtualPLC(processes, port=first.port):
            pass
    with client:
        assert client.recv(99) == b""
    with plc.VirtualPLC(processes, port=first.port) as second:
        assert second.port == first.port
