"""Reads across unused addresses, on devices that get them wrong."""

from contextlib import suppress
from random import Random

import pytest

from loopwright.config.schema import Config
from loopwright.engine.virtual import VirtualClock, VirtualEngine
from loopwright_bridge import LinkDown, LinkError, Point, codec
from support.bench import config, oven
from support.faults_device import TABLES, Device, Line


class Quirky(Device):
    """`quirk` is what it does with a read that touches an address that it does not have."""

    def __init__(self, quirk, table="holding"):
        super().__init__()
        self.quirk, self.table, self.cells = quirk, table, {}

    def hold(self, point, value):
        words = codec.encode(value, point.type, point.order)
        for n in range(codec.width(point.type)):
            self.cells[point.address + n] = int.from_bytes(words[2 * n : 2 * n + 2])

    def answer(self, pdu):
        start, count = int.from_bytes(pdu[1:3]), int.from_bytes(pdu[3:5])
        asked = range(start, start + count)
        held = [self.cells.get(at) for at in asked]
        if None in held:
            if self.quirk == "hangs up":
                raise LinkDown("closed")
            held = {
                "shifts": [value for at, value in sorted(self.cells.items()) if at >= start],
                "gives zeros": [],
                "stops at the gap": held[: held.index(None)],
            }.get(self.quirk, held)
        self.tables[TABLES[pdu[0]]].update(zip(asked, [value or 0 for value in held] + [0] * count, strict=False))
        reply = super().answer(pdu)
        if not set(asked) <= set(self.cells):
            return {"is silent": None, "is silent behind a gateway": b"\x83\x0b", "is brief": b"\3\2\0\0"}.get(
                self.quirk, reply
            )
        return reply


QUIRKS = ["shifts", "gives zeros", "stops at the gap", "is silent", "is silent behind a gateway", "is brief"]


def rig(monkeypatch, quirk, values, kind="tcp"):
    line = Line(kind, monkeypatch)
    line.device = line.devices[1] = Quirky(quirk)
    for point, value in values.items():
        line.device.hold(point, value)
    return line, line.link()


def counts(line, link, points):
    line.device.log.clear()
    link.read(points)
    return [count for *_, count in line.device.log]


@pytest.mark.parametrize("quirk", QUIRKS)
@pytest.mark.parametrize("kind", ["tcp", "rtu", "ascii"])
def test_a_device_that_gets_gaps_wrong_is_read_in_parts_and_no_value_is_lost(monkeypatch, kind, quirk):
    points = [Point(address=0), Point(address=2)]
    line, link = rig(monkeypatch, quirk, {points[0]: 600, points[1]: 900, Point(address=3): 200}, kind)
    for _ in range(5):
        assert link.read(points) == [600, 900]
    assert [count for *_, count in line.device.log].count(3) == 1
    (notice,) = link.notices
    assert notice.startswith("the read of holding registers 0-2") and notice.endswith("the parts are read instead")


def test_a_device_that_hangs_up_at_a_gap_is_not_sent_that_read_again(monkeypatch):
    values = {Point(address=0): 600, Point(address=2): 900}
    _, link = rig(monkeypatch, "hangs up", values)
    with pytest.raises(LinkDown):
        for _ in range(2):
            link.read(list(values))
    link.close()
    link.open()
    for _ in range(70):
        assert link.read(list(values)) == [600, 900]


@pytest.mark.parametrize("quirk", ["shifts", "gives zeros", "stops at the gap"])
@pytest.mark.parametrize("cold", [0, 200])
def test_values_that_happen_to_agree_are_no_proof(monkeypatch, quirk, cold):
    a, b, next_door = Point(address=0), Point(address=2), Point(address=3)
    line, link = rig(monkeypatch, quirk, dict.fromkeys([a, b, next_door], cold))
    for _ in range(10):
        assert link.read([a, b]) == [cold, cold]
    line.device.hold(b, 900)
    assert link.read([a, b]) == [cold, 900]


@pytest.mark.parametrize("table", ["coil", "discrete"])
def test_an_interlock_beyond_a_gap_in_the_bits_is_not_missed(monkeypatch, table):
    first, interlock = Point(table, 0, "bool"), Point(table, 4, "bool")
    line, link = rig(monkeypatch, "shifts", {first: 1, interlock: 0})
    for state in [0] * 5 + [1] * 70 + [0]:
        line.device.hold(interlock, state)
        assert link.read([first, interlock]) == [1, state]


def test_a_sound_device_is_read_in_one_request_once_its_values_prove_it(monkeypatch):
    a, b = Point(address=0), Point(address=7, type="float32", order="CDAB")
    line, link = rig(monkeypatch, None, {a: 200, b: 0})
    for _ in range(100):
        link.read([a, b])
    assert len(line.device.log) < 2.2 * 100
    line.device.hold(b, 21.5)
    for _ in range(32):
        link.read([a, b])
    assert counts(line, link, [a, b]) == [9] and not link.notices


def test_trust_is_earned_again_after_a_reconnection(monkeypatch):
    values = {Point(address=0): 600, Point(address=2): 900}
    line, link = rig(monkeypatch, None, values)
    for _ in range(3):
        link.read(list(values))
    link.close()
    line.device.quirk = "shifts"
    link.open()
    for _ in range(3):
        assert link.read(list(values)) == [600, 900]


