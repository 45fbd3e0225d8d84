"""The alarms short of a trip: those that are configured, and those that need no configuration."""

import importlib
import math
import re
from itertools import cycle
from pathlib import Path
from statistics import median

import pytest

from loopwright import Gains
from loopwright.config.schema import Config
from loopwright.durations import seconds
from loopwright.engine.messages import Change, ProgramOrder
from loopwright.engine.program import Action
from loopwright.engine.spec import Mode
from loopwright.engine.stages.oscillation import OscillationWatch
from loopwright_sim import LinearPlant, Process, Valve
from support.bench import PV, Bench, config, oven, oven_process, point
from support.cascade import Cascade

LIMITS = {"high": 160, "low": 120, "deviation": 5, "delay": "10s"}


def raised(bench):
    return [(event.time, event.source, event.status.alarms[-1].cause) for event in bench.events("alarm")]


def causes(bench):
    return [cause for *_, cause in raised(bench)]


def show(bench, pv, seconds):
    bench.plc.values[PV] = pv
    bench.run(seconds)
    return set(bench.loop.alarms.active)


def cold_oven():
    return Process(LinearPlant([3.0], [100, 1], 8, output=0, pv=20), noise=0.2)


@pytest.mark.parametrize(
    ("cause", "beyond", "just_within", "clear"),
    [
        ("high", 160.1, 158.1, 158.0),
        ("low", 119.9, 121.9, 122.0),
        ("deviation", 145.1, 143.1, 143.0),
        ("deviation", 134.9, 136.9, 137.0),
    ],
)
def test_an_alarm_waits_for_its_delay_and_ends_only_past_its_hysteresis(cause, beyond, just_within, clear):
    bench = Bench(oven(alarms={cause: LIMITS[cause], "delay": 10, "hysteresis": 2}, gains={"kp": 0.1}))
    bench.run(5)
    assert show(bench, beyond, 10) == show(bench, just_within, 1) == show(bench, beyond, 10) == set()
    assert show(bench, beyond, 1) == show(bench, just_within, 30) == show(bench, math.nan, 2) == {cause}
    assert show(bench, clear, 1) == set() and not bench.loop.trip
    assert len(bench.events("alarm")) == 1 and f"the PV reached {beyond} °C" in bench.events("alarm")[0].text


def test_by_default_a_spike_raises_nothing_and_noise_at_the_limit_raises_one_alarm():
    bench = Bench(oven(alarms={"high": 140.1}), process=oven_process(noise=0.2), drive=lambda _: 40)
    assert show(bench, 139.0, 5) == show(bench, 200.0, 2) == set()
    show(bench, bench.process.read, 3000)
    assert causes(bench) == ["high"]


@pytest.mark.parametrize("ramp", [None, "1/min", "60/min"])
def test_nothing_is_raised_on_the_way_to_a_new_setpoint(ramp):
    bench = Bench(
        oven(alarms=LIMITS | {"delay": 0, "deviation": 8}, setpoint_ramp=ramp, gains={"b": 0.5}), process=cold_oven()
    )
    bench.run(8000)
    for setpoint in (155, 125, 150):
        bench.change(setpoint=setpoint)
        assert bench.run(2500)[-1] == pytest.approx(setpoint, abs=1)
    assert raised(bench) == []
    bench.process.load = -40
    bench.run(60)
    assert causes(bench) == ["deviation"]


def test_nothing_is_raised_along_the_ramp_of_a_programme():
    data = config({"oven": oven(alarms=LIMITS)}) | {
        "programs": {"warm": {"segments": [{"to": 150, "rate": "6/min"}], "end": "hold"}}
    }
    bench = Bench(data=data, process=cold_oven())
    bench.run(1)
    bench.engine.command(ProgramOrder("oven", Action.START, Config.model_validate(data).programs["warm"].build("warm")))
    assert bench.run(1600)[-1] == pytest.approx(150, abs=1) and raised(bench) == []


