"""Devices on real sockets and ptys, whose replies can be spoilt one by one."""

import select
import socket
import struct
import threading
from collections import deque
from contextlib import suppress
from time import monotonic

from loopwright_bridge.modbus.rtu import PATIENCE
from loopwright_sim.pty import Pty
from loopwright_sim.serial_board import SerialBoard
from support.faults_device import Device, reframe, unframe

TIMEOUT = 0.05  # of the links; short, because most faults cost one
# Devices with a quirk, which they have on top of all the faults, and the kind of link that each is on
QUIRKS = {"resting": "rtu", "neighbour": "rtu", "deaf": "tcp", "shifting": "tcp", "shared": "tcp"}
KINDS = ("tcp", "rtu", "rtu-echo", "ascii", "gateway", "serial", *QUIRKS)
REST = 0.004  # after each reply, for "resting"
DEAF_FOR = 0.03  # after connecting, for "deaf", which hangs up at a request in that time
ABSENT, STRANGER = 9, 77  # device ids: one that is switched off, and one whose reply nobody asked for
ADDRESSES = (0, 300)  # too far apart for one request, and so two whose RTU replies look alike
SHIFTED = (0, 2)  # the inputs of "shifting", which leaves the one between them out of a read
_REPLY_FAULTS = ("unheard", "dropped", "late", "duplicated", "split", "truncated", "corrupted", "echoed", "noise")
OUTAGES = ("reset", "unplugged")


def faults_of(kind):
    return _REPLY_FAULTS + (() if kind == "serial" else ("exception", "foreign")) + OUTAGES


class Probe:
    """One loop's sensor and actuator. Each reading is a new one, so a stale or a misdirected value shows."""

    SPAN, STEP = 499, 191  # coprime: a value comes again only after 499 readings

    def __init__(self, lowest):
        self.lowest, self.readings, self.outputs, self.output = lowest, [], [], 50

    def read(self):
        self.readings.append(self.lowest + len(self.readings) * self.STEP % self.SPAN)
        return self.readings[-1]

    def write(self, value):
        self.output = round(value)
        self.outputs.append(self.output)

    def advance(self, span):
        pass


class ProbedDevice(Device):
    def __init__(self, probes, inputs):
        super().__init__()
        self._inputs = dict(zip(inputs, probes, strict=True))
        self.probes = dict(zip(ADDRESSES, probes, strict=True))
        self.tables["holding"].update({address: probe.output for address, probe in self.probes.items()})
        self.store = lambda address, value: self.probes[address].write(value) or value

    def answer(self, pdu):
        if pdu[0] == 4:
            start, count = struct.unpack_from(">HH", pdu, 1)
            readings = [probe.read() for at, probe in self._inputs.items() if start <= at < start + count]
            self.tables["input"].update(zip(range(start, start + count), readings + [0] * count, strict=False))
        return super().answer(pdu)


class Socket:
    """As `Pty`, for a TCP server with one client at a time."""

    def __init__(self, respond):
        self.respond, self._thread = respond, None
        self._reserved = self._bound(0)  # keeps the port ours while nothing listens on it
        self.port = self._reserved.getsockname()[1]
        self.resetting, self.connected_at = False, 0.0

    def __enter__(self):
        self.plug()
        return self

    def __exit__(self, *_):
        self.unplug()
        self._reserved.close()

    def plug(self):
        listener = self._bound(self.port)
        listener.listen()
        self._thread = threading.Thread(target=self._serve, args=(listener,), daemon=True)
        self._thread.start()

    def unplug(self):
        thread, self._thread = self._thread, None
        if thread:
            thread.join()

    @staticmethod
    def _bound(port):
        bound = socket.socket()
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        bound.bind(("127.0.0.1", port))
        return bound

    def _serve(self, listener):
        client = None
        while self._thread:
            ready = select.select([listener, *filter(None, [client])], [], [], 0.005)[0]
            try:
                if listener in ready:
                    _abort(client)
                    client, self.connected_at = listener.accept()[0], monotonic()
                    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    continue
                data = client.recv(4096) if ready else b""
                if self.resetting or (ready and not data):
                    raise ConnectionResetError
                if (reply := self.respond(data)) and client:
                    client.sendall(reply)
            except OSError:
                client, self.resetting = _abort(client), False
        _abort(client)
        listener.close()


def _abort(client):
    if client:
        with suppress(OSError):
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        client.close()


