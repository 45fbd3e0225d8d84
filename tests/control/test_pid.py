import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright import PID, Gains
from loopwright.control.pid import LoopPID
from loopwright_sim import LinearPlant

DT = 0.1
LIMITS = (0.0, 100.0)
NAN = math.nan

signs = st.sampled_from([1, -1])
integrating = st.builds(
    Gains,
    kp=st.builds(lambda size, sign: size * sign, st.floats(0.01, 50), signs),
    ti=st.floats(0.5, 500),
    td=st.just(0.0) | st.floats(0.01, 20),
    b=st.floats(0, 3),
    c=st.floats(0, 3),
)
any_gains = integrating | integrating.map(lambda gains: replace(gains, ti=math.inf))
readings = st.floats(-200, 200)
histories = st.lists(st.tuples(readings, readings), min_size=1, max_size=30)


def run(pid, samples):
    return [pid.step(*sample) for sample in samples]


@given(
    any_gains,
    st.sampled_from([LIMITS, (-math.inf, math.inf), (5.0, math.inf)]),
    st.just(math.inf) | st.floats(0.1, 100),
    st.lists(st.tuples(*[st.floats() | readings] * 3, st.none() | st.floats()), max_size=30),
)
def test_output_is_finite_and_within_both_limits_whatever_comes_in(gains, limits, rate, samples):
    pid = PID(gains, DT, limits, rate_limit=rate)
    last = pid.output
    for output in run(pid, samples):
        assert type(output) is float
        assert math.isfinite(output) and limits[0] <= output <= limits[1]
        assert abs(output - last) <= rate * DT + 1e-9
        assert all(map(math.isfinite, (pid.p, pid.i, pid.d)))
        last = output


@given(any_gains, histories, histories, st.sampled_from([NAN, math.inf, -math.inf]))
def test_one_bad_reading_leaves_no_trace(gains, before, after, bad):
    hit, spared = PID(gains, DT, LIMITS), PID(gains, DT, LIMITS)
    held = run(hit, before)[-1]
    run(spared, before)
    assert hit.step(50, bad) == held
    assert run(hit, after) == run(spared, after)


@given(any_gains, histories)
def test_negative_gain_mirrors_positive_gain(gains, samples):
    pid, mirror = (
        PID(gains, DT, (-20, 100), rate_limit=50),
        PID(replace(gains, kp=-gains.kp), DT, (-100, 20), rate_limit=50),
    )
    assert run(mirror, samples) == [-output for output in run(pid, samples)]


@given(any_gains, histories, st.floats(*LIMITS), readings, readings, readings)
def test_manual_holds_and_auto_starts_from_it(gains, samples, manual, setpoint, pv, feedforward):
    pid = PID(gains, DT, LIMITS)
    run(pid, samples)
    pid.set_manual(manual)
    assert set(run(pid, samples)) == {manual}
    pid.set_auto()
    assert pid.step(setpoint, pv, feedforward) == pytest.approx(manual, abs=1e-8)


@given(any_gains, any_gains, readings, readings)
def test_a_gain_change_moves_the_output_by_no_more_than_one_step_of_the_new_integral(old, new, setpoint, pv):
    pid = PID(old, DT, output=40)
    before = run(pid, [(setpoint, pv)] * 3)[-1]
    pid.gains = new
    assert pid.step(setpoint, pv) - before == pytest.approx(new.ki * DT * (setpoint - pv), abs=1e-7)


@given(integrating, st.floats(1, 100), signs)
def test_the_output_leaves_its_limit_as_soon_as_the_error_turns(gains, size, sign):
    pid = PID(replace(gains, td=0, ti=min(gains.ti, 5 * abs(gains.kp))), DT, LIMITS, output=50)
    error = size * sign * math.copysign(1, gains.kp)
    limit = LIMITS[sign > 0]
    assert run(pid, [(20, 20 - error)] * 3000)[-1] == pytest.approx(limit)
    assert abs(run(pid, [(20, 20 + error / 100)] * 2)[-1] - limit) > 1e-6


def test_ten_minutes_of_saturation_from_cold_end_without_overshoot():
    oven, pid = LinearPlant([3.0], [900, 1], 10, pv=20), PID(Gains(kp=10, ti=120), 1.0, LIMITS)
    pvs, outputs = [], []
    for _ in range(3000):
        pvs.append(oven.pv)
        outputs.append(pid.step(220, oven.pv))
        oven.advance(outputs[-1], 1.0)
    assert outputs[:600] == [100] * 600
    assert max(pvs) < 221 and pvs[-1] == pytest.approx(220, abs=0.01)