def test_a_setpoint_that_is_never_reached_is_not_waited_for_and_one_beyond_a_limit_is_no_excuse():
    bench = Bench(oven(alarms=LIMITS, output={"limits": [0, 50]}, safety={"no_response": "alarm"}))
    bench.run(5)
    bench.change(setpoint=200)
    bench.run_until(lambda: bench.loop.alarms.active, 200)
    assert causes(bench) == ["high"]
    bench.run(600)
    assert "deviation" in causes(bench)


def test_a_setpoint_that_jitters_does_not_keep_the_deviation_alarm_quiet():
    bench = Bench(oven(alarms=LIMITS, setpoint=None, remote_setpoint=point(8)))
    bench.plc.values["holding", 8] = lambda: 140 + math.sin(bench.clock())
    bench.run(100)
    assert show(bench, 133.0, 11) == {"deviation"}


def test_high_and_low_go_on_in_manual_and_in_a_trip_but_deviation_is_for_auto():
    bench = Bench(oven(alarms=LIMITS))
    bench.run(5)
    assert show(bench, 170.0, 11) == {"high", "deviation"}
    bench.change(mode=Mode.MANUAL)
    assert show(bench, 170.0, 1) == {"high"}
    assert show(bench, 2.0, 11) == {"low"} and bench.loop.trip


@pytest.mark.parametrize(
    ("alarms", "words"),
    [({"low": 9, "high": 9}, "must be below high"), ({"deviation": 2, "hysteresis": 2}, "less than deviation")],
)
def test_alarms_that_could_never_end_are_refused(alarms, words):
    with pytest.raises(ValueError, match=words):
        Config.model_validate(config({"oven": oven(alarms=alarms)}))


def test_the_wrong_sign_of_kp_is_noticed_at_the_safe_limit():
    bench = Bench(oven(gains={"kp": -1.5}, setpoint=141))
    bench.run(600)
    assert causes(bench) == ["output-limit"] and "sign of kp" in bench.events("alarm")[0].text
    bench.change(gains=Gains(1.5, 40))
    bench.run(600)
    assert not bench.loop.alarms.active and not bench.loop.trip


@pytest.mark.parametrize("setpoint", [20, 25])
def test_cooling_at_the_safe_limit_is_no_alarm(setpoint):
    bench = Bench(oven(setpoint=setpoint), process=oven_process(noise=0.2))
    bench.run(3000)
    assert raised(bench) == []


def oscillation(bench):
    (text,) = (event.text for event in bench.events("alarm") if "oscillated" in event.text)
    return seconds(re.search("period of (.*?):", text)[1]), "valve" if "sticking valve" in text else "tuning"


def true_period(pvs):
    mean = sum(pvs) / len(pvs)
    crossings = [n for n in range(1, len(pvs)) if pvs[n - 1] < mean <= pvs[n]]
    return (crossings[-1] - crossings[0]) / (len(crossings) - 1)


@pytest.mark.parametrize("noise", [0.0, 0.2])
@pytest.mark.parametrize(
    "changes",
    [
        {"gains": {"kp": 8.0}},
        {"gains": {"kp": 30.0, "ti": None}},
        {"gains": {"ti": 5.0}},
        {"gains": {"kp": 9.0}, "output": {"rate_limit": 2}},
        {"gains": {"kp": 9.0}, "pv": {"filter": 5}},
    ],
)
def test_an_unstable_loop_is_noticed_within_six_periods_and_the_alarm_ends_with_good_gains(changes, noise):
    bench = Bench(oven(setpoint=141, **changes), process=oven_process(noise=noise))
    period = true_period(bench.run(400)[: round(raised(bench)[0][0]) + 50])
    assert oscillation(bench) == (pytest.approx(period, rel=0.25), "tuning") and raised(bench)[0][0] < 6 * period
    bench.change(gains=Gains(1.5, 40))
    bench.run(1000)
    assert not bench.loop.alarms.active and len(bench.events("alarm")) == 1


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(
    ("lags", "delay", "gains"),
    [([3, 1], 1, {"kp": 0.2, "ti": 4.0}), ([100, 1], 8, {}), ([20, 1], 20, {"kp": 0.15, "ti": 20.0})],
)
def test_a_sticking_valve_is_told_from_the_tuning(lags, delay, gains, noise):
    process = Process(LinearPlant([3.0], lags, delay, output=40, pv=140), output=40, noise=noise, valve=Valve(4.0))
    bench = Bench(oven(setpoint=145, gains=gains), process=process)
    period = true_period(bench.run(4000)[1000:])
    assert oscillation(bench) == (pytest.approx(period, rel=0.25), "valve")
    process.valve = Valve()
    bench.run(5 * period + 300)
    assert not bench.loop.alarms.active


