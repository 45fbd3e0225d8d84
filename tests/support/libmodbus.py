"""Modbus peers that we did not write: a register server on libmodbus, and mbpoll.

    with register_server() as server, server.link() as plant:
        plant.write([settable(Point("input", 0))], [215])   # the PV that a client of server.port reads

Holding registers and coils from 32768 up are also the input registers and discrete inputs from 0.
"""

import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from loopwright_bridge.modbus.link import ModbusLink
from loopwright_bridge.modbus.tcp import TcpTransport
from support.peers import require

PEERS = Path(__file__).parent.parent / "peers"
MIRROR = 32768


@cache
def _build_folder():
    return tempfile.TemporaryDirectory(prefix="loopwright-peers-")


@cache
def build(name):
    """Compile tests/peers/NAME.c against libmodbus, once a process."""
    require(shutil.which("cc"), "gcc")
    require(shutil.which("pkg-config"), "pkg-config")
    flags = subprocess.run(["pkg-config", "--cflags", "--libs", "libmodbus"], capture_output=True, text=True)
    require(flags.returncode == 0, "libmodbus-dev")
    program = Path(_build_folder().name, name)
    subprocess.run(["cc", "-O2", "-Wall", PEERS / f"{name}.c", "-o", program, *flags.stdout.split()], check=True)
    return program


def settable(point):
    """The point by which a test sets an input register or a discrete input."""
    table = {"input": "holding", "discrete": "coil"}[point.table]
    return replace(point, table=table, address=MIRROR + point.address)


@dataclass(frozen=True)
class Server:
    port: int
    path: str | None
    """The serial port on which it is an RTU device, at 115200 baud."""
    process: subprocess.Popen

    def link(self, **options):
        """A TCP link of its own, open, that a `with` block closes."""
        link = ModbusLink(TcpTransport("127.0.0.1", self.port), **{"timeout": 5.0, **options})
        link.open()
        return closing(link)


@contextmanager
def _running(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def pty_pair():
    """The two ends of a null-modem cable."""
    require(shutil.which("socat"), "socat")
    with tempfile.TemporaryDirectory() as folder:
        ends = [Path(folder, name) for name in ("host", "device")]
        with _running("socat", *(f"pty,rawer,link={end}" for end in ends)) as socat:
            while not all(end.exists() for end in ends):
                assert socat.poll() is None, "socat ended"
                time.sleep(0.005)
            yield tuple(map(str, ends))


@contextmanager
def register_server(port=0, *, rtu=False, device_id=1):
    """With `rtu`, the same tables are served on `.path` as well as on `.port`."""
    with ExitStack() as stack:
        command, host = [build("register_server"), str(port)], None
        if rtu:
            host, device = stack.enter_context(pty_pair())
            command += [device, str(device_id)]
        process = stack.enter_context(_running(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        yield Server(int(process.stdout.readline()), host, process)


@contextmanager
def rtu_server(device_id):
    """The path of an RTU device at 115200 baud that is served as in libmodbus's own examples."""
    program = build("rtu_server")
    with pty_pair() as (host, device), _running(program, device, str(device_id), stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        yield host


@contextmanager
def slow_devices(count, reply_time):
    """The ports of so many TCP devices, whose registers all read as 400."""
    command = build("slow_devices"), str(count), str(round(reply_time * 1e6))
    with _running(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield [int(port) for port in process.stdout.readline().split()]


def mbpoll(target, table, address, *values, count=1, device_id=1):
    """Write `values`, or read `count` of them. `target` is a TCP port or a path; `table` is as in "4:float".

    mbpoll puts the low word of a 32-bit value first, which is the order CDAB.
    """
    require(shutil.which("mbpoll"), "mbpoll")
    command = ["mbpoll", "-0", "-1", "-q", "-o", "5", "-a", device_id, "-t", table, "-r", address]
    if not values:
        command += ["-c", count]
    if isinstance(target, int):
        command += ["-p", target, "127.0.0.1"]
    else:
        command += ["-m", "rtu", "-b", 115200, "-P", "none", target]
    done = subprocess.run([*map(str, command), "--", *map(str, values)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    # A negative int16 is shown as "65535 (-1)".
    return [float(line.split()[-1].strip("()")) for line in done.stdout.splitlines() if line.startswith("[")]
