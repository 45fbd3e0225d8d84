"""docs/serial-protocol.md, held against the firmware's binary and against the simulated board alike."""

import re
from contextlib import closing
from pathlib import Path
from random import Random

import pytest

from loopwright_bridge import LinkDown, Point
from loopwright_bridge.lines import MAX_LINE, REPLY, REQUEST, LineReader, encode
from loopwright_bridge.serial_link import RANGES, SerialLink
from loopwright_sim.pty import Pty
from loopwright_sim.serial_board import SerialBoard
from support.boards import Clock


class Simulated(SerialBoard):
    """With the probes that the Uno under simavr has."""

    def __init__(self):
        self.clock = Clock()
        super().__init__([], clock=self.clock)

    def wait(self, seconds):
        self.clock.now += seconds
        self.respond(b"")

    def set_input(self, channel, count):
        self.inputs[channel] = count

    def level(self, channel):
        return self.outputs[channel] / RANGES[channel][1] if channel in self.outputs else None


@pytest.fixture(params=["firmware", "simulated"])
def board(request):
    return request.getfixturevalue("uno") if request.param == "firmware" else Simulated()


def ask(board, request):
    [(sequence, reply)] = LineReader(REPLY).feed(board.respond(encode(REQUEST, "42", request)))
    assert sequence == "42"
    return reply


def start(board, safe="D5=0", seconds=600):
    assert ask(board, "HELLO") == "OK LOOPWRIGHT 1"
    assert ask(board, f"SAFE {safe}") == f"OK {safe}"
    assert ask(board, f"START {seconds * 1000}") == "OK"


def levels(board, *channels):
    return pytest.approx([board.level(channel) for channel in channels], abs=0.006)


def test_session_in_the_specification_is_what_happens(board):
    page = (Path(__file__).parents[2] / "docs" / "serial-protocol.md").read_text()
    exchanges = re.findall(r"^(>.*)\n(<.*)$", page, re.MULTILINE)
    assert len(exchanges) >= 5
    board.set_input("A0", 512)
    for request, reply in exchanges:
        assert board.respond(f"{request}\r".encode()) == f"{reply}\r\n".encode()


def test_nothing_is_driven_before_the_watchdog_runs(board):
    replies = [ask(board, request) for request in ("SET D5=9", "GET A0", "SAFE D5=0", "START 100")]
    assert replies == ["ERR RESET", "ERR RESET", "ERR ORDER", "ERR ORDER"]
    assert board.level("D5") is None


def test_inputs_are_read(board):
    start(board)
    counts = {"A0": 0, "A1": 1, "A2": 300, "A3": 512, "A4": 1022, "A5": 1023}
    pins = {"D2": 1, "D4": 0, "D7": 1, "D8": 1, "D12": 0, "D13": 1}
    for inputs in (counts, pins):
        for channel, count in inputs.items():
            board.set_input(channel, count)
        assert ask(board, "GET " + " ".join(inputs)) == "OK " + " ".join(f"{c}={n}" for c, n in inputs.items())


def test_outputs_are_driven_and_reading_them_back_does_not_disturb_them(board):
    start(board)
    for duty, bit in [(255, 1), (64, 0), (0, 1), (254, 0), (255, 1), (0, 0)]:
        values = f"D5={duty} D6={255 - duty} D7={bit} D13={1 - bit}"
        assert ask(board, f"SET {values}") == ask(board, "GET D5 D6 D7 D13") == f"OK {values}"
        assert levels(board, "D5", "D6", "D7", "D13") == [duty / 255, 1 - duty / 255, bit, 1 - bit]


def test_channel_that_cannot_be_used_is_refused_alone(board):
    start(board)
    assert ask(board, "SET D5=256 D7=2 D6=-1 A0=1 D1=1 D8=1") == "OK D5=? D7=? D6=? A0=? D1=? D8=1"
    assert ask(board, "GET A6 D14 V0 V8 D08 D8") == "OK A6=? D14=? V0=? V8=? D08=? D8=1"
    assert levels(board, "D5", "D7", "D8") == [None, None, 1]


def test_malformed_request_does_nothing(board):
    start(board)
    for tail in (" D8", " D8=", " D8=1.0", " D8=4294967297", " d8=1", " ", "  D8=1", " D8=1" * 6):
        assert ask(board, f"SET D7=1{tail}") == "ERR SYNTAX"
    assert board.level("D7") is None


