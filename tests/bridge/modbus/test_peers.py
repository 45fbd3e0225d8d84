"""The link against libmodbus and mbpoll, and on real sockets and ptys."""

import socket
import struct
import subprocess
import sys
from contextlib import closing
from itertools import product

import pytest

from loopwright_bridge import LinkDown, LinkError, Point
from loopwright_bridge.modbus.link import ModbusLink
from loopwright_bridge.modbus.rtu import RtuTransport
from loopwright_bridge.modbus.tcp import TcpTransport
from loopwright_bridge.stream import SerialStream
from support.libmodbus import MIRROR, mbpoll, register_server, settable

DEVICE = 7


@pytest.fixture
def server():
    with register_server(rtu=True, device_id=DEVICE) as server:
        yield server


@pytest.fixture(params=["tcp", "rtu"])
def transport(request, server):
    rtu = request.param == "rtu"
    with closing(
        RtuTransport(SerialStream(server.path, 115200)) if rtu else TcpTransport("127.0.0.1", server.port)
    ) as t:
        t.open()
        yield t


@pytest.mark.parametrize("function", [None, 6, 16, 23])
def test_mbpoll_reads_what_we_write(server, transport, function):
    link = ModbusLink(transport, DEVICE, 5, function)
    link.write([Point("holding", 5), Point("coil", 1), Point("coil", 8), Point("coil", 9)], [-1234.4, 1, 0, 1])
    assert mbpoll(server.port, "4", 4, count=3) == [0, -1234, 0]
    assert mbpoll(server.port, "0", 0, count=10) == [0, 1, 0, 0, 0, 0, 0, 0, 0, 1]
    if function != 6:
        link.write([Point("holding", 10, "float32", "CDAB"), Point("holding", 12, "int32", "CDAB")], [-12.5, 70000])
        assert mbpoll(server.port, "4:float", 10) + mbpoll(server.port, "4:int", 12) == [-12.5, 70000]


def test_we_read_what_mbpoll_writes_in_all_four_tables(server, transport):
    mbpoll(server.port, "4:float", 0, 21.75)
    mbpoll(server.port, "4:int", MIRROR + 3, -2334)
    mbpoll(server.port, "0", 17, 1, 0, 1)
    mbpoll(server.port, "0", MIRROR + 2, 1)
    points = [Point("holding", 0, "float32", "CDAB"), Point("input", 3, "int32", "CDAB")]
    points += [Point("coil", at) for at in (17, 18, 19)] + [Point("discrete", at) for at in (1, 2)]
    assert ModbusLink(transport, DEVICE, 5).read(points) == [21.75, -2334, 1, 0, 1, 0, 1]


def test_five_hundred_loops_of_every_type_and_order(transport):
    kinds = list(product(["uint16", "int32", "float32", "float64"], ["ABCD", "CDAB", "BADC", "DCBA"]))
    points = [Point("input", 4 * n, *kinds[n % len(kinds)]) for n in range(500)]
    link = ModbusLink(transport, DEVICE, 5)
    link.write([settable(point) for point in points[:40]], range(40))
    assert link.read(points) == [*range(40), *[0] * 460]


@pytest.mark.parametrize(("table", "count"), [("holding", 300), ("coil", 2100)])
@pytest.mark.parametrize("function", [None, 23])
def test_the_largest_requests_are_accepted(transport, table, count, function):
    link, points = ModbusLink(transport, DEVICE, 5, function), [Point(table, at) for at in range(count)]
    values = [at % 3 % 2 for at in range(count)]
    link.write(points, values)
    assert link.read(points) == values


def test_an_address_past_the_end_costs_that_point_only(transport):
    last, beyond = ModbusLink(transport, DEVICE, 5).read([Point("input", MIRROR - 1), Point("input", MIRROR)])
    assert last == 0
    assert "input register 32768 (function 4): it has no such address" in str(beyond)


def test_a_server_that_dies_takes_the_link_down(server):
    with server.link() as link:
        server.process.kill()
        server.process.wait()
        with pytest.raises(LinkDown):
            link.read([Point()])


@pytest.mark.parametrize("ending", ["close", "reset", "silence"])
def test_every_way_of_losing_a_connection_is_link_down(ending):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        link = ModbusLink(TcpTransport(*listener.getsockname()), timeout=0.02)
        link.open()
        with closing(link), listener.accept()[0] as peer:
            if ending == "reset":
                peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            if ending != "silence":
                peer.close()
            for _ in range(3):
                with pytest.raises(LinkError) as raised:
                    link.write([Point()], [1])
            assert raised.type is LinkDown


def test_requests_are_not_held_back_by_nagle(server):
    with server.link() as link:
        assert link._transport._stream._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_the_link_keeps_the_control_process_light():
    code = "import sys, loopwright_bridge.modbus.link, loopwright_bridge.modbus.rtu; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "scipy", "pydantic", "rich"} & set(modules)
