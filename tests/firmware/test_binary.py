"""The sketch as avr-gcc compiles it, run under simavr."""

from contextlib import closing, contextmanager

import pytest

from loopwright.control.gains import Gains
from loopwright.control.pid import PID
from loopwright_bridge import LinkDown, LinkError, Point
from loopwright_bridge.serial_link import SerialLink
from loopwright_sim import LinearPlant, Process
from loopwright_sim.pty import Pty
from support.uno import RAM_OFFSET, TESTS, Uno, build_sketch, symbols

SENSOR, HEATER = Point(channel="A0"), Point(channel="D5")


@contextmanager
def linked(uno, watchdog=600):
    with (
        Pty(uno.respond) as pty,
        closing(SerialLink(pty.path, timeout=10, watchdog=watchdog, safe={HEATER: 0})) as link,
    ):
        link.open()
        yield link


@pytest.fixture
def own_uno(harness, build_folder):
    with closing(Uno(harness, build_sketch(TESTS / "own_code.ino", build_folder))) as uno:
        yield uno


def test_binary_has_no_heap_and_leaves_half_the_ram_to_its_user(elf):
    names = symbols(elf)
    assert "analogWrite" in names
    assert not names.keys() & {"malloc", "calloc", "realloc", "free", "__brkval", "_Znwj", "_Znaj"}
    assert names["__bss_end"] - RAM_OFFSET - 0x100 < 1024


def test_board_announces_itself(uno):
    assert uno.banner == b"Loopwright, protocol 1\r\n"


def test_loop_closes_through_uart_adc_and_pwm_until_the_host_goes_quiet(uno):
    dt, setpoint = 0.04, 60.0
    uno.process = process = Process(LinearPlant([1.0], [0.3, 1], 0.02, pv=20))
    pid = PID(Gains(kp=2.5, ti=0.3), dt, limits=(0, 100))
    with linked(uno, watchdog=0.2) as link:
        for _ in range(40):
            due = uno.now + dt
            [count] = link.read([SENSOR])
            link.write([HEATER], [pid.step(setpoint, count / 10.23) * 2.55])
            uno.run(due - uno.now)
        assert process.plant.pv == pytest.approx(setpoint, abs=0.5)
        assert uno.level("D5") == pytest.approx(0.4, abs=0.02)

        uno.run(0.14)
        assert uno.level("D5") == pytest.approx(0.4, abs=0.02)
        uno.run(0.05)
        assert uno.level("D5") == 0
        uno.run(0.3)
        assert process.plant.pv < 40
        with pytest.raises(LinkDown, match="watchdog"):
            link.read([SENSOR])


def test_endless_noise_does_not_hold_off_the_watchdog(uno):
    with linked(uno, watchdog=0.05) as link:
        link.write([HEATER], [255])
    for byte in b">1 GET A0*0000\n" * 50:
        uno.c.uno_hear(uno.handle, byte)
        uno.run(0.00008)
    assert uno.level("D5") == 0


def test_watchdog_keeps_time_across_the_wrap_of_millis(uno):
    uno.millis.value = 2**32 - 300_000
    with linked(uno) as link:
        link.write([HEATER], [255])
    uno.wait(599)
    assert uno.level("D5") == 1
    uno.wait(2)
    assert uno.level("D5") == 0


@pytest.mark.parametrize(
    ("pin", "compare", "control", "enable"),
    [(3, 0xB4, 0xB0, 0x20), (9, 0x88, 0x80, 0x80), (10, 0x8A, 0x80, 0x20), (11, 0xB3, 0xB0, 0x80)],
)
def test_pwm_pins_whose_edges_simavr_does_not_show_set_their_timers(uno, pin, compare, control, enable):
    point = Point(channel=f"D{pin}")
    with linked(uno) as link:
        link.write([point], [77])
        assert (uno.memory[compare], uno.memory[control] & enable) == (77, enable)  # OCRnx and COMnx1 of TCCRnA
        link.write([point], [0])
        assert (uno.memory[control] & enable, uno.level(point.channel)) == (0, 0)


def test_users_own_controller_trades_values_through_variables(own_uno):
    pv, output = Point(channel="V0"), Point(channel="V1")
    with linked(own_uno) as link:
        assert isinstance(link.read([output])[0], LinkError)
        link.write([pv], [5250])
        assert link.read([output]) == [-500]
        link.write([pv], [-999_999_999])
        assert isinstance(link.read([output])[0], LinkError)


def test_hardware_watchdog_lets_go_of_the_outputs_when_the_sketch_hangs(own_uno):
    with linked(own_uno) as link:
        link.write([HEATER, Point(channel="V7")], [255, 1])
        assert own_uno.level("D5") == 1
        own_uno.run(1.1)
        assert own_uno.level("D5") is None
        with pytest.raises(LinkDown, match="has reset"):
            link.read([SENSOR])