@pytest.mark.parametrize("upset", ["setpoint", "door", "pulses", "coarse", "ringing"])
def test_swings_that_the_feedback_does_not_keep_up_are_no_oscillation(upset):
    changes = {
        "pulses": {"output": point(0, "coil", period=12.0, type=None)},
        "ringing": {"gains": {"kp": 4.5}},
        "coarse": {"setpoint": 140.9},
    }
    drive = (lambda values: 100 * values["coil", 0]) if upset == "pulses" else None
    bench = Bench(
        oven(**changes.get(upset, {})), process=oven_process(resolution=2.0 * (upset == "coarse")), drive=drive
    )
    for number in range(12):
        if upset in ("setpoint", "ringing"):
            bench.change(setpoint=140 + 30 * (number % 2))
        bench.process.load = -30 * (upset == "door" and number % 2)
        bench.run({"setpoint": 60, "door": 900}.get(upset, 400))
    assert raised(bench) == []


@pytest.mark.parametrize(("noise", "seed"), [(0.2, 4), (1.0, 3)])
def test_a_step_of_the_load_after_noise_that_was_regular_by_chance_is_no_oscillation(noise, seed):
    process = Process(LinearPlant([3.0], [10, 1], 1, output=40, pv=140), output=40, noise=noise, seed=seed)
    bench = Bench(oven(gains={"ti": 5.0}), process=process)
    for number in range(40):
        bench.run(40)
        process.load = 0 if number % 2 else -10
    assert raised(bench) == []


GUSTY = (50, 44, 42, 47, 55, 58, 56)  # the lengths of swings; each period is within a quarter of the one before


def is_found(sizes, lengths=(50,), setpoints=()):
    """The swings are those of the error. `setpoints` are for the last of them."""
    gains = Gains(0.8, 40.0)
    watch = OscillationWatch(Config.model_validate(config({"oven": oven()})).spec.loops["oven"], gains, stepped=False)
    error, now, setpoints = sizes[0] / 2, 0, [140] * (len(sizes) - len(setpoints)) + list(setpoints)
    for number, (size, length, setpoint) in enumerate(zip(sizes, cycle(lengths), setpoints, strict=False)):
        for sample in range(length):
            error -= (-1) ** number * size * math.pi / 2 / length * math.sin(math.pi * (sample + 0.5) / length)
            watch.check(now := now + 1, setpoint - error, setpoint, min(max(40 + gains.kp * error, 0), 100), gains)
    return bool(watch.found)


@pytest.mark.parametrize(
    ("sizes", "lengths", "alarm"),
    [
        ([3.2, 4.0, 4.6, 4.9, 3.8] * 5, GUSTY, False),
        ([4.0, 4.0, 4.6, 4.6] * 5, (50,), True),
        ([4.0] * 8, (50,), False),
        ([18.0] * 8, (50,), True),
        ([5.0] * 7 + [20.0, 20.0, 2.0], (50,), False),  # a step of the load after them
        ([10.0] * 5 + [20.0, 28.0, 19.0, 12.0], (50,), False),  # and one that rings
        ([5.0] * 7 + [20.0] * 5, (50,), True),
    ],
)
def test_the_smaller_the_swings_the_longer_they_have_to_keep_their_period(sizes, lengths, alarm):
    assert is_found(sizes, lengths) == alarm


