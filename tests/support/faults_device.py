"""A Modbus device that can be told to misbehave, and a line to it in virtual time.

It is written from the standard, without pymodbus, so that it shares no mistake with the link under test.
"""

import struct
from collections import defaultdict, deque

from loopwright_bridge import LinkDown
from loopwright_bridge.modbus import rtu, tcp, transport
from loopwright_bridge.modbus.link import ModbusLink
from loopwright_bridge.modbus.transport import Pacing

TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding", 15: "coil"}
TABLES |= {16: "holding", 23: "holding"}
LIMITS = {1: 2000, 2: 2000, 3: 125, 4: 125, 5: 1, 6: 1, 15: 1968, 16: 123, 23: 121}


class Device:
    def __init__(self):
        self.tables = {table: defaultdict(int) for table in TABLES.values()}
        self.functions = set(TABLES)
        self.refuse = lambda function, addresses: 0  # an exception code, if any
        self.store = lambda address, value: value
        self.log = []  # (function, address, count) of every request

    def answer(self, pdu):
        function, address, count = struct.unpack_from(">BHH", pdu)
        if function == 23:
            assert pdu[1:5] == pdu[5:9]
        count = 1 if function in (5, 6) else count
        self.log.append((function, address, count))
        addresses = range(address, address + count)
        assert 1 <= count <= LIMITS[function]
        if code := 1 if function not in self.functions else self.refuse(function, addresses):
            return bytes((function | 0x80, code))
        table = self.tables[TABLES[function]]
        if function > 4:
            for at, value in zip(addresses, _written(pdu, count), strict=True):
                table[at] = self.store(at, value)
            if function != 23:
                return pdu[:5]
        if function <= 2:
            data = sum(table[at] << bit for bit, at in enumerate(addresses)).to_bytes((count + 7) // 8, "little")
        else:
            data = struct.pack(f">{count}H", *(table[at] for at in addresses))
        return bytes((function, len(data))) + data


def _written(pdu, count):
    if pdu[0] == 5:
        return [{b"\xff\0": 1, b"\0\0": 0}[pdu[3:]]]
    if pdu[0] == 15:
        return [int.from_bytes(pdu[6:], "little") >> bit & 1 for bit in range(count)]
    return struct.unpack(f">{count}H", pdu[{6: 3, 16: 6, 23: 10}[pdu[0]] :])


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


def unframe(framing, frame):
    """The device id and the PDU."""
    if framing == "tcp":
        assert frame[2:6] == struct.pack(">HH", 0, len(frame) - 6)
        return frame[6], frame[7:]
    if framing == "ascii":
        body = bytes.fromhex(frame[1:-2].decode())
        assert frame == b":" + body.hex().upper().encode() + b"\r\n" and sum(body) % 256 == 0
        return body[0], body[1:-1]
    assert crc(frame[:-2]) == frame[-2:]
    return frame[0], frame[1:-2]


def reframe(framing, request, pdu, device_id=None):
    """`pdu` as the reply to the frame `request`."""
    body = bytes((unframe(framing, request)[0] if device_id is None else device_id,)) + pdu
    if framing == "ascii":
        return b":%s%02X\r\n" % (body.hex().upper().encode(), -sum(body) % 256)
    return request[:4] + struct.pack(">H", len(body)) + body if framing == "tcp" else body + crc(body)


class Line:
    """A stream in virtual time, with devices on its far end that answer in order.

    `faults` holds a function for each of the next requests: given the request and its reply, it returns what is
    delivered instead, as pairs of a delay and some bytes.
    """

    LATENCY = 0.01

    def __init__(self, kind, monkeypatch, echo=False, local_echo=False, baudrate=115200, **pacing):
        """`kind` is "tcp", "rtu", "ascii" or "gateway"."""
        self.framing, self.echo = "rtu" if kind == "gateway" else kind, echo
        self.networked = kind in ("tcp", "gateway")
        self.device = Device()
        self.devices = {1: self.device}
        self.faults, self.arrivals, self.sent, self.now, self.is_open = deque(), [], [], 0.0, False
        for module in (tcp, rtu, transport):
            monkeypatch.setattr(module, "monotonic", lambda: self.now)
        for module in (tcp, transport):
            monkeypatch.setattr(module, "sleep_until", self.sleep_until)
        monkeypatch.setattr(tcp, "TcpStream", lambda *_: self)
        if kind == "tcp":
            self.transport = tcp.TcpTransport("", 0, Pacing(**pacing))
        else:
            make = rtu.AsciiTransport if kind == "ascii" else rtu.RtuTransport
            self.transport = make(self, None if self.networked else baudrate, local_echo, Pacing(**pacing))

    def __str__(self):
        return "line"

    def link(self, device_id=1, **options):
        link = ModbusLink(self.transport, device_id, **options)
        link.open()
        return link

    def open(self):
        was_open, self.is_open = self.is_open, True
        return not was_open

    def sleep_until(self, deadline):
        self.now = max(self.now, deadline)

    def close(self):
        self.is_open = False
        if self.framing == "tcp":
            self.arrivals.clear()

    def send(self, data, deadline):
        if not self.is_open:
            raise LinkDown("closed")
        self.sent.append((self.now, data))
        device_id, pdu = unframe(self.framing, data)
        device = self.devices.get(device_id)
        answer = device and device.answer(pdu)
        reply = reframe(self.framing, data, answer) if answer else b""
        last = max((at for at, _ in self.arrivals), default=0.0)
        for delay, part in self.faults.popleft()(data, reply) if self.faults else [(self.LATENCY, reply)]:
            if part:
                last = max(last, self.now + delay)
                self.arrivals.append((last, part))
        if self.echo:
            self.arrivals += [(self.now, bytes((byte,))) for byte in data]
        self.arrivals.sort(key=lambda arrival: arrival[0])

    def receive(self, deadline):
        if self.now < deadline and self.arrivals and self.arrivals[0][0] < deadline:
            at, data = self.arrivals.pop(0)
            self.now = max(self.now, at)
            return data
        self.now = max(self.now, deadline)
        return b""

    def ask(self, request, timeout):
        self.asked_at = self.now
        self.send(request, self.now + timeout)
        return b""

    def await_reply(self, timeout):
        return self.receive(self.asked_at + timeout)

    def discard(self):
        self.arrivals = [arrival for arrival in self.arrivals if arrival[0] > self.now]


def dropped(request, reply):
    return []


def late(delay):
    return lambda request, reply: [(delay, reply)]