def test_damaged_line_gets_no_reply_and_does_not_cost_the_next(board):
    start(board)
    line = encode(REQUEST, "7", "SET D7=1")
    for damaged in (
        line.replace(b"D7", b"D8"),
        line[1:],
        line[:-3],
        line[:-7] + b"\r\n",
        line.replace(b"=", b"\0="),
        encode(REPLY, "7", "SET D7=1"),
        encode(REQUEST, "123456", "SET D7=1"),
        encode(REQUEST, "7", "SET D7=1".ljust(MAX_LINE - 7)),
        b">" + b"9" * 300,
    ):
        assert board.respond(damaged) == b""
        assert ask(board, "GET D7 D8") == "OK D7=0 D8=0"
    assert ask(board, "X" * (MAX_LINE - 9)) == "ERR SYNTAX"


def test_watchdog_sets_safe_values_holds_the_rest_and_stays_tripped(board):
    start(board, "D5=51 D7=1 D8=1")
    ask(board, "SET D5=255 D6=102 D7=0")
    for _ in range(2):
        board.wait(599)
        assert ask(board, "GET D5") == "OK D5=255"
    board.wait(601)
    assert ask(board, "SET D5=255") == "ERR EXPIRED"
    assert levels(board, "D5", "D6", "D7", "D8") == [0.2, 0.4, 1, None]


def test_only_sound_reads_and_writes_feed_the_watchdog(board):
    start(board)
    ask(board, "SET D5=255")
    board.wait(599)
    for request in ("HELLO", "SAFE D5=200", "GET", "NONSENSE"):
        ask(board, request)
    board.respond(b">1 GET A0*0000\r\n")
    board.wait(2)
    assert board.level("D5") == 0


def test_new_host_takes_over_without_a_bump_and_an_output_it_does_not_guard_goes_safe(board):
    start(board, "D5=0 D6=51")
    ask(board, "SET D5=102 D6=255")
    start(board, "D5=0 D7=1")
    assert ask(board, "GET D5 D6 D7") == "OK D5=102 D6=51 D7=1"
    assert levels(board, "D5", "D6", "D7") == [0.4, 0.2, None]


def test_link_notices_a_reset_and_a_watchdog_that_has_acted(board):
    heater = Point(channel="D5")
    with Pty(board.respond) as pty, closing(SerialLink(pty.path, timeout=10, watchdog=600, safe={heater: 51})) as link:
        for mishap, cause, level in [(board.reset, "has reset", None), (lambda: board.wait(601), "watchdog", 0.2)]:
            link.open()
            link.write([heater], [255])
            mishap()
            with pytest.raises(LinkDown, match=cause):
                link.write([heater], [255])
            assert levels(board, "D5") == [level]
            link.close()


def test_closing_and_reopening_the_link_moves_nothing(board):
    heater = Point(channel="D5")
    with Pty(board.respond) as pty:
        with closing(SerialLink(pty.path, timeout=10, safe={heater: 51})) as link:
            link.open()
            link.write([heater], [102])
        with closing(SerialLink(pty.path, timeout=10, safe={heater: 51})) as link:
            link.open()
            assert link.read([heater]) == [102]
            assert levels(board, "D5") == [0.4]


def random_request(random):
    command = random.choice(["HELLO", "START 600000", "GET", "GET", "SET", "SET", "SAFE", "SAFE"])
    if command in ("GET", "SET", "SAFE"):
        for name in random.choices([*RANGES, "A6", "D0", "D14", "V8", "D05", "Z99"], k=random.randint(1, 6)):
            value = random.choice(["0", "1", "2", "255", "256", "-1", "-0", "007", "999999999", "-999999999"])
            command += f" {name}" if command.startswith("GET") else f" {name}={value}"
    if random.random() < 0.25:
        at = random.randint(0, len(command))
        command = command[:at] + random.choice(["", *" *=-9A>\r\0\x7f"]) + command[at + random.randint(0, 1) :]
    return encode(REQUEST, str(random.randrange(100_000)), command)


def test_firmware_and_simulated_board_answer_random_requests_with_the_same_bytes(uno):
    random, simulated, seen = Random(1), Simulated(), b""
    for _ in range(300):
        request = random_request(random)
        if random.random() < 0.03:
            uno.wait(601)
            simulated.wait(601)
        reply = uno.respond(request)
        assert reply == simulated.respond(request), request
        seen += reply
    assert all(word in seen for word in (b"RESET", b"EXPIRED", b"ORDER", b"SYNTAX", b"=?", b"=-999999999"))