class Wire:
    """A device with two probes. Each request takes the next name in `pending`, and suffers that fault."""

    def __init__(self, kind, random):
        self.quirk, self.random = kind if kind in QUIRKS else None, random
        self.kind = kind = QUIRKS.get(kind, kind)
        self.framing = {"tcp": "tcp", "serial": "lines", "ascii": "ascii"}.get(kind, "rtu")
        self.inputs = SHIFTED if self.quirk == "shifting" else ADDRESSES
        self.unheard = []  # the requests that its quirk has cost, and should not have
        self._ready_at, self._awaits_reply = 0.0, False
        self.probes = [Probe(0), Probe(512)]
        self.pending, self.outbox = deque(), deque()
        self.deaf_until, self._restart, self._partial = 0.0, False, b""
        if kind == "serial":
            self._board = SerialBoard(self.probes, pv_range=(0, 1023), output_range=(0, 255))
        else:
            self._device = ProbedDevice(self.probes, self.inputs)
        self.port = (Socket if kind in ("tcp", "gateway") else Pty)(self._respond)

    @property
    def resetting(self):
        return self.port.resetting if isinstance(self.port, Socket) else monotonic() < self.deaf_until

    def reset(self):
        """A connection is aborted; a device on a serial line restarts, and is deaf meanwhile."""
        if isinstance(self.port, Socket):
            self.port.resetting = True
            return
        self.deaf_until = monotonic() + self.random.uniform(1, 4) * TIMEOUT
        self._restart = self.kind == "serial"

    def _respond(self, data):
        now = monotonic()
        if now >= self.deaf_until:
            if self._restart:
                self._restart = False
                self._board.reset()
                for probe in self.probes:
                    probe.outputs.pop()  # the board let go of its outputs; nobody wrote that
            self._partial += data
            while request := self._next_request():
                if self.framing != "lines" and not self._hears(request, now):
                    continue
                if not (self.pending or self.outbox or self._partial):  # a late reply may cross the next request
                    self._ready_at = now + REST
                for delay, part in self._spoil(request, self.pending[0] if self.pending else None):
                    self.outbox.append((now + delay, now + (PATIENCE - 1) * TIMEOUT, part))
                if self.pending:
                    self.pending.popleft()
        else:
            self._awaits_reply = False
        due = data if self.kind == "rtu-echo" else b""
        while self.outbox and self.outbox[0][0] <= now:
            _, limit, part = self.outbox.popleft()
            if monotonic() < limit:  # a stall of this machine must not make a reply later than RTU can cope with
                due += part
        return due

    def _hears(self, request, now):
        device_id, swallowed = unframe(self.framing, request)[0], self._awaits_reply
        # As libmodbus does, it takes the frame after a request for a neighbour for that neighbour's reply.
        self._awaits_reply = self.quirk == "neighbour" and device_id == ABSENT and not swallowed
        if self.quirk == "deaf" and now < self.port.connected_at + DEAF_FOR:
            self._partial = b""
            raise ConnectionResetError
        if device_id in (0, ABSENT):
            return False
        if swallowed or (self.quirk == "resting" and now < self._ready_at):
            self.unheard.append(f"{request.hex(' ')} was not heard")
            return False
        return True

    def _next_request(self):
        data = self._partial
        if self.framing in ("lines", "ascii"):
            size = data.find(b"\n") + 1
        elif len(data) < 8:
            size = 0
        else:
            size = 6 + data[5] if self.framing == "tcp" else 9 + data[6] if data[1] == 16 else 8
        if size > len(data):
            return b""
        self._partial = data[size:]
        return data[:size]

    def _answer(self, request):
        if self.framing == "lines":
            return self._board.respond(request)
        return reframe(self.framing, request, self._device.answer(unframe(self.framing, request)[1]))

    def _spoil(self, request, fault):
        """What is delivered, as pairs of a delay and some bytes."""
        random = self.random
        if fault == "unheard":
            return []
        if fault == "exception":
            refusal = bytes((unframe(self.framing, request)[1][0] | 0x80, random.choice([1, 2, 3, 4, 5, 6, 10, 11])))
            return [(0, reframe(self.framing, request, refusal))]
        if fault == "foreign":  # a sound reply from another device, with another value
            pdu = unframe(self.framing, self._answer(request))[1]
            return [(0, reframe(self.framing, request, pdu[:-1] + bytes((pdu[-1] ^ 0x55,)), STRANGER))]
        reply = self._answer(request)
        if fault is None:
            return [(0, reply)]
        cut, lateness = random.randrange(1, len(reply)), random.uniform(1.1, 3.0) * TIMEOUT
        # RTU has nothing by which to tell a duplicate that comes after the next request.
        repeat = [(0, reply), (0 if self.framing in ("rtu", "ascii") else random.choice([0, lateness / 4]), reply)]
        return {
            "dropped": [],
            "late": [(lateness, reply)],
            "duplicated": repeat,
            "split": [(0, reply[:cut]), (random.choice([0.3 * TIMEOUT, lateness]), reply[cut:])],
            "truncated": [(0, reply[:cut])],
            "corrupted": [(0, self.corrupt(reply))],
            "echoed": [(0, request + random.choice([b"", reply]))],
            "noise": [(0, random.randbytes(random.randint(1, 40)) + reply)],
        }[fault]

    def corrupt(self, reply):
        """Flip up to three bits. Modbus TCP has no checksum over the values of a read, so those are spared.

        In ASCII it is one bit, since two can cancel in the LRC.
        """
        size = 9 if self.framing == "tcp" and reply[7] <= 4 else len(reply)
        spoilt = bytearray(reply)
        for bit in self.random.sample(range(8 * size), 1 if self.framing == "ascii" else self.random.randint(1, 3)):
            spoilt[bit // 8] ^= 1 << bit % 8
        return bytes(spoilt)
