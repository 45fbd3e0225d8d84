import errno
import os
import socket
import termios
import time
from contextlib import closing

import pytest

from loopwright_bridge import LinkDown
from loopwright_bridge.stream import PortBusy, SerialStream, TcpStream
from loopwright_sim.pty import Pty


def soon(seconds=5.0):
    return time.monotonic() + seconds


@pytest.fixture
def echo():
    with Pty(lambda data: data) as pty:
        yield pty


@pytest.fixture(params=["serial", "tcp"])
def ends(request):
    """An open stream, a function that sends to it from the far end, and one that hangs up there."""
    if request.param == "serial":
        with Pty(lambda data: b"") as pty, closing(SerialStream(pty.path, 115200)) as stream:
            stream.open()
            yield stream, pty.send, pty.unplug
    else:
        with socket.create_server(("127.0.0.1", 0)) as server, closing(TcpStream(*server.getsockname())) as stream:
            stream.open()
            with server.accept()[0] as far:
                yield stream, far.sendall, far.close


def test_silence_ends_at_the_deadline_and_not_before(ends):
    deadline = soon(0.03)
    assert ends[0].receive(deadline) == b""
    assert time.monotonic() >= deadline


def test_waiting_bytes_do_not_stretch_a_deadline(ends):
    stream, send, _ = ends
    send(b"x" * 2000)
    assert stream.receive(soon())
    assert stream.receive(soon(-1)) == b""


def test_discard_drops_what_has_arrived(ends):
    stream, send, _ = ends
    send(b"x" * 1000)
    assert stream.receive(soon())
    stream.discard()
    send(b"new")
    assert stream.receive(soon()) == b"new"


def test_second_open_keeps_the_connection(ends):
    stream, send, _ = ends
    send(b"kept")
    stream.open()
    assert stream.receive(soon()) == b"kept"


@pytest.mark.parametrize("use", [lambda s: s.receive(soon()), lambda s: s.send(b"x", soon()), lambda s: s.discard()])
def test_hang_up_and_close_are_link_down(ends, use):
    stream, _, hang_up = ends
    hang_up()
    with pytest.raises(LinkDown, match="lost"):
        for _ in range(1000):
            use(stream)
    stream.close()
    stream.close()
    with pytest.raises(LinkDown, match="is not"):
        use(stream)


def test_peer_that_takes_no_data_is_link_down_at_the_deadline(ends):
    with pytest.raises(LinkDown, match="takes no more data"):
        ends[0].send(bytes(64_000_000), soon(0.02))


def test_every_byte_value_passes_a_serial_port(echo):
    with closing(SerialStream(echo.path, 9600)) as stream:
        stream.open()
        stream.send(bytes(range(256)), soon())
        received = b""
        while len(received) < 256 and (more := stream.receive(soon())):
            received += more
    assert received == bytes(range(256))


def test_port_in_use_is_refused_under_any_name(echo):
    with (
        closing(SerialStream(echo.path, 9600)) as first,
        closing(SerialStream(os.path.realpath(echo.path), 300)) as other,
    ):
        first.open()
        with pytest.raises(PortBusy, match="in use by another program"):
            other.open()
        first.close()
        other.open()


def test_closing_the_port_leaves_dtr_up(echo):
    fd = os.open(echo.path, os.O_RDWR | os.O_NOCTTY)
    settings = termios.tcgetattr(fd)
    settings[2] |= termios.HUPCL
    termios.tcsetattr(fd, termios.TCSANOW, settings)
    with closing(SerialStream(echo.path, 9600)) as stream:
        stream.open()
    assert not termios.tcgetattr(fd)[2] & termios.HUPCL
    os.close(fd)


def test_port_that_cannot_be_opened_gives_the_remedy(tmp_path, monkeypatch):
    port = tmp_path / "ttyUSB0"
    with pytest.raises(LinkDown, match=r"ttyUSB0 does not exist.*list_ports"):
        SerialStream(str(port), 9600).open()
    port.touch()
    with pytest.raises(LinkDown, match="as a serial port at 9600 baud, 8N1"):
        SerialStream(str(port), 9600).open()

    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(LinkDown, match=r"no permission.*dialout"):
        patch.setattr(os, "open", refuse)  # file modes do not stop root
        SerialStream(str(port), 9600).open()


def test_refused_connection_names_the_address():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        host, port = bound.getsockname()
        with pytest.raises(LinkDown, match=f"cannot connect to {host}:{port}: Connection refused"):
            TcpStream(host, port).open()
