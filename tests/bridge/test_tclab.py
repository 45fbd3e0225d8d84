import math
from collections import deque
from contextlib import closing
from random import Random
from types import SimpleNamespace

import pytest
import tclab.tclab as their_client

from loopwright_bridge import LinkDown, LinkError, Point, WriteRefused
from loopwright_bridge.tclab import TCLabLink, channel_range
from loopwright_sim import LinearPlant, Process, tclab_board
from loopwright_sim.tclab_board import TCLabBoard
from support.boards import Clock, no_reply_needed, wait_until

T1, T2, Q1, Q2 = (Point(channel=name) for name in ("T1", "T2", "Q1", "Q2"))


def heaters():
    return [Process(LinearPlant([0.5], [100, 1], output=30, pv=pv), output=30) for pv in (24.766, 35.5)]


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def board(clock):
    with TCLabBoard(heaters(), clock=clock) as board:
        yield board


@pytest.fixture
def link(board):
    with closing(TCLabLink(board.path, timeout=5)) as link:
        link.open()
        yield link


def test_running_heaters_are_read_and_left_as_they_are(link):
    assert link.read([T1, T2, Q1, Q2]) == [24.766, 35.5, 30, 30]


@pytest.mark.parametrize(
    ("version", "old"), [("Version 1.2.1", True), ("1.3.0 Arduino Uno", True), ("1.4.3 Uno", False), ("1.10", False)]
)
def test_the_owner_of_an_old_firmware_is_told_to_upgrade(board, monkeypatch, version, old):
    monkeypatch.setattr(tclab_board, "VERSION", f"TCLab Firmware {version}")
    obey = board._obey
    board._obey = lambda command: obey(command).removesuffix(".000")  # as an old one gives a heater's value
    with closing(TCLabLink(board.path, timeout=5)) as link:
        link.open()
        assert link.read([T1]) == [24.766]
        with pytest.raises(LinkError) as raised:
            link.read([Q1])
    assert ["Upgrade it to 1.4" in text for text in (str(raised.value), "".join(link.notices))] == [old, old]


def test_heater_warms_its_own_sensor(link, clock):
    link.write([Q1], [50.004])
    clock.now += 100
    assert link.read([Q1, T1, T2]) == pytest.approx([50, 24.766 + 10 * (1 - math.exp(-1)), 35.5], abs=0.001)


def test_close_leaves_the_last_value_and_the_board_has_no_watchdog(link, clock):
    link.write([Q1], [15])
    link.close()
    clock.now += 86_400
    link.open()
    assert link.read([Q1]) == [15]


@pytest.mark.parametrize(("point", "value"), [(Q1, 100.01), (Q1, -1), (Q1, math.nan), (T1, 5), (Point(channel="X"), 5)])
def test_bad_write_never_reaches_the_board(link, point, value):
    with pytest.raises(WriteRefused) as refusal:
        link.write([point, Q2], [value, 70])
    assert list(refusal.value.causes) == [point]
    assert link.read([Q1, Q2]) == [30, 70]


def test_unknown_channel_is_not_asked_for(link):
    unknown, heater = link.read([Point(channel="T3"), Q1])
    assert "use T1, T2" in str(unknown) and heater == 30
    with pytest.raises(ValueError, match="use Q1 or Q2"):
        channel_range("T1", True)


def test_unknown_command_turns_the_simulated_heaters_off():
    board = TCLabBoard(heaters())
    assert board.respond(b"T3\r\nR1\r\nR2\r\n") == b"T3\r\n0.000\r\n0.000\r\n"


@pytest.mark.parametrize("reply", [b"766\r\n", b"24.\r\n", b"nan\r\n", b"2\xff.766\r\n", b"924.766\r\n", b"24.766\n"])
def test_garbled_reply_costs_one_scan(board, link, reply):
    usual = board.respond
    board.respond = lambda data: data and reply
    with pytest.raises(LinkError, match='answered "T1" with'):
        link.read([T1])
    board.respond = usual
    assert link.read([T2]) == [35.5]


def test_safe_values_go_out_even_when_no_reply_comes_back(board, link):
    usual = board.respond
    board.respond = lambda data: usual(data) and b""
    with no_reply_needed(link):
        with pytest.raises(LinkError):
            link.read([T1])
        with pytest.raises(LinkError):
            link.write([Q1, Q2], [0, 0])
    wait_until(lambda: [process.output for process in board.processes] == [0, 0])


def test_board_that_stays_silent_is_given_up_and_can_be_opened_again(board, link):
    usual, board.respond = board.respond, lambda data: b""
    errors = []
    with no_reply_needed(link, 0.001):
        for _ in range(100):
            with pytest.raises(LinkError) as error:
                link.read([T1])
            errors.append(error.type)
    assert (errors[0], errors[-1]) == (LinkError, LinkDown)
    link.close()
    board.unplug()
    board.respond = usual
    board.plug()
    link.open()
    assert link.read([T2]) == [35.5]


class SlowWire:
    """Replies keep their order, but any may be lost, cut in two, or held past any number of deadlines."""

    def __init__(self, board, seed):
        self.board, self.random, self.on_the_way, self.trouble = board, Random(seed), deque(), 0.0

    def send(self, data, deadline):
        reply = self.board.respond(data)
        if self.random.random() >= self.trouble / 4:
            cut = self.random.randrange(1, len(reply))
            self.on_the_way += [reply[:cut], reply[cut:]]

    def receive(self, deadline):
        return self.on_the_way.popleft() if self.on_the_way and self.random.random() >= self.trouble else b""

    def discard(self):
        pass  # what is still on the way cannot be discarded


@pytest.mark.parametrize("trouble", [0.05, 0.2, 0.4])
def test_late_reply_is_never_taken_for_another(trouble):
    link = TCLabLink("unused")
    link._stream = wire = SlowWire(TCLabBoard(heaters(), clock=Clock()), seed=1)
    truth, random, good, failed = {T1: 24.766, T2: 35.5, Q2: 30}, Random(2), 0, 0
    for scan in range(6000):
        wire.trouble = trouble if scan % 60 < 50 else 0
        point = random.choice([T1, T2, Q2, Q1])
        try:
            if point is Q1:
                link.write([Q1], [scan % 100])
            else:
                assert link.read([point]) == [truth[point]]
            good += 1
        except LinkError:
            assert scan % 60 < 52, "it has not recovered"
            failed += 1
    assert good > 500 and failed > 500


def test_the_tclab_packages_own_client_drives_the_simulated_board(board, monkeypatch):
    monkeypatch.setattr(their_client, "find_arduino", lambda port: (port, "Arduino Uno"))  # it looks only at USB ports
    monkeypatch.setattr(their_client, "time", SimpleNamespace(sleep=lambda seconds: None))
    usual = board.respond
    # It waits 2 s for a spare line after its first command.
    board.respond = lambda data: usual(data) + (b"\r\n" if data.startswith(b"Q1 0") and not started else b"")
    started = False
    with their_client.TCLab(board.path) as lab:
        started = True
        assert lab.version == "TCLab Firmware 2.0.1 Arduino Uno"
        assert (lab.Q1(42.5), lab.Q2(150), lab.LED(60)) == (42.5, 100, 60)
        assert lab.scan() == (24.766, 35.5, 42.5, 100)
    assert [process.output for process in board.processes] == [0, 0]
