"""Which requests a link makes, and what it does when a device refuses them."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright_bridge import LinkError, Point, WriteRefused
from loopwright_bridge.codec import width
from loopwright_bridge.modbus.link import ModbusLink
from support.faults_device import Line


@pytest.fixture
def line(monkeypatch):
    return Line("tcp", monkeypatch)


def holding(*addresses, type="int16"):
    return [Point("holding", address, type) for address in addresses]


def requests(line, action):
    line.device.log.clear()
    action()
    return line.device.log


def settle(link, points):
    """By then, a read across a gap has been compared with its parts."""
    for _ in range(2):
        link.read(points)


def number(line, addresses):
    line.device.tables["holding"].update({address: address + 1000 for address in addresses})


@pytest.mark.parametrize(
    ("points", "reads", "writes"),
    [
        (holding(*range(250)), [125, 125], [123, 123, 4]),
        (holding(*range(0, 250, 2), type="float32"), [124, 124, 2], [122, 122, 6]),
        (holding(9, 0, 1, 5), [10], [2, 1, 1]),
        (holding(0, 124, 125, 65535), [125, 1, 1], [1, 2, 1]),
        ([Point("coil", address, "bool") for address in range(2001)], [2000, 1], [1968, 33]),
    ],
)
def test_neighbours_share_requests_up_to_the_size_limits(line, points, reads, writes):
    number(line, [point.address for point in points if point.address < 60_000])
    link = line.link()
    settle(link, points)
    assert [count for *_, count in requests(line, lambda: link.read(points))] == reads
    assert [count for *_, count in requests(line, lambda: link.write(points, [1] * len(points)))] == writes


def test_a_serial_line_is_not_kept_busy_with_a_wide_gap(monkeypatch):
    line = Line("rtu", monkeypatch)
    link, points = line.link(), holding(0, 11, 100)
    number(line, [0, 11])
    settle(link, points)
    assert requests(line, lambda: link.read(points)) == [(3, 0, 12), (3, 100, 1)]


@pytest.mark.parametrize(("max_gap", "counts"), [(0, [2, 1, 1]), (2, [2, 1, 1]), (3, [6, 1]), (24, [31])])
@pytest.mark.parametrize("kind", ["tcp", "rtu"])
def test_max_gap_is_the_most_unused_registers_that_a_read_spans(monkeypatch, kind, max_gap, counts):
    line = Line(kind, monkeypatch)
    link, points = line.link(max_gap=max_gap), holding(0, 1, 5, 30)
    number(line, [0, 1, 5, 30])
    settle(link, points)
    assert max(count for *_, count in line.device.log) == max(counts)
    assert [count for *_, count in requests(line, lambda: link.read(points))] == counts


@given(
    st.lists(st.tuples(st.sampled_from([0, 0, 0, 1, 70]), st.sampled_from(["int16", "int32", "float64"])), max_size=80),
    st.sampled_from([None, 16, 23]),
    st.randoms(use_true_random=False),
)
def test_any_layout_comes_back_whole_and_no_other_register_is_written(layout, function, random):
    points, ours, address = [], set(), 0
    for gap, type in layout:
        points.append(Point("holding", address + gap, type, random.choice(["ABCD", "CDAB", "BADC", "DCBA"])))
        address += gap + width(type)
        ours |= set(range(address - width(type), address))
    random.shuffle(points)
    values = [random.randint(-32768, 32767) for _ in points]
    with pytest.MonkeyPatch.context() as monkeypatch:
        line = Line("tcp", monkeypatch)
        link = line.link(write_function=function)
        link.write(points, values)
        assert set(line.device.tables["holding"]) == ours
        assert link.read(points) == values
    assert {address for _, address, _ in line.device.log} <= {point.address for point in points}


def test_points_may_share_and_overlap_registers(line):
    line.device.tables["holding"].update({0: 1, 1: 2})
    assert line.link().read([*holding(0, 0, 1), *holding(0, type="uint32")]) == [1, 1, 2, 0x10002]


@pytest.mark.parametrize("code", [2, 3, 4])
def test_a_device_that_refuses_gaps_is_asked_round_them_from_then_on(line, code):
    addresses = [0, 1, 5, 6, 7, 20, 22, 40, 41]
    number(line, addresses)
    line.device.refuse = lambda _, asked: 0 if set(asked) <= set(addresses) else code
    link = line.link()
    for _ in range(8):
        assert link.read(holding(*addresses)) == [address + 1000 for address in addresses]
    expected = [(3, 0, 2), (3, 5, 3), (3, 20, 1), (3, 22, 1), (3, 40, 2)]
    assert requests(line, lambda: link.read(holding(*addresses))) == expected


def test_a_device_with_a_small_buffer_is_asked_for_less(line):
    number(line, range(120))
    line.device.refuse = lambda _, asked: 3 * (len(asked) > 32)
    link, points = line.link(), holding(*range(120))
    for _ in range(3):
        assert link.read(points) == list(range(1000, 1120))
    assert len(requests(line, lambda: link.read(points))) == 4


@pytest.mark.parametrize("bad", [0, 1, 31, 32, 50, 63])
def test_one_bad_address_costs_that_point_only_until_it_is_good(line, bad):
    line.device.refuse = lambda _, asked: 2 * (bad in asked)
    link, points = line.link(), holding(*range(64))
    for _ in range(3):
        with pytest.raises(WriteRefused) as refused:
            link.write(points, range(64))
        assert list(refused.value.causes) == [points[bad]]
        values = link.read(points)
        assert f"holding register {bad} (function 3): it has no such address" in str(values.pop(bad))
        assert values == [address for address in range(64) if address != bad]
    assert len(requests(line, lambda: link.read(points))) <= 3
    line.device.refuse = lambda *_: 0
    assert link.read(points)[bad] == 0


def test_a_spell_of_refusing_everything_does_not_scatter_the_requests(line):
    link, points = line.link(), holding(*range(50))
    line.device.refuse = lambda *_: 4
    assert all(isinstance(value, LinkError) for value in link.read(points))
    line.device.refuse = lambda *_: 0
    assert requests(line, lambda: link.read(points)) == [(3, 0, 50)]


def test_what_was_learnt_is_dropped_on_reconnection(line):
    link, points = line.link(), holding(0, 5)
    line.device.refuse = lambda _, asked: 2 * (3 in asked)
    number(line, [0, 5])
    settle(link, points)
    line.device.refuse = lambda *_: 0
    assert requests(line, lambda: link.read(points)) == [(3, 0, 1), (3, 5, 1)]
    link.close()
    link.open()
    settle(link, points)
    assert requests(line, lambda: link.read(points)) == [(3, 0, 6)]


def test_a_table_that_the_device_lacks_costs_its_points_only(line):
    line.device.functions.remove(4)
    first, second, other = line.link().read([Point("input", 0), Point("input", 1), Point("holding", 0)])
    assert "does not support this function" in str(first)
    assert (second, other, len(line.device.log)) == (first, 0, 2)


@pytest.mark.parametrize(
    ("code", "words"), [(6, "busy"), (10, "no path"), (11, "not answer the gateway"), (77, "manual")]
)
def test_a_device_that_cannot_be_reached_fails_the_call_at_once(line, code, words):
    line.device.refuse = lambda *_: code
    link, points = line.link(), holding(0, 1, 500)
    for call in (lambda: link.read(points), lambda: link.write(points, [1, 2, 3])):
        with pytest.raises(
            LinkError, match=rf"device 1 at line refused .*{words}.*exception {code}, reply .. {code:02X}"
        ):
            call()
    assert len(line.device.log) == 2


@pytest.mark.parametrize(("table", "missing"), [("holding", 6), ("holding", 16), ("coil", 5), ("coil", 15)])
def test_writes_fall_back_from_a_missing_function_and_stop_trying_it(line, table, missing):
    line.device.functions.remove(missing)
    link, points = line.link(), [Point(table, address) for address in (0, 1, 2, 3, 9)]
    for values in ([1, 0, 1, 1, 1], [0, 1, 1, 0, 0], [1, 1, 0, 0, 1]):
        link.write(points, values)
        assert link.read(points) == values
    assert missing not in [function for function, *_ in requests(line, lambda: link.write(points, values))]


def test_a_function_refused_once_is_not_given_up_for_good(line):
    link, points = line.link(), [*holding(0), *holding(1, type="float32")]
    line.device.refuse = lambda *_: 1
    with pytest.raises(WriteRefused, match="does not support this function"):
        link.write(points, [1, 2])
    line.device.refuse = lambda *_: 0
    assert requests(line, lambda: link.write(points, [1, 2])) == [(16, 0, 3)]


@pytest.mark.parametrize(("function", "count"), [(6, 3), (16, 2), (23, 2)])
def test_a_chosen_write_function_is_the_only_one_used(line, function, count):
    link = line.link(write_function=function)
    link.write(holding(0, 1, 7), [4, 5, 6])
    assert line.device.tables["holding"] == {0: 4, 1: 5, 7: 6}
    line.device.functions.remove(function)
    with pytest.raises(WriteRefused):
        link.write(holding(0), [1])
    assert [used for used, *_ in line.device.log] == [function] * (count + 1)


@pytest.mark.parametrize("function", [None, 6])
def test_a_wide_value_is_never_written_in_pieces(line, function):
    line.device.functions.remove(16)
    points = [*holding(0), *holding(1, type="float32")]
    with pytest.raises(WriteRefused) as refused:
        line.link(write_function=function).write(points, [7, 8])
    assert list(refused.value.causes) == [points[1]]
    assert line.device.tables["holding"] == {0: 7}


def test_function_23_notices_a_value_that_the_device_did_not_keep(line):
    line.device.store = lambda address, value: min(value, 80)
    points = holding(0, 1, 2)
    with pytest.raises(WriteRefused, match=r"holds 80 \(00 50\) at holding address 1 just after 90") as refused:
        line.link(write_function=23).write(points, [70, 90, 80])
    assert list(refused.value.causes) == [points[1]]


@pytest.mark.parametrize("value", [32768, -40000, math.nan, math.inf])
@pytest.mark.parametrize("table", ["holding", "coil"])
def test_a_value_that_does_not_fit_costs_its_point_only(line, table, value):
    points = [Point(table, address) for address in range(5)]
    link = line.link()
    with pytest.raises(WriteRefused, match="does not fit") as refused:
        link.write(points, [1, 1, value, 1, 1])
    assert list(refused.value.causes) == [points[2]]
    assert line.device.tables[table] == {0: 1, 1: 1, 3: 1, 4: 1}
    assert len(requests(line, lambda: link.write(points, [1] * 5))) == 1


@pytest.mark.parametrize("table", ["input", "discrete"])
def test_a_read_only_table_is_not_written(line, table):
    with pytest.raises(WriteRefused, match="read-only"):
        line.link().write([Point(table, 0)], [1])
    assert not line.sent


def test_plans_do_not_pile_up(line):
    link = line.link()
    for address in range(1000):
        link.write(holding(address), [0])
    assert len(link._writer._planner._plans) < 100


@pytest.mark.parametrize("options", [{"write_function": 5}, {"device_id": 256}, {"device_id": -1}])
def test_bad_options_are_refused(line, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ModbusLink(line.transport, **options)