@pytest.mark.parametrize(("size", "count", "alarm"), [(200.0, 10, True), (200.0, 6, False), (60.0, 20, False)])
def test_swings_that_keep_no_period_count_once_they_go_on_from_limit_to_limit(size, count, alarm):
    assert is_found([size] * count, lengths=(20, 20, 60, 60, 150, 150)) == alarm


def test_a_step_of_the_setpoint_after_regular_gusts_is_not_taken_for_a_ramp():
    sizes = [10.0] * 6 + [35.0, 35.0, 10.0]
    assert is_found(sizes) and not is_found(sizes, setpoints=[140, 160, 160])


def test_of_a_cascade_only_the_loop_that_is_unstable_raises_the_alarm():
    bench = Cascade(gains={"kp": 8.0}, setpoint=141)
    bench.run(600)
    assert [alarm[1:] for alarm in raised(bench)] == [("oven", "oscillation")]


def test_scans_that_keep_overrunning_raise_an_alarm_and_one_long_pause_does_not():
    bench = Bench()
    bench.run(50)
    bench.skip(300)
    bench.run(100)
    assert raised(bench) == []
    for _ in range(40):
        bench.skip(1)
    assert causes(bench) == ["overrun"] and "50% of them were skipped" in bench.events("alarm")[0].text
    bench.run(40)
    assert not bench.loop.alarms.active


@pytest.mark.parametrize("gains", [{"kp": -1.5}, {"kp": 9.0}])
def test_each_automatic_alarm_can_be_switched_off(gains):
    bench = Bench(
        oven(gains=gains, setpoint=141, alarms={"oscillation": False, "output_limit": False, "overrun": False})
    )
    bench.run(600)
    for _ in range(40):
        bench.skip(1)
    assert raised(bench) == []


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module("alarms")


@pytest.mark.parametrize(("name", "gains"), [("espresso", Gains(2.44, 165.0)), ("kiln", Gains(4.6, 667.0))])
def test_swings_that_a_limit_keeps_small_or_that_start_in_noise_are_noticed(benchmark, name, gains):
    runs = [benchmark.unstable(name, gains, 8, seed) for seed in range(3)]
    assert median(run.noticed_after for run in runs) <= 6
    assert all(run.noticed_after > 0 and run.late_by <= 6 and "the tuning" in run.text for run in runs)


@pytest.mark.long
def test_separate_upsets_that_are_evenly_spaced_by_chance_are_no_oscillation(benchmark):
    assert benchmark.healthy("pressure", Gains(3.4779751522264535, 2.6285662255063578), 10_700) == []


def test_a_step_of_the_setpoint_after_the_ripple_of_an_encoder_is_no_oscillation(benchmark):
    rig = benchmark.Rig(benchmark.PROCESSES["motor"](0, True), Gains(1.07, 0.042, b=0.55))
    for number in range(100):
        rig.engine.run(0.8 + number / 100 * (number % 2))
        rig.engine.command(Change("loop", setpoint=(180, 150, 120, 150)[number % 4]))
    assert rig.alarms() == []


@pytest.mark.long
def test_gusts_that_make_a_few_regular_swings_are_no_oscillation(benchmark):
    gains = Gains(0.677680844552863, 665.0207884803432, b=0.51)  # eight uneven swings end at 118,000 s
    assert benchmark.healthy("smoker", gains, 125_000) == []


@pytest.mark.long
@pytest.mark.parametrize("name", ["room", "smoker"])
def test_a_slice_of_the_benchmark(name, benchmark):
    gains, margin = {"room": (Gains(15, 4200, b=0.6), 5.9), "smoker": (Gains(0.65, 340, b=0.6), 9.0)}[name]
    assert benchmark.healthy(name, gains, 20_000 * benchmark.PROCESSES[name].dt) == []
    for excess in benchmark.EXCESSES:
        run = benchmark.unstable(name, gains, excess * margin)
        assert 0 < run.noticed_after <= 6 and "the tuning" in run.text