def test_a_rate_limit_does_not_wind_the_integral_up():
    pid = PID(Gains(kp=1, ti=1), DT, LIMITS, rate_limit=1, output=0)
    assert run(pid, [(50, 0)] * 101)[-1] == pytest.approx(10)
    assert pid.p + pid.i <= 10 + 1e-9


def test_the_integral_settles_at_what_a_stuck_actuator_applies():
    pid = PID(Gains(kp=2, ti=5), DT, LIMITS, output=30)
    run(pid, [(51, 50, 0, 30)] * 2000)
    assert pid.i == pytest.approx(30) and pid.output == pytest.approx(32)


def test_an_absurd_reading_is_forgotten():
    pid = PID(Gains(kp=2, ti=5, td=1), DT, LIMITS, output=30)
    run(pid, [(50, 50), (50, 1e300), (50, -1e300)] + [(50, 50)] * 2000)
    assert 0 <= pid.i <= 100 and abs(pid.d) < 1e-9


def test_a_setpoint_step_causes_no_derivative_kick():
    pid = PID(Gains(kp=2, td=10, b=0.5), DT)
    assert run(pid, [(0, 0), (10, 0)]) == [0, 10]


def test_readings_that_resume_after_a_gap_cause_no_spike_and_no_catching_up():
    pid = PID(Gains(kp=2, ti=10, td=5), DT, output=30)
    run(pid, [(50, 50)] * 3 + [(50, NAN)] * 600)
    assert pid.step(50, 45) == pytest.approx(30 + 2 * 5, abs=2 / 10 * 5 * DT)
    assert pid.d == 0


def test_the_terms_and_the_feedforward_add_up_to_the_output():
    pid = PID(Gains(kp=2, ti=10, td=1), DT)
    output = run(pid, [(5, 1, 7), (5, 2, 7)])[-1]
    assert (pid.p, pid.i, pid.d) == pytest.approx((6, 0.11, -10))
    assert output == pytest.approx(6 + 0.11 - 10 + 7)


@pytest.mark.parametrize("gains", [Gains(0.8), Gains(0.8, td=0.5), Gains(0.6, 3), Gains(0.9, 2.5, 0.6, 1.4, 1.2)])
@pytest.mark.long
def test_the_unsaturated_loop_is_the_one_that_python_control_computes(gains):
    import control

    s, z = control.tf("s"), control.tf([1, 0], [1], DT)
    plant = control.ss(control.c2d(2 / ((3 * s + 1) * (s + 1)), DT, "zoh") / z**3)
    integral = control.ss(control.c2d(gains.ki / s, DT, "tustin")) if gains.ki else 0
    derivative = control.ss(control.c2d(gains.kd * s / (gains.td / 10 * s + 1), DT, "backward_diff")) if gains.td else 0
    loop = control.feedback(plant, gains.kp + integral + derivative) * (
        gains.kp * gains.b + integral + gains.c * derivative
    )
    setpoints = np.r_[0.0, np.ones(199)]
    expected = control.forced_response(loop, np.arange(200) * DT, setpoints).outputs

    pid, ours, pvs = PID(gains, DT), LinearPlant([2], [3, 4, 1], 3 * DT), []
    for setpoint in setpoints:
        pvs.append(ours.pv)
        ours.advance(pid.step(float(setpoint), ours.pv), DT)
    assert pvs == pytest.approx(expected, abs=1e-8)


