import math
import os
from contextlib import closing

import pytest

from loopwright_bridge import LinkDown, LinkError, Point, WriteRefused
from loopwright_bridge.lines import REPLY, REQUEST, LineReader, encode
from loopwright_bridge.serial_link import RANGES, SerialLink, channel_range
from loopwright_bridge.stream import PortBusy
from loopwright_sim import LinearPlant, Process
from loopwright_sim.serial_board import SerialBoard
from support.boards import Clock, no_reply_needed

PV, OUT, RELAY = Point(channel="A0"), Point(channel="D5"), Point(channel="D7")


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def board(clock):
    process = Process(LinearPlant([1], [10, 1], output=20, pv=40), output=20)
    with SerialBoard([process], clock=clock) as board:
        yield board


@pytest.fixture
def link(board):
    with closing(SerialLink(board.path, timeout=5, watchdog=600, safe={OUT: 10})) as link:
        link.open()
        yield link


def answering(board, reply_to):
    """Have the board answer with sound lines of the test's choosing, or as usual where that gives None."""
    reader, usual = LineReader(REQUEST), board.respond

    def respond(data):
        return b"".join(
            encode(REPLY, number, reply) if (reply := reply_to(body)) else usual(encode(REQUEST, number, body))
            for number, body in reader.feed(data)
        )

    board.respond = respond


def test_running_process_is_read_and_taken_over_untouched(board, link):
    assert link.read([PV, OUT]) == [409, 51]
    assert board.processes[0].output == 20


def test_written_value_reaches_the_process(board, link, clock):
    link.write([OUT], [254.6])
    clock.now += 500
    assert link.read([OUT, PV]) == [255, 1023]
    assert board.processes[0].output == 100


def test_more_points_than_fit_a_line(link):
    points = [Point(channel=name) for name in RANGES if name[0] != "A"]
    values = [RANGES[point.channel][point.channel[0] == "D"] for point in points]
    link.write(points, values)
    assert link.read([*points, points[0]]) == [*values, values[0]]


@pytest.mark.parametrize("value", [-1, 255.6, 1e300, math.nan, math.inf])
def test_value_that_does_not_fit_is_refused_and_the_others_are_written(board, link, value):
    with pytest.raises(WriteRefused, match="D5 takes 0 to 255") as refusal:
        link.write([OUT, RELAY], [value, 1])
    assert list(refusal.value.causes) == [OUT]
    assert board.outputs == {"D5": 51, "D7": 1}


def test_point_without_a_value_fails_alone(link):
    unset, pv, unknown = link.read([Point(channel="V0"), PV, Point(channel="A0 *é\n")])
    assert isinstance(unset, LinkError) and isinstance(unknown, LinkError) and pv == 409


def test_channel_errors_name_the_valid_channels():
    assert channel_range("A5", False) == (0, 1023)
    assert (channel_range("D9", True), channel_range("D13", True)) == ((0, 255), (0, 1))
    with pytest.raises(ValueError, match=r'"A0" is not an output.*D3, D5'):
        channel_range("A0", True)
    with pytest.raises(ValueError, match=r'"D1" is not a channel.*A0 to A5'):
        channel_range("D1", False)


@pytest.mark.parametrize("options", [{"watchdog": 0}, {"watchdog": math.nan}, {"safe": {OUT: 256}}, {"safe": {PV: 0}}])
def test_impossible_settings_are_refused_at_once(options):
    with pytest.raises(ValueError):
        SerialLink("unused", **options)


def test_late_reply_is_not_taken_for_the_next_read(board, link):
    usual, held = board.respond, []
    board.inputs["A1"] = 111
    board.respond = lambda data: held.append(usual(data))
    with no_reply_needed(link), pytest.raises(LinkError, match='did not answer "GET A1"'):
        link.read([Point(channel="A1")])
    board.respond = lambda data: data and b"".join(held) + data + usual(data) * 2  # late, echoed and doubled
    for count in (222, 333):
        board.inputs["A1"] = count
        assert link.read([Point(channel="A1")]) == [count]


@pytest.mark.parametrize("reply", ["OK A1=5", "OK", "OK A0=5 A1=5", "OK A0=1e3", "OK A0=", "ERR SYNTAX"])
def test_reply_to_something_else_is_not_a_reading(board, link, reply):
    answering(board, lambda body: reply)
    with pytest.raises(LinkError, match='answered "GET A0" with'):
        link.read([PV])


def test_count_outside_the_channels_range_is_not_a_reading(board, link):
    answering(board, lambda body: "OK A0=1024")
    assert "outside 0 to 1023" in str(link.read([PV])[0])


@pytest.mark.parametrize("echo", ["?", "99"])
def test_write_that_the_board_did_not_take_is_refused(board, link, echo):
    answering(board, lambda body: f"OK D5={echo}")
    with pytest.raises(WriteRefused, match="refused D5=100"):
        link.write([OUT], [100])


@pytest.mark.parametrize(
    ("command", "reply", "message"),
    [("HELLO", "OK LOOPWRIGHT 2", "Upload the sketch"), ("SAFE", "OK D5=?", "refused the safe value D5=10")],
)
def test_board_that_cannot_keep_the_agreement_is_refused(board, link, command, reply, message):
    answering(board, lambda body: reply if body.startswith(command) else None)
    with pytest.raises(LinkDown, match=message):
        link.open()


@pytest.mark.parametrize("command", ["SAFE", "START"])
def test_reset_during_the_handshake_does_not_lose_the_safe_values(board, link, clock, command):
    resets = [board.reset]
    answering(board, lambda body: resets.pop()() if resets and body.startswith(command) else None)
    link.open()
    link.write([OUT], [200])
    clock.now += 600
    with pytest.raises(LinkDown):
        link.read([PV])
    assert not resets and board.outputs["D5"] == 10


def test_board_whose_replies_are_lost_is_left_to_its_watchdog(board):
    with closing(SerialLink(board.path, timeout=5, watchdog=0.05)) as link:
        link.open()
        board.respond = lambda data: b""
        with no_reply_needed(link):
            with pytest.raises(LinkError):
                link.read([PV])
            with pytest.raises(LinkDown, match="longer than the watchdog time"):
                link.read([PV])


def test_endless_line_costs_one_scan(board, link):
    usual = board.respond
    board.respond = lambda data: b"<1 OK A0=" + b"7" * 4000
    with no_reply_needed(link), pytest.raises(LinkError, match="did not answer"):
        link.read([PV])
    board.respond = usual
    assert link.read([PV]) == [409]


def test_second_link_on_the_port_is_refused_and_disturbs_nothing(board, link):
    with pytest.raises(PortBusy):
        SerialLink(os.path.realpath(board.path)).open()
    assert link.read([PV]) == [409]


def test_pwm_pin_is_no_input_since_it_reads_0_whatever_its_level():
    with pytest.raises(ValueError, match=r'"D3" is a PWM output.*D2, D4'):
        channel_range("D3", False)
