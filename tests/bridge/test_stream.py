import errno
import os
import socket
import termios
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
import serial
from serial import rfc2217

from loopwright_bridge import LinkDown
from loopwright_bridge.serial_stream import PortSettings, SerialStream, serial_stream
from loopwright_bridge.stream import PortBusy
from loopwright_bridge.tcp_stream import TcpStream
from loopwright_sim.pty import Pty


def soon(seconds=5.0):
    return time.monotonic() + seconds


@pytest.fixture
def echo():
    with Pty(lambda data: data) as pty:
        yield pty


@pytest.fixture(params=["serial", "tcp", "socket://"])
def ends(request):
    """An open stream, a function that sends to it from the far end, and one that hangs up there."""
    if request.param == "serial":
        with Pty(lambda data: b"") as pty, closing(SerialStream(pty.path, PortSettings(115200))) as stream:
            stream.open()
            yield stream, pty.send, pty.unplug
    else:
        with socket.create_server(("127.0.0.1", 0)) as server:
            host, port = server.getsockname()
            url = f"socket://localhost:{port}"
            stream = TcpStream(host, port) if request.param == "tcp" else serial_stream(url, PortSettings(9600))
            stream.open()
            with closing(stream), server.accept()[0] as far:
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
    with closing(SerialStream(echo.path, PortSettings(9600))) as stream:
        stream.open()
        stream.send(bytes(range(256)), soon())
        received = b""
        while len(received) < 256 and (more := stream.receive(soon())):
            received += more
    assert received == bytes(range(256))


def test_port_in_use_is_refused_under_any_name(echo):
    with (
        closing(SerialStream(echo.path, PortSettings(9600))) as first,
        closing(SerialStream(os.path.realpath(echo.path), PortSettings(300))) as other,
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
    with closing(SerialStream(echo.path, PortSettings(9600))) as stream:
        stream.open()
    assert not termios.tcgetattr(fd)[2] & termios.HUPCL
    os.close(fd)


def test_port_that_cannot_be_opened_gives_the_remedy(tmp_path, monkeypatch):
    port = tmp_path / "ttyUSB0"
    with pytest.raises(LinkDown, match=r"ttyUSB0 does not exist.*list_ports"):
        SerialStream(str(port), PortSettings(9600)).open()
    port.touch()
    with pytest.raises(LinkDown, match="as a serial port at 9600 baud, 8N1"):
        SerialStream(str(port), PortSettings(9600)).open()

    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(LinkDown, match=r"no permission.*dialout"):
        patch.setattr(os, "open", refuse)  # file modes do not stop root
        SerialStream(str(port), PortSettings(9600)).open()


def test_refused_connection_names_the_address():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        host, port = bound.getsockname()
        with pytest.raises(LinkDown, match=f"cannot connect to {host}:{port}: Connection refused"):
            TcpStream(host, port).open()


@pytest.mark.parametrize("unread", [b"", b"a late reply"])
def test_a_connection_ends_without_a_reset(unread):
    with socket.create_server(("127.0.0.1", 0)) as server:
        stream = TcpStream(*server.getsockname())
        stream.open()
        with server.accept()[0] as far:
            stream.send(b"request", soon())
            assert far.recv(99) == b"request"
            far.sendall(b"reply")
            assert stream.receive(soon()) == b"reply"
            far.sendall(unread)
            stream.close()
            assert far.recv(99) == b""
            assert not far.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)


def test_what_the_peer_has_not_acknowledged_is_not_delivered_after_a_close():
    with socket.create_server(("127.0.0.1", 0)) as server:
        stream = TcpStream(*server.getsockname())
        stream.open()
        with server.accept()[0] as far:
            with pytest.raises(LinkDown):
                stream.send(bytes(64_000_000), soon(0.02))
            stream.close()
            with pytest.raises(ConnectionResetError):
                while far.recv(1 << 20):
                    pass


@pytest.mark.parametrize("port", ["socket://localhost", "rfc2217://:1", "socket://localhost:99999", "loop://"])
def test_an_unsound_url_is_explained(port):
    with pytest.raises(LinkDown, match="is socket://HOST:PORT or rfc2217://HOST:PORT"):
        serial_stream(port, PortSettings(9600)).open()


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial.rfc2217")
def test_an_rfc2217_server_gets_the_settings_and_passes_every_byte_value():
    def serve(server, port):
        with server.accept()[0] as far:
            manager = rfc2217.PortManager(port, SimpleNamespace(write=far.sendall))
            while b"hang up" not in (data := b"".join(manager.filter(far.recv(999)))):
                far.sendall(b"".join(manager.escape(data)))

    with socket.create_server(("127.0.0.1", 0)) as server, serial.serial_for_url("loop://") as port:
        threading.Thread(target=serve, args=(server, port), daemon=True).start()
        url = f"rfc2217://127.0.0.1:{server.getsockname()[1]}"
        with closing(serial_stream(url, PortSettings(19200, 7, "E", 2))) as stream:
            stream.open()
            assert (port.baudrate, port.bytesize, port.parity, port.stopbits) == (19200, 7, "E", 2)
            stream.send(bytes(range(256)), soon())
            received = b""
            while len(received) < 256 and (more := stream.receive(soon())):
                received += more
            assert received == bytes(range(256))
            assert stream.receive(soon(0.01)) == b""
            stream.send(b"hang up", soon())
            with pytest.raises(LinkDown, match="the server closed the connection"):
                stream.receive(soon())


def test_seven_data_bits_and_parity_are_asked_of_the_port(echo, monkeypatch):
    asked = []
    monkeypatch.setattr(termios, "tcsetattr", lambda _fd, _when, settings: asked.append(settings[2]))  # a pty has 8
    with closing(SerialStream(echo.path, PortSettings(9600, 7, "E"))) as stream:
        stream.open()
    assert asked[0] & (termios.CSIZE | termios.PARENB | termios.PARODD) == termios.CS7 | termios.PARENB


@pytest.mark.parametrize(("rts", "sending"), [("send", True), ("receive", False)])
def test_rts_is_switched_around_each_frame_where_the_driver_cannot_do_it(echo, monkeypatch, rts, sending):
    steps = []
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda port: steps.append(port.rts))
    monkeypatch.setattr(serial.Serial, "flush", lambda _: steps.append(stream.receive(soon())))
    with closing(SerialStream(echo.path, PortSettings(9600, rts=rts))) as stream:
        stream.open()
        assert set(steps) == {not sending}
        steps.clear()
        stream.send(b"frame", soon())
    assert steps == [sending, b"frame", not sending]


@pytest.mark.parametrize(("rts", "sending"), [("send", True), ("receive", False)])
def test_rts_is_left_to_a_driver_with_an_rs485_mode(echo, monkeypatch, rts, sending):
    modes = []
    monkeypatch.setattr(serial.Serial, "_set_rs485_mode", lambda _, mode: modes.append(mode))
    with closing(SerialStream(echo.path, PortSettings(9600, rts=rts))) as stream:
        stream.open()
        stream.send(b"frame", soon())  # on a pty, switching RTS would fail
    assert [(mode.rts_level_for_tx, mode.rts_level_for_rx) for mode in modes] == [(sending, not sending)]


def test_rts_on_a_port_without_one_is_explained(echo):
    with pytest.raises(LinkDown, match=r"has no RTS line.*Leave rts out"):
        SerialStream(echo.path, PortSettings(9600, rts="send")).open()
