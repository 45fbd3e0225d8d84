"""What befalls any board on a USB port."""

import time
from contextlib import closing
from pathlib import Path

import pytest

from loopwright_bridge import LinkDown, Point, serial_link, tclab
from loopwright_sim import LinearPlant, Process
from loopwright_sim.pty import Pty
from loopwright_sim.serial_board import SerialBoard
from loopwright_sim.tclab_board import TCLabBoard


@pytest.fixture(
    params=[(SerialBoard, serial_link.SerialLink, "A0", 409), (TCLabBoard, tclab.TCLabLink, "T1", 40)],
    ids=["serial", "tclab"],
)
def rig(request):
    """A board, the class of its link, a point, and that point's reading."""
    make_board, make_link, channel, reading = request.param
    with make_board([Process(LinearPlant([1], [10, 1], pv=40))]) as board:
        yield board, make_link, Point(channel=channel), reading


def open_ports_and_pipes():
    targets = [path.readlink() for path in list(Path("/proc/self/fd").iterdir()) if path.is_symlink()]
    return sum(str(target).startswith(("/dev/pt", "pipe:")) for target in targets)


def test_replugged_100_times_it_reconnects_each_time_and_leaks_no_descriptor(rig):
    board, make_link, point, reading = rig
    before = open_ports_and_pipes()
    link = make_link(board.path, timeout=2)
    for _ in range(100):
        link.open()
        assert link.read([point]) == [reading]
        board.unplug()
        with pytest.raises(LinkDown):
            link.read([point])
        link.close()
        with pytest.raises(LinkDown, match="does not exist"):
            link.open()
        board.plug()
    assert open_ports_and_pipes() <= before


def test_board_that_is_deaf_for_2_s_and_then_prints_a_banner_is_waited_for(rig):
    board, make_link, point, reading = rig
    start = time.monotonic()
    board.reset(boot_time=2.0)
    board.send(b"\x00\xf8\x14\x10")  # the line floats during a reset, and the bootloader may say something
    with closing(make_link(board.path)) as link:
        link.open()
        assert time.monotonic() - start >= 2.0
        assert link.read([point]) == [reading]


def test_board_that_answers_is_not_waited_for(rig, monkeypatch):
    board, make_link, point, reading = rig
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("it slept"))
    with closing(make_link(board.path, timeout=1000)) as link:  # one time-out would outlast the test
        link.open()
        assert link.read([point]) == [reading]


def test_stranger_is_quoted_and_its_port_released(rig, monkeypatch):
    make_link = rig[1]
    monkeypatch.setattr(serial_link, "BOOT_TIME", 0)
    monkeypatch.setattr(tclab, "BOOT_TIME", 0)
    with Pty(lambda data: b"Grbl 1.1h\r\n") as stranger:
        before = open_ports_and_pipes()
        with pytest.raises(LinkDown, match=r"did not answer.*Grbl 1\.1h.*Check the baudrate"):
            make_link(stranger.path, timeout=0.3).open()
        assert open_ports_and_pipes() <= before