@pytest.mark.parametrize("quirk", [None, "shifts", "stops at the gap"])
def test_with_any_layout_and_noise_each_value_is_its_own_and_a_sound_device_is_merged(monkeypatch, quirk):
    for seed in range(60):
        random, points, address = Random(seed), [], 0
        for _ in range(random.randint(2, 7)):
            points.append(Point("holding", address, random.choice(["int16", "int16", "int32", "float32"])))
            address += codec.width(points[-1].type) + random.choice([0, 1, 1, 2, 5])
        levels = {point: random.choice([0, 200, 200, 900]) for point in points}
        wanted, given = points[:-1], {point: set() for point in points}
        line, link = rig(monkeypatch, quirk, {})

        def answer(pdu, device=line.device, levels=levels, given=given, random=random):
            for point, level in levels.items():
                given[point].add(value := level + random.randint(-1, 1))
                device.hold(point, value)
            return Quirky.answer(device, pdu)

        line.device.answer = answer
        for scan in range(40):
            if scan == 10:
                levels.update((point, 400 * 2**n) for n, point in enumerate(points))
            for values in given.values():
                values.clear()
            assert all(value in given[point] for point, value in zip(wanted, link.read(wanted), strict=True)), seed
        assert quirk or len(counts(line, link, wanted)) == 1, seed


@pytest.mark.parametrize("most", [1, 2, 4])
@pytest.mark.parametrize("kind", ["tcp", "rtu"])
def test_a_device_that_ignores_long_reads_is_asked_for_less(monkeypatch, kind, most):
    line = Line(kind, monkeypatch)
    line.device.tables["holding"].update({at: 100 + at for at in range(6)})
    line.device.answer = lambda pdu: Device.answer(line.device, pdu) if pdu[4] <= most else None
    link, points = line.link(), [Point(address=at) for at in range(6)]
    for _ in range(40):
        with suppress(LinkError):
            link.read(points)
    start = line.now
    assert link.read(points) == list(range(100, 106))
    assert line.now - start < 0.25


def test_a_device_that_was_off_at_the_start_is_read_in_one_request_afterwards(monkeypatch):
    line = Line("rtu", monkeypatch)
    link, points = line.link(), [Point(address=at) for at in range(40)]
    line.devices.clear()
    for _ in range(20):
        with pytest.raises(LinkError):
            link.read(points)
    line.devices[1] = line.device
    for _ in range(33):
        link.read(points)
    assert counts(line, link, points) == [40] and not link.notices


def test_a_run_tells_once_of_a_read_that_it_has_split(monkeypatch):
    _, link = rig(monkeypatch, "shifts", {Point(address=0): 140, Point(address=2): 90, Point(address=3): 20})
    load = {"link": "plc", "address": 2, "gain": 0}
    loop = oven(pv={"table": "holding", "type": "int16"}, output={"address": 9}, feedforward=load)
    engine = VirtualEngine(Config.model_validate(config({"oven": loop})).spec, {"plc": link}, VirtualClock())
    link.write = lambda *_: None
    engine.run(10)
    assert [event.source for event in engine.events if "parts are read instead" in event.text] == ["plc"]


@pytest.mark.parametrize(
    ("added", "removed", "most"), [([40], [], 5), ([1], [], 1), ([39], [], 5), ([], [0], 1), ([50], [20, 38], 5)]
)
def test_gaps_that_have_been_proved_are_not_read_in_parts_again_for_other_points(monkeypatch, added, removed, most):
    """A reload would otherwise cost the loops that have not changed their scans."""
    values = {Point(address=at): 100 + at for at in range(0, 40, 2)} | {Point(address=at): 900 for at in added}
    line, link = rig(monkeypatch, None, values)
    for _ in range(2):
        link.read(list(values)[:20])
    points = [point for point in values if point.address not in removed]
    requests = [len(counts(line, link, points)) for _ in range(3)]
    assert max(requests) == most and requests[-1] == 1 and link.read(points) == [values[point] for point in points]


@pytest.mark.parametrize("quirk", QUIRKS)
def test_a_proved_gap_vouches_for_no_other(monkeypatch, quirk):
    values = {Point(address=at): 100 * 2**at for at in (0, 1, 2, 4, 5)}
    line, link = rig(monkeypatch, quirk, values)
    first, _, second, beyond, _ = values
    for points in ([first, second], [first, second, beyond]):
        for _ in range(5):
            assert link.read(points) == [values[point] for point in points]
    assert counts(line, link, points) == [3, 1]


@pytest.mark.parametrize("quirk", ["shifts", "gives zeros", "stops at the gap"])
@pytest.mark.parametrize(
    ("before", "after", "right"),
    [
        ([5, 6, 7], [5, 7], [5, 7]),
        ([5, 6, 7, 8], [5, 7], [5, 7]),
        ([1, 3, 4, 5, 6, 7], [1, 3, 4, 5, 7], [1, 3, 4, 5, 7]),
        ([1, 3, 5], [0, 1, 3, 5], [3, 5]),
        ([1, 3, 5], [1, 3, 5, 6], [1, 3]),
    ],
)
def test_a_wrong_address_that_a_reload_removes_or_adds_spoils_no_value_across_a_gap(
    monkeypatch, quirk, before, after, right
):
    """The device has no registers 0 and 6."""
    points = [Point(address=at) for at in range(9)]
    _, link = rig(monkeypatch, quirk, {points[at]: 100 * 2**at for at in (1, 2, 3, 4, 5, 7, 8)})
    for _ in range(5):
        link.read([points[at] for at in before])
    for _ in range(5):
        values = dict(zip(after, link.read([points[at] for at in after]), strict=True))
        assert [values[at] for at in right] == [100 * 2**at for at in right]
