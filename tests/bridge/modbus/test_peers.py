"""The link against libmodbus and mbpoll, and on real sockets and ptys."""

import asyncio
import socket
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import product

import pytest
from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from loopwright_bridge import LinkDown, LinkError, Point
from loopwright_bridge.modbus.link import ModbusLink
from loopwright_bridge.modbus.rtu import AsciiTransport, RtuTransport
from loopwright_bridge.modbus.tcp import TcpTransport
from loopwright_bridge.modbus.transport import Pacing
from loopwright_bridge.serial_stream import PortSettings, SerialStream
from loopwright_bridge.tcp_stream import TcpStream
from support.libmodbus import MIRROR, mbpoll, register_server, rtu_server, settable

DEVICE = 7


@pytest.fixture
def server():
    with register_server(rtu=True, device_id=DEVICE) as server:
        yield server


@pytest.fixture(params=["tcp", "rtu"])
def transport(request, server):
    with closing(line(server.path) if request.param == "rtu" else TcpTransport("127.0.0.1", server.port)) as transport:
        transport.open()
        yield transport


def line(path, **pacing):
    return RtuTransport(SerialStream(path, PortSettings(115200)), 115200, pacing=Pacing(**pacing))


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


@pytest.mark.parametrize("serving", ["in a plain loop", "after select"])
@pytest.mark.parametrize("dead_first", [True, False])
def test_a_switched_off_neighbour_costs_a_libmodbus_device_no_request(server, serving, dead_first):
    with rtu_server(DEVICE) as plain:
        path = plain if serving == "in a plain loop" else server.path
        with closing(line(path, pauses={DEVICE: 0, 2: 0})) as transport:
            transport.open()
            healthy, dead = ModbusLink(transport, DEVICE, 5), ModbusLink(transport, 2, 0.02)
            wide, narrow = Point(address=4, type="float32"), Point(address=9)
            calls = [
                lambda link: link.write([wide], [1.5]),
                lambda link: link.read([wide]),
                lambda link: link.write([narrow], [7]),
            ]
            for call in calls * 2:
                if not dead_first:
                    call(healthy)
                with pytest.raises(LinkError, match=r"device 2 .* did not answer"):
                    call(dead)
                call(healthy)
            assert healthy.read([wide, narrow]) == [1.5, 7]


def test_a_request_for_a_dead_neighbour_from_a_run_that_crashed_does_not_cost_the_safe_value(server):
    with closing(line(server.path)) as crashed, pytest.raises(LinkError, match="did not answer"):
        crashed.open()
        ModbusLink(crashed, 2, 0.02).read([Point()])
    with closing(line(server.path, pauses={DEVICE: 0, 2: 0})) as transport:
        transport.open()
        ModbusLink(transport, DEVICE, 5).write([Point(type="int32")], [3])
    assert mbpoll(server.port, "4", 1) == [3]


def test_ascii_against_the_server_of_pymodbus():
    def talk(port):
        with closing(ModbusLink(AsciiTransport(TcpStream("127.0.0.1", port)), DEVICE, 5)) as link:
            link.open()
            points = [Point(address=2 * n, type="float32") for n in range(60)]
            link.write(points, range(60))
            return link.read([*points, Point(address=999)])

    async def serve():
        device = SimDevice(DEVICE, [SimData(0, count=200, datatype=DataType.REGISTERS)])
        server = ModbusTcpServer(device, address=("127.0.0.1", 0), framer=FramerType.ASCII)
        await server.serve_forever(background=True)
        try:
            return await asyncio.to_thread(talk, server.transport.sockets[0].getsockname()[1])
        finally:
            await server.shutdown()

    with ThreadPoolExecutor(1) as pool:  # the browser's tests leave an event loop running in this thread
        *values, beyond = pool.submit(asyncio.run, serve()).result()
    assert values == list(range(60)) and "no such address" in str(beyond)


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
