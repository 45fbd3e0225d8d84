from itertools import pairwise

import pytest

from loopwright.engine.messages import State
from loopwright_bridge import LinkError
from support.bench import PV, Bench, config, merged, oven, point

SECOND = 10**9


def times(bench, loop):
    return [sample[1] for sample in bench.engine.samples if sample[0] == loop]


def two_loops(**second):
    return {"oven": oven(), "other": merged(oven(pv={"address": 2}, output={"address": 2}), second)}


def test_loops_with_different_sample_times_keep_their_own_and_share_requests_when_they_coincide():
    bench = Bench(data=config(two_loops(sample_time=0.3)))
    bench.plc.values["input", 2] = 140.0
    bench.run(3001)
    assert times(bench, "oven") == list(range(3001))
    assert times(bench, "other") == pytest.approx([0.3 * k for k in range(10_004)], abs=1e-9)
    assert [(kind, len(what)) for time, kind, what in bench.plc.log if time == 3000] == [("read", 2), ("write", 2)]


@pytest.mark.parametrize(("woke", "finished"), [(1, 4.5), (4.4, 4.5)])
def test_missed_deadlines_are_counted_and_skipped_and_the_grid_stays(woke, finished):
    bench = Bench()
    bench.run(1)
    scanner = bench.engine.scanners["plc"]
    scanner.scan(round(woke * SECOND))
    scanner.skip_passed(round(finished * SECOND))
    assert (scanner.deadline, scanner.overruns) == (5 * SECOND, 3)


def test_a_long_scan_of_one_loop_does_not_cost_a_slower_loop_its_turn():
    bench = Bench(data=config(two_loops(sample_time=10.0)))
    bench.plc.values["input", 2] = 140.0
    bench.run(9)
    scanner = bench.engine.scanners["plc"]
    scanner.scan(9 * SECOND)
    scanner.skip_passed(round(10.2 * SECOND))
    scanner.scan(round(10.2 * SECOND))
    assert times(bench, "other") == [0, 10.2] and scanner.overruns == 1


def test_skipped_scans_cause_no_derivative_spike():
    bench = Bench(oven(gains={"td": 10.0}))
    bench.run(5)
    bench.plc.values[PV] = 130.0
    bench.engine.scanners["plc"].scan(60 * SECOND)
    assert bench.output == pytest.approx(40 + 1.5 * 10, abs=0.4)


def test_a_pv_on_another_link_is_read_by_that_links_own_scan_half_a_sample_ahead():
    bench = Bench(data=config({"oven": oven(setpoint=150.0, pv=point(0, "input", "sensor"))}, ["plc", "sensor"]))
    sensor = bench.links["sensor"]
    sensor.values[PV] = bench.process.read
    assert bench.run(600)[-1] == pytest.approx(150, abs=0.01)
    assert {time % 1 for time, kind, _ in sensor.log if kind == "read"} == {0.5}
    sensor.state = "silent"
    bench.run(7)
    assert bench.output == 0 and "link sensor" in bench.loop.trip.text


@pytest.mark.parametrize(("outage", "attempt"), [("unplugged", "open"), ("silent", "missed")])
def test_attempts_on_a_dead_device_back_off(outage, attempt):
    bench = Bench(oven(sample_time=0.01))
    bench.run(1)
    bench.plc.state, bench.plc.log = outage, []
    bench.run(60)
    attempts = [time for time, kind, _ in bench.plc.log if kind == attempt]
    assert len(attempts) < 70 and attempts[0] < 1.1
    assert max(b - a for a, b in pairwise(attempts)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("dead_first", [False, True])
def test_a_device_that_answers_reads_but_no_writes_is_read_in_every_scan_while_its_writes_back_off(dead_first):
    bench = Bench(oven(sample_time=0.1))
    bench.run(2)
    write = bench.plc.write

    def unanswered(points, values):
        bench.plc.log.append((bench.clock(), "missed", None))
        raise LinkError("no answer")

    bench.plc.write = unanswered
    if dead_first:
        bench.plc.state = "silent"
        bench.run(30)
        bench.plc.state = "up"
    bench.run(30)
    bench.engine.samples.clear()
    bench.engine.events.clear()
    bench.plc.log.clear()
    bench.run(20)
    assert [sample[2] > 5 for sample in bench.engine.samples] == [True] * 200
    assert bench.loop.trip and bench.engine.devices["plc"].fault == "no answer" and not bench.events("link")
    assert sum(kind == "missed" for _, kind, _ in bench.plc.log) in (9, 10)
    bench.plc.write = write
    bench.run(3)
    assert bench.output == 0 and not bench.engine.devices["plc"].fault


def test_a_dead_device_leaves_the_others_on_its_line_running():
    data = config(two_loops(pv={"link": "second"}, output={"link": "second"}))
    bus = {"type": "modbus-rtu", "port": "/dev/ttyBUS"}
    bench = Bench(data=data | {"links": {"plc": bus, "second": bus | {"device_id": 2}}})
    bench.links["second"].values["input", 2] = 140.0
    bench.run(2)
    bench.links["second"].state = "silent"
    bench.run(58)
    assert len(bench.engine.scanners) == 1 and bench.engine.loops["other"].trip
    assert bench.loop.state is State.AUTO and len(bench.plc.writes()) == 60


def on_one_line(first, second):
    bus = {"type": "modbus-rtu", "port": "/dev/ttyBUS"}
    data = config(two_loops(pv={"link": "dead"}, output={"link": "dead"}))
    data["loops"]["oven"]["sample_time"] = 0.1
    bench = Bench(data=data | {"links": {first: bus, second: bus | {"device_id": 2}}})
    bench.links["dead"].state = "silent"
    bench.run(60)
    return bench


@pytest.mark.parametrize("order", [("plc", "dead"), ("dead", "plc")])
def test_a_dead_neighbour_does_not_delay_the_reconnection_of_the_line(order):
    bench = on_one_line(*order)
    for link in bench.links.values():
        link.state = "unplugged"
    bench.run(2)
    bench.plc.state, bench.links["dead"].state, bench.plc.log = "up", "silent", []
    bench.run(1)
    assert bench.plc.writes().count(40) >= 5


@pytest.mark.parametrize("order", [("plc", "dead"), ("dead", "plc")])
def test_the_safe_value_of_a_healthy_device_goes_before_that_of_a_dead_neighbour(order):
    bench = on_one_line(*order)
    bench.plc.log = bench.links["dead"].log = log = []
    unsafe = bench.engine.scanner_of("oven").finish({"oven": 0.0, "other": 0.0}, bench.clock())
    assert list(unsafe) == ["other"] and [kind for _, kind, _ in log] == ["write", "missed"]


def test_any_exception_from_a_users_link_is_a_lost_link_and_not_a_crash():
    bench = Bench()
    bench.run(2)
    bench.plc.values[PV] = lambda: 1 / 0
    bench.run(10)
    assert "ZeroDivisionError" in bench.loop.trip.text and bench.output == 0


@pytest.mark.parametrize(("table", "beats"), [("holding", [1, 2, 3, 4]), ("coil", [1, 0, 1, 0])])
def test_the_heartbeat_keeps_changing_however_slow_the_loops(table, beats):
    heartbeat = {"links": {"plc": {"heartbeat": {"table": table, "address": 9}}}}
    bench = Bench(data=merged(config({"oven": oven(sample_time=60.0)}), heartbeat))
    bench.run(2)
    assert bench.plc.writes((table, 9)) == beats
