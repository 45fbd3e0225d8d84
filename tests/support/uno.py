"""Builds the firmware, and runs the binary under simavr in virtual time."""

import ctypes
import shutil
import subprocess
import threading
from pathlib import Path

from support.peers import require

TESTS = Path(__file__).parents[1] / "firmware"
FIRMWARE = TESTS.parents[1] / "firmware_bridge" / "firmware"
FREQUENCY = 16_000_000
BYTE_TIME = 10 / 115200
PWM_PERIOD = 256 * 64 / FREQUENCY  # of D5 and D6
RAM_OFFSET = 0x800000  # of data addresses in an AVR's ELF file


def require_toolchain():
    tools = all(map(shutil.which, ("avr-g++", "cc", "make")))
    libraries = Path("/usr/include/simavr").exists() and Path("/usr/share/arduino/hardware").exists()
    require(tools and libraries, "make gcc-avr avr-libc arduino-core-avr libsimavr-dev libelf-dev")


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def build_sketch(sketch, folder):
    run("make", "-C", FIRMWARE, f"SKETCH={sketch}", f"BUILD={folder}")
    return folder / f"{sketch.stem}.elf"


def build_harness(folder):
    library = folder / "harness.so"
    run("cc", "-O2", "-shared", "-fPIC", "-I/usr/include/simavr", TESTS / "harness.c", "-lsimavr", "-o", library)
    harness = ctypes.CDLL(library)
    harness.uno_open.restype = harness.uno_memory.restype = ctypes.c_void_p
    harness.uno_run.restype = harness.uno_high_cycles.restype = ctypes.c_long
    return harness


def symbols(elf):
    rows = (line.split() for line in run("avr-nm", "--defined-only", elf).splitlines())
    return {name: int(address, 16) for address, _, name in rows}


class Uno:
    """`process`, if set, is driven by the mean level of D5, in %, and gives 0 to 5 V on A0 for 0 to 100."""

    def __init__(self, harness, elf):
        self.c, self.handle = harness, ctypes.c_void_p(harness.uno_open(bytes(elf)))
        assert self.handle
        self.symbols = symbols(elf)
        self.memory = (ctypes.c_uint8 * 0x900).from_address(harness.uno_memory(self.handle))
        self.millis = ctypes.c_uint32.from_buffer(self.memory, self.symbols["timer0_millis"] - RAM_OFFSET)
        self.process, self.now = None, 0.0
        self.lock = threading.RLock()
        self.run(0.005)
        self.banner = self.take()

    def close(self):
        self.c.uno_close(self.handle)

    def reset(self):
        with self.lock:
            self.c.uno_reset(self.handle)
            self.run(0.005)

    def run(self, seconds):
        with self.lock:
            end = self.now + seconds
            while self.now < end:
                high = self.c.uno_high_cycles(self.handle, 5)
                cycles = self.c.uno_run(self.handle, 1 + int(min(end - self.now, 0.005) * FREQUENCY))
                assert cycles > 0, "the processor crashed"
                self.now += cycles / FREQUENCY
                if self.process:
                    self.process.write(100 * (self.c.uno_high_cycles(self.handle, 5) - high) / cycles)
                    self.process.advance(cycles / FREQUENCY)
                    self.c.uno_set_millivolts(self.handle, 0, round(50 * min(max(self.process.read(), 0), 100)))

    def wait(self, seconds):
        """Minutes pass at once: the firmware's clock is moved on."""
        with self.lock:
            self.millis.value += round(seconds * 1000)
            self.run(0.001)

    def take(self):
        buffer = ctypes.create_string_buffer(4096)
        count = self.c.uno_take(self.handle, buffer)
        return buffer.raw[:count]

    def respond(self, data):
        """Send `data` at the speed of the wire, and return what comes until the board falls silent."""
        if not data:
            return b""
        with self.lock:
            for byte in data:
                self.c.uno_hear(self.handle, byte)
                self.run(BYTE_TIME)
            reply = b""
            while True:
                self.run(0.002)
                if not (more := self.take()):
                    return reply
                reply += more

    def set_input(self, channel, count):
        if channel.startswith("A"):
            self.c.uno_set_millivolts(self.handle, int(channel[1:]), min(round((count + 0.5) * 5000 / 1023), 5000))
        else:
            self.c.uno_set_pin(self.handle, int(channel[1:]), count)

    def level(self, channel):
        """The share of time for which the pin is high, or None if it is not driven."""
        with self.lock:
            pin = int(channel[1:])
            if not self.c.uno_drives(self.handle, pin):
                return None
            self.run(PWM_PERIOD)
            high, start = self.c.uno_high_cycles(self.handle, pin), self.now
            self.run(2 * PWM_PERIOD)
            return (self.c.uno_high_cycles(self.handle, pin) - high) / round(FREQUENCY * (self.now - start))
