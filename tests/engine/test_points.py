"""Bits, codes for "no value" and limits on what is read, and outputs that are written only when they change."""

from itertools import pairwise

import pytest

from loopwright.engine.messages import State
from loopwright.engine.spec import Cause, Mode
from loopwright_bridge import LinkError
from support.bench import OUTPUT, PV, Bench, config, merged, oven, oven_process, point

WORD = ("holding", 9)


def word(**keys):
    return {"link": "plc", "address": 9} | keys


@pytest.mark.parametrize(("type", "bit"), [("int16", 0), ("int16", 15), ("bool", 3), ("int32", 31)])
def test_an_interlock_is_one_bit_whatever_the_others_do(type, bit):
    bench = Bench(oven(interlock=word(type=type, bit=bit, trip_when=False)))
    assert bench.loop.inputs.points["interlock"].point.type == ("uint32" if bit > 15 else "uint16")
    for status in (1 << bit, 0xFFFF | 1 << bit):
        bench.plc.values[WORD] = status
        bench.run(3)
        assert bench.loop.state is State.AUTO
    bench.plc.values[WORD] = 0xFFFF & ~(1 << bit)
    bench.run(1)
    assert bench.loop.trip.cause is Cause.INTERLOCK and bench.output == 0


def test_the_mode_and_a_feed_forward_come_from_bits_of_one_word():
    bench = Bench(oven(remote_mode=word(bit=1), feedforward=word(bit=2, gain=10)))
    bench.plc.values[WORD] = 0b001
    bench.run(3)
    assert bench.loop.mode is Mode.MANUAL
    bench.plc.values[WORD] = 0b010
    bench.run(3)
    bench.plc.values[WORD] = 0b110
    bench.run(1)
    assert bench.loop.mode is Mode.AUTO and bench.output == pytest.approx(50)


INPUTS = {
    "feedforward": ({"gain": -1}, 5),
    "position": ({}, 40),
    "interlock": ({"trip_when": False}, 1),
    "remote_setpoint": ({}, 140),
    "remote_mode": ({}, 1),
}


@pytest.mark.parametrize("guard", [{"invalid": [-32768, 200]}, {"limits": [0, 150]}])
@pytest.mark.parametrize("key", INPUTS)
def test_a_bad_value_of_any_input_is_ridden_through_and_then_trips(key, guard):
    keys, good = INPUTS[key]
    bench = Bench(oven(**{"setpoint": None, key: word(**keys, **guard)}))
    bench.plc.values[WORD] = good
    bench.run(5)
    for value, seconds in [(200, 3), (good, 3), (200, 7)]:
        assert bench.loop.state is State.AUTO
        bench.plc.values[WORD] = value
        bench.run(seconds)
    assert max(bench.plc.writes()) == pytest.approx(40) and bench.output == 0
    assert bench.loop.trip.cause is Cause.BAD_READING and key in bench.loop.trip.text and "200" in bench.loop.trip.text


@pytest.mark.parametrize(
    ("keys", "code", "given"),
    [
        ({"type": "int16"}, 0x8000, -32768),
        ({"type": "uint16"}, -1, 65535),
        ({"type": "int32"}, 0xFFFFFFFF, -1),
        ({"type": "int16", "scale": 0.1}, 850, 850),
        ({"type": "float32"}, 99.9, 99.90000152587891),
    ],
)
def test_a_code_in_the_pv_is_matched_raw_with_or_without_its_sign_and_moves_nothing(keys, code, given):
    bench = Bench(oven(setpoint=None, pv=keys | {"invalid": [code]}))
    bench.plc.values[PV] = 140
    bench.run(3)
    bench.plc.values[PV] = given
    bench.run(7)
    assert set(bench.plc.writes()) == {40, 0} and "listed as invalid" in bench.loop.trip.text


def test_a_code_in_the_read_back_is_no_output_to_start_from():
    bench = Bench(oven(gains=None, output={"invalid": [40]}))
    bench.run(3)
    assert set(bench.plc.writes()) == {0}


def spared(loop=None, **keys):
    return merged(oven(output={"write": "on-change", **keys}), loop or {})


def times(bench):
    return [time for time, kind, what in bench.plc.log if kind == "write" and OUTPUT in what]