def test_gains_convert_from_other_forms():
    assert Gains.from_parallel(-2, -0.5, -6) == Gains(-2, 4, 3)
    assert Gains.from_parallel(2) == Gains(2)
    assert Gains.from_series(2, 8, 2) == Gains(2.5, 10, 1.6)
    assert Gains.from_series(2, td=2) == Gains(2, td=2)
    assert Gains.from_band(25, 60, pv_span=200) == Gains(2, 60)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gains(1, ti=0), "to switch integral action off"),
        (lambda: Gains(NAN), "kp"),
        (lambda: Gains(1, td=-1), "td"),
        (lambda: Gains(1e300, 1e-300), "too large"),
        (lambda: Gains.from_parallel(1, -1), "sign"),
        (lambda: PID(Gains(1), 0), "dt"),
        (lambda: PID(Gains(1), 1, (100, 0)), "limits"),
        (lambda: PID(Gains(1), 1).set_manual(NAN), "finite"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("before", [Gains(kp=10), Gains(kp=10, ti=50)])
@pytest.mark.parametrize(("kp", "bias"), [(10, 0), (1, 0), (0.25, 75)])
def test_a_gain_change_at_a_limit_moves_the_bias_no_more_than_it_must(before, kp, bias):
    pid = PID(before, DT, LIMITS)
    assert pid.step(120, 20) == 100
    pid.gains = Gains(kp=kp)
    assert run(pid, [(120, 20), (120, 120)]) == [100, bias]


@pytest.mark.parametrize("size", [30, -30])
def test_a_feedforward_step_arrives_whole_at_the_speed_of_the_rate_limit(size):
    pid = PID(Gains(kp=1, ti=2), 0.5, LIMITS, rate_limit=5, output=40)
    pid.step(140, 140)
    outputs = run(pid, [(140, 140, size)] * 14)
    assert outputs == pytest.approx([40 + size * min(k / 12, 1) for k in range(1, 15)]) and pid.i == 40


@given(integrating, st.just(math.inf) | st.floats(0.1, 100), st.floats(-1e6, 1e6), st.floats(-500, 500))
def test_a_feedforward_spike_leaves_no_trace_in_the_integral(gains, rate, spike, offset):
    pid = PID(gains, DT, LIMITS, rate_limit=rate, output=40)
    pid.step(50, 50, offset)
    before = pid.i
    run(pid, [(50, 50, offset + spike)] * 3 + [(50, 50, offset)])
    assert pid.i == pytest.approx(before, abs=1e-9)


@pytest.mark.parametrize("error", [0.0, 0.1])
def test_noise_that_the_rate_limit_clips_does_not_disturb_the_integral(error):
    pvs = np.random.default_rng(0).normal(50 - error, 0.5, 4000).tolist()
    free, limited = (PID(Gains(kp=3, ti=20, b=0.5), DT, LIMITS, rate_limit=rate, output=40) for rate in (math.inf, 1))
    for pid in (free, limited):
        run(pid, [(50, 50)] + [(50, pv) for pv in pvs])
    assert limited.i == pytest.approx(free.i, abs=0.15)


def test_new_gains_do_not_cancel_what_the_rate_limit_has_yet_to_let_through():
    pid = PID(Gains(kp=1, ti=100), 1, LIMITS, rate_limit=5, output=40)
    run(pid, [(50, 50, 0), (50, 50, 30)])
    pid.gains = Gains(kp=2, ti=100)
    assert run(pid, [(50, 50, 30)] * 6)[-1] == 70


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("feedforward", [0, 25])
def test_a_weighted_setpoint_that_is_lowered_at_a_limit_leaves_no_windup(sign, feedforward):
    pid = PID(Gains(kp=10, ti=1000, b=0.25), DT, (-100, 100), output=0)
    run(pid, [(sign * 200, sign * 200, 0), (sign * 200, sign * 200, feedforward)])
    assert run(pid, [(sign * 100, 0, feedforward)] * 2)[-1] == sign * 100
    assert pid.i + feedforward - 7.5 * sign * 100 == pytest.approx(sign * 100)  # the output at no error


def test_the_weights_and_the_defaults_of_other_forms_are_kept():
    assert Gains.from_parallel(2, 1, 1, b=0.5, c=0.25) == Gains(2, 2, 0.5, 0.5, 0.25)
    assert Gains.from_series(2, b=0.5, c=0.25) == Gains(2, b=0.5, c=0.25)
    assert Gains.from_band(1, 60, 5) == Gains(100, 60, 5)
    assert Gains.from_band(-50, pv_span=0.5, output_span=1) == Gains(-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gains.from_parallel(0, 1, 2), "kp must not be 0, and ki and kd must have its sign; got 0, 1, 2"),
        (lambda: Gains.from_parallel(1, 0, -2), "kp must not be 0, and ki and kd must have its sign; got 1, 0, -2"),
        (lambda: Gains.from_band(0), "the band must not be 0, and both spans must be above 0"),
        (lambda: Gains.from_band(1, pv_span=0), "the band must not be 0, and both spans must be above 0"),
        (lambda: Gains.from_band(1, output_span=0), "the band must not be 0, and both spans must be above 0"),
        (lambda: Gains(0), "kp must be a finite number other than 0, not 0"),
        (lambda: Gains(1, b=math.inf), "b must be a finite number, 0 or more, not inf"),
        (lambda: Gains(1, c=-1), "c must be a finite number, 0 or more, not -1"),
        (lambda: Gains(1, n=0), "n must be a finite number above 0, not 0"),
        (lambda: Gains(1, n=math.inf), "n must be a finite number above 0, not inf"),
        (lambda: Gains(1e300, b=1e10), "these gains are too large to compute with"),
        (lambda: Gains(1e300, c=1e5, n=1e5), "these gains are too large to compute with"),
        (lambda: Gains(1, td=1e300, n=1e-10), "these gains are too large to compute with"),
        (lambda: PID(Gains(1), math.inf), "dt must be a finite time above 0, not inf"),
        (lambda: PID(Gains(1), 1, (5, 5)), "limits must be (low, high) with low < high, not (5, 5)"),
        (lambda: PID(Gains(1), 1, rate_limit=0), "rate_limit must be above 0, not 0"),
    ],
)
def test_a_refusal_says_what_is_wrong(make, message):
    with pytest.raises(ValueError) as refusal:
        make()
    assert str(refusal.value) == message


