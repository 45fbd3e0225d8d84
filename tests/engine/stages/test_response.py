"""No-response trips on the dead, and not on the slow."""

import math
import random
from itertools import count

import pytest

from loopwright import Gains
from loopwright.engine.messages import StartTune, State
from loopwright.engine.spec import Cause, Mode
from loopwright_sim import LinearPlant, Process
from support.bench import OUTPUT, PV, Bench, config, oven, point
from support.cascade import Cascade

POSITION = ("input", 2)


def saturated(reading=100.0, step=1.0, **changes):
    """An oven whose output has just come to its limit, with a sensor that is stuck."""
    bench = Bench(oven(**{"sample_time": step} | changes), drive=lambda _: 40.0, step=step)
    bench.run(step)
    bench.plc.values[PV] = reading
    bench.run_until(lambda: bench.output in (0, 100), 1e6)
    return bench


@pytest.mark.parametrize(
    ("changes", "window"),
    [
        ({}, 160),
        ({"gains": {"ti": 2.0}}, 30),
        ({"gains": {"ti": 2.0}, "step": 5.0}, 100),
        ({"gains": {"ti": 9000.0}, "step": 60.0}, 36_000),
        ({"gains": {"ti": None}}, 1200),
        ({"gains": {"ti": None}, "step": 60.0}, 12_000),
        ({"safety": {"response_time": 15.0}}, 15),
    ],
)
def test_the_window_follows_the_process(changes, window):
    bench = saturated(10.0, **changes)
    assert bench.run_until(lambda: bench.loop.trip, 1e5) == window + changes.get("step", 1)
    assert bench.loop.trip.text.startswith(f"the output stayed at 100 % for {window} s, yet the PV did not come 1.3 °C")


def test_new_gains_bring_their_own_window():
    bench = saturated(10.0)
    bench.change(gains=Gains(1.5, 10))
    assert bench.run_until(lambda: bench.loop.trip, 200) == 41


@pytest.mark.parametrize(
    ("changes", "start", "needed"),
    [
        ({}, 70.0, 100 / 1.5 * 0.02),
        ({"output": {"limits": [25, 100], "safe": 25}}, 70.0, 75 / 1.5 * 0.02),
        ({"gains": {"kp": 40.0}}, 10.0, 1.3),
        ({"gains": {"kp": -1.5}}, 210.0, -100 / 1.5 * 0.02),
        ({"gains": {"kp": -40.0}}, 240.0, -1.0),
        ({"safety": {"response_change": 5.0}}, 10.0, 5.0),
    ],
)
@pytest.mark.parametrize(("share", "trips"), [(0.9, True), (1.3, False)])
def test_the_pv_has_to_gain_a_share_of_the_band_or_of_the_error_in_every_window(changes, start, needed, share, trips):
    bench = saturated(start, **changes)
    bench.plc.values[PV] = (start + share * needed / 160 * k for k in count()).__next__
    bench.run(600)
    assert bool(bench.loop.trip) is trips


@pytest.mark.parametrize(("seconds", "trips"), [(35, True), (45, False)])
def test_an_output_that_leaves_its_limit_only_briefly_is_still_watched(seconds, trips):
    bench = saturated(100.0, gains={"kp": 10.0})
    bench.run(20)
    bench.plc.values.update({PV: 100.0})
    bench.change(setpoint=100.5)
    bench.run(seconds)
    bench.change(setpoint=140.0)
    bench.run(150 - seconds)
    assert bool(bench.loop.trip) is trips


@pytest.mark.long
def test_a_slow_floor_is_not_tripped():
    floor = Process(LinearPlant([0.27], [7.5e8, 92_000, 1], 900, output=26, pv=19), output=26, resolution=0.1)
    loop = oven(sample_time=60.0, setpoint=21.0, gains={"kp": 40.0, "ti": 40_000.0})
    bench = Bench(loop, process=floor, step=60.0)
    assert bench.run(200_000)[-1] == pytest.approx(21, abs=0.15) and bench.plc.writes().count(100) > 40


@pytest.mark.parametrize(("safe", "trips"), [(0, False), ("hold", False), (100, True), (50, True)])
def test_only_a_limit_other_than_the_safe_value_is_watched(safe, trips):
    bench = saturated(240.0, output={"safe": safe})
    bench.run(200)
    assert bool(bench.loop.trip) is trips