def test_noise_within_the_dead_band_writes_nothing_and_a_load_is_still_corrected():
    bench = Bench(spared(), process=oven_process(noise=0.1))
    bench.run(600)
    assert len(times(bench)) < 10
    bench.process.load = -10.4
    pvs = bench.run(3000)
    assert max(abs(pv - 140) for pv in pvs[1000:]) < 1.5 and len(times(bench)) < 120
    assert min(abs(b - a) for a, b in pairwise(bench.plc.writes())) >= 1 - 1e-6
    assert bench.loop.status.applied == bench.output != bench.loop.output and bench.loop.status.confirmed


def test_a_manual_output_a_limit_and_a_safe_value_are_written_exactly_and_once():
    bench = Bench(spared({"gains": {"ti": 4.0}}, deadband=30, safe=99))
    bench.run(2)
    bench.change(mode=Mode.MANUAL, output=95.0)
    bench.run(5)
    bench.change(output=95.1)
    bench.run(5)
    bench.plc.values[PV] = 139.0
    bench.change(mode=Mode.AUTO)
    bench.run(30)
    bench.plc.values[PV] = 300.0
    bench.run(30)
    assert bench.plc.writes() == [40, 95, 95.1, 100, 99]


def test_a_safe_value_is_written_even_if_it_was_the_last_one_written():
    bench = Bench(spared({"gains": None}, safe=40))
    bench.run(5)
    bench.plc.values.update({PV: 300.0, OUTPUT: 77.0})
    bench.run(10)
    bench.engine.scanners["plc"].finish({"oven": 40.0}, bench.clock())
    assert bench.plc.writes() == [40, 40, 40]


def test_refresh_is_the_longest_time_between_writes():
    bench = Bench(spared({"sample_time": 0.1}, refresh=30))
    bench.run(100)
    assert times(bench) == pytest.approx([0, 30, 60, 90])


@pytest.mark.parametrize("outage", ["silent", "unplugged"])
@pytest.mark.parametrize("sensor", ["plc", "sensor"])
def test_an_outage_is_noticed_without_a_write_and_the_value_is_written_again_after_it(outage, sensor):
    bench = Bench(data=config({"oven": spared({"gains": None, "pv": {"link": sensor}})}, ["plc", "sensor"]))
    bench.links.get("sensor", bench.plc).values[PV] = 140.0
    for count in range(1, 5):
        bench.run(10)
        assert bench.plc.writes() == [40] * count and bench.output == 40 and bench.loop.status.confirmed
        bench.plc.state, bench.plc.values[OUTPUT] = outage, 0.0
        bench.run(3)
        assert not bench.loop.status.confirmed
        bench.plc.state = "up"


def test_one_lost_reply_costs_no_write():
    bench = Bench(spared({"gains": None}))
    for state in ["up", "up", "silent"] * 5:
        bench.plc.state = state
        bench.run(1)
    assert bench.plc.writes() == [40]


def test_a_device_that_ignores_reads_is_not_worn_out_by_the_watch_on_its_link():
    def ignore(_):
        raise LinkError("no answer")

    bench = Bench(data=config({"oven": spared({"gains": None, "pv": {"link": "sensor"}})}, ["plc", "sensor"]))
    bench.links["sensor"].values[PV], bench.plc.read = 140.0, ignore
    bench.run(600)
    assert len(bench.plc.writes()) <= 4 and bench.loop.state is State.MANUAL and bench.loop.status.confirmed


def test_it_is_written_again_after_a_gap_in_the_heartbeat_in_which_the_watchdog_may_have_acted():
    heartbeat = {"links": {"plc": {"heartbeat": {"address": 9}}}}
    bench = Bench(data=merged(config({"oven": spared({"gains": None})}), heartbeat))
    bench.run(60)
    bench.plc.log.clear()
    bench.plc.refused.add(WORD)
    bench.run(10)
    bench.plc.refused.clear()
    bench.run(60)
    assert times(bench) == [71]


def test_an_on_off_output_is_written_at_each_switching_only():
    switch = point(0, "coil", limits=[0, 100], safe=0, period=10, write="on-change")
    bench = Bench(oven(gains=None, output=None) | {"output": switch})
    bench.run(1)
    bench.change(output=30.0)
    bench.run(50)
    writes = bench.plc.writes(("coil", 0))
    assert len(writes) >= 9 and all(a != b for a, b in pairwise(writes))


def test_other_outputs_of_the_device_are_still_written_in_every_scan():
    other = oven(gains=None, output={"address": 2})
    bench = Bench(data=config({"oven": spared({"gains": None}), "other": other}))
    bench.run(10)
    assert (len(bench.plc.writes()), len(bench.plc.writes(("holding", 2)))) == (1, 10)