@pytest.mark.parametrize(("n", "first", "second"), [(10, -10, -5), (0.5, -20 / 21, -400 / 441)])
def test_the_derivative_is_filtered_with_the_time_td_over_n(n, first, second):
    assert run(PID(Gains(kp=2, td=1, n=n), DT), [(0, 0), (0, 1), (0, 1)])[1:] == pytest.approx([first - 2, second - 2])


def test_control_goes_on_after_manual():
    pid = PID(Gains(kp=2), DT, LIMITS)
    pid.set_manual(30)
    pid.gains = Gains(kp=3)
    pid.set_auto()
    assert run(pid, [(50, 50), (50, 45)]) == [30, 45]


@pytest.mark.parametrize(("ti", "applied", "integral"), [(1, 20, 29), (0.01, 20, 20), (1, NAN, 30)])
def test_the_integral_tracks_the_applied_output_with_the_time_ti_and_never_past_it(ti, applied, integral):
    pid = PID(Gains(kp=2, ti=ti), DT, output=30)
    run(pid, [(50, 50), (50, 50, 0, applied)])
    assert pid.i == pytest.approx(integral)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("short_by", "loosely", "kept"), [(0.25, False, 0.75), (3, False, 0), (3, True, 0.7), (30, True, 0)]
)
def test_a_block_takes_back_part_of_the_last_step_of_the_integral(sign, short_by, loosely, kept):
    pid = LoopPID(Gains(kp=2, ti=10, td=3), 1.0, output=0)
    run(pid, [(0, 0, 0), (0, -10 * sign, 4)])
    assert pid.i == sign
    pid.block(sign, pid.output - sign * short_by, loosely=loosely)
    assert pid.i == pytest.approx(sign * kept)


@pytest.mark.parametrize(("misses", "derivative"), [([False], True), ([False, False], False), ([True], False)])
def test_the_derivative_starts_afresh_after_a_gap_but_not_after_one_missed_sample(misses, derivative):
    pid = LoopPID(Gains(kp=2, td=3), 1.0)
    pid.step(0, 0)
    for gap in misses:
        pid.miss(gap) if gap else pid.miss()
    pid.step(0, 1)
    assert bool(pid.d) is derivative


@pytest.mark.parametrize("sign", [1, -1])
def test_at_a_limit_the_integral_goes_only_as_far_as_the_limit_with_every_term_counted(sign):
    pid = PID(Gains(kp=2, ti=0.5, td=0.5, n=1), 1, (-100, 100), output=0)
    run(pid, [(0, 0, 0), (0, -20 * sign, 15 * sign)])
    assert pid.output == sign * 100 and 0 < sign * pid.i < 40
    assert pid.p + pid.i + pid.d + 15 * sign == pytest.approx(sign * 100)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_that_the_proportional_term_reaches_alone_leaves_the_integral_as_it_was(sign):
    pid = PID(Gains(kp=2, ti=10), 1, (-100, 100), output=30)
    run(pid, [(0, 0, 0)] + [(0, -500 * sign, -200 * sign)] * 5)
    assert (pid.output, pid.i) == (sign * 100, 30)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_feedforward_that_has_left_the_limit_does_not_count_against_the_integral(sign):
    pid = PID(Gains(kp=2, ti=1e6), 1, (-100, 100), output=90 * sign)
    run(pid, [(0, 0, 0), (0, 40 * sign, 60 * sign), (0, -40 * sign, 0)])
    assert (pid.output, pid.i) == pytest.approx((sign * 100, sign * 90), abs=1e-3)


def test_an_applied_output_that_is_no_number_does_not_stop_control():
    assert run(PID(Gains(kp=2, ti=1e9), DT, output=30), [(50, 50), (50, 45, 0, NAN)]) == pytest.approx([30, 40])