@pytest.mark.parametrize("ending", ["responds", "manual", "gains"])
def test_an_alarm_instead_of_the_trip_leaves_the_heater_on_and_ends_with_its_cause(ending):
    bench = saturated(safety={"no_response": "alarm"})
    bench.run(1000)
    (alarm,) = bench.events("alarm")
    assert bench.output == 100 and alarm.status.alarms[0].cause is Cause.NO_RESPONSE and not bench.loop.trip
    if ending == "responds":
        bench.plc.values[PV] = 120.0
    else:
        bench.change(**({"mode": Mode.MANUAL} if ending == "manual" else {"gains": Gains(2, 40)}))
    bench.run(10)
    assert [event.text for event in bench.events("cleared")] == ["the no-response alarm has ended"]


def valve(position, **changes):
    bench = Bench(oven(position=point(2, "input"), **changes), drive=lambda values: values[POSITION])
    bench.plc.values[POSITION] = 40.0
    bench.run(5)
    bench.plc.values[POSITION] = position
    return bench


@pytest.mark.parametrize(("position", "safe", "trips"), [(5.0, 0, True), (70.0, 100, True), (70.0, 0, False)])
def test_a_valve_that_has_failed_is_an_alarm_and_a_trip_where_that_can_help(position, safe, trips):
    bench = valve(position, output={"safe": safe}, gains={"kp": 0.2})
    bench.run(400)
    assert bench.events("alarm")[0].text.startswith(f"alarm: the valve stayed at {position:g} % for 160 s")
    assert bool(bench.loop.trip) is trips and 0 < bench.engine.samples[160][4] < 100


@pytest.mark.parametrize(("gains", "window"), [({}, 160), ({"ti": 9000.0}, 1200)])
def test_a_valve_is_watched_in_manual_too(gains, window):
    bench = valve(40.0, restart="manual", gains=gains)
    bench.change(output=46.0)
    assert bench.run_until(lambda: bench.loop.status.alarms, 2000) == window + 2
    bench.plc.values[POSITION] = 41.0
    bench.run(1)
    assert not bench.loop.status.alarms and bench.loop.state is State.MANUAL


@pytest.mark.parametrize(("speed", "alarm"), [(0.04, False), (0.02, True), (-0.04, True)])
@pytest.mark.parametrize("way", [1, -1])
def test_a_slow_valve_that_is_on_its_way_is_no_alarm(way, speed, alarm):
    bench = valve(40.0, restart="manual")
    bench.change(output=40.0 + 35 * way)
    for _ in range(500):
        bench.plc.values[POSITION] += speed * way
        bench.run(1)
    assert bool(bench.events("alarm")) is alarm


class Reactor(Bench):
    """A jacket that tops out at 110, under the limit of 120 that the reactor's loop may ask for."""

    def __init__(self, delay=8.0, sample_time=2.0):
        jacket = oven(setpoint=None, gains={"kp": 3.0, "ti": 20.0}, pv={"address": 2, "limits": [5, 135]})
        reactor = oven(sample_time=sample_time, setpoint=60.0, gains={"kp": 4.0, "ti": 250.0})
        reactor["output"] = {"loop": "jacket", "limits": [20, 120], "safe": 20}
        self.jacket, self.heater = Process(LinearPlant([0.9], [25, 1], 1, output=53, pv=68), output=53), None
        process = Process(LinearPlant([0.85], [300, 1], delay, output=68, pv=60), output=68)
        super().__init__(data=config({"reactor": reactor, "jacket": jacket}), process=process, drive=self._heat)
        self.plc.values.update({("input", 2): self.jacket.read, OUTPUT: 53.0})
        self.inner, self.loop = self.engine.loops["jacket"], self.engine.loops["reactor"]
        self.run(2 * sample_time)

    def _heat(self, values):
        self.jacket.write(values[OUTPUT] if self.heater is None else self.heater)
        self.jacket.advance(1.0)
        return self.jacket.plant.pv


@pytest.mark.parametrize("delay", [8.0, 200.0])
def test_an_inner_loop_at_its_limit_is_healthy_while_its_outer_pv_responds(delay):
    bench = Reactor(delay)
    bench.change(setpoint=85.0)
    bench.run(500)
    assert bench.plc.writes().count(100) > 2 * 80 and not bench.events("trip")


def test_a_slow_outer_loop_is_given_time_to_see_that_its_inner_loop_is_at_its_limit():
    bench = Reactor(sample_time=150.0)
    bench.heater = 53.0
    bench.change(setpoint=85.0)
    bench.run(400)
    assert not bench.events("trip")


def test_the_relay_test_of_an_outer_loop_may_hold_its_inner_loop_at_a_limit():
    bench = Reactor()
    bench.engine.command(StartTune("reactor", 50.0))
    bench.loop.law.step = lambda *_: 118.0
    bench.run(500)
    assert bench.output == 100 and not bench.events("trip")


@pytest.mark.parametrize("outer", ["auto", "manual"])
def test_a_dead_heater_in_a_cascade_trips_the_inner_loop_without_the_outer_loops_patience(outer):
    bench = Reactor()
    bench.change(mode=Mode(outer))
    bench.heater = 0.0
    bench.run_until(lambda: bench.inner.trip, 250)
    assert bench.inner.trip.cause is Cause.NO_RESPONSE and bench.output == 0


def test_a_cascade_that_cannot_reach_its_setpoint_trips_in_the_end():
    bench = Reactor()
    bench.change(setpoint=97.0)
    assert bench.run_until(lambda: bench.loop.trip, 4000) > 1000 and not bench.inner.trip


def test_an_inner_sensor_that_is_stuck_low_trips_its_loop_once_the_outer_pv_is_past_its_setpoint():
    bench = Reactor()
    bench.plc.values["input", 2] = 10.0
    assert bench.run_until(lambda: bench.inner.trip, 200) > 80 and not math.isnan(bench.output)


def test_an_outer_loop_trips_on_its_own_dead_sensor_whatever_its_inner_loop_is_told():
    bench = Cascade(inner={"safety": {"no_response": "alarm"}})
    bench.run(2)
    bench.supply, bench.plc.values[PV] = 0.5, 120.0
    bench.run_until(lambda: bench.loop.trip, 200)
    assert bench.loop.trip.cause is Cause.NO_RESPONSE


def test_noise_does_not_pass_for_a_response():
    bench, noise = saturated(100.0), random.Random(0)
    bench.plc.values[PV] = lambda: noise.gauss(100, 1)
    bench.run_until(lambda: bench.loop.trip, 170)
    assert bench.loop.trip.cause is Cause.NO_RESPONSE


def test_an_inner_loop_whose_pv_has_risen_is_healthy_while_a_cold_charge_pulls_the_outer_pv_down():
    bench = Reactor()
    bench.process.load = -70
    bench.run(700)
    assert bench.plc.writes().count(100) > 4 * 80 and not bench.events("trip")


@pytest.mark.parametrize(("way", "safe"), [(1, 0), (-1, 100)])
@pytest.mark.parametrize("towards_safe", [False, True])
def test_a_valve_that_is_stuck_short_of_a_limit_trips_unless_the_loop_is_heading_for_its_safe_value(
    way, safe, towards_safe
):
    bench = valve(40.0, output={"safe": safe}, gains={"kp": 0.5})
    bench.change(setpoint=140.0 + 20 * (-way if towards_safe else way))
    bench.run(300)
    assert bool(bench.loop.trip) is not towards_safe and 0 < bench.engine.samples[160][4] < 100


def test_a_sensor_that_is_stuck_just_short_of_the_setpoint_trips_in_the_usual_time():
    bench = saturated(100.0)
    bench.change(setpoint=100.1, mode=Mode.MANUAL, output=100.0)
    bench.run(1)
    bench.change(mode=Mode.AUTO)
    assert bench.run_until(lambda: bench.loop.trip, 200) == 161


def test_a_valve_is_not_watched_before_anything_has_been_applied():
    bench = Bench(oven(position=point(2, "input"), output={"safe": "hold"}), drive=lambda _: 40.0)
    bench.plc.values.update({PV: None, OUTPUT: None})
    bench.run(200)
    assert [alarm.cause for alarm in bench.loop.status.alarms] == [Cause.WAITING]
