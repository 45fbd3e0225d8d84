import math
import random
from itertools import groupby

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright.control.shaping import LowPass, RateLimiter, TimeProportioner


@given(st.floats(0, 1), st.integers(0, 5), st.integers(0, 5))
def test_pulses_give_the_duty_on_average_even_below_their_minimum_times(duty, min_on, min_off):
    pulses = TimeProportioner(10, min_on, min_off)
    assert sum(pulses.step(duty, tick) for tick in range(1000)) == pytest.approx(1000 * duty, abs=6)


@given(
    st.lists(st.floats(0, 1) | st.sampled_from([0, 1]), min_size=60, max_size=120), st.integers(1, 4), st.integers(1, 4)
)
def test_no_pulse_or_pause_is_shorter_than_its_minimum(duties, min_on, min_off):
    pulses = TimeProportioner(8, min_on, min_off)
    runs = [(on, len(list(run))) for on, run in groupby(pulses.step(duty, tick) for tick, duty in enumerate(duties))]
    assert all(length >= (min_on if on else min_off) for on, length in runs[1:-1])


def test_a_forced_stop_is_followed_by_the_minimum_pause():
    pulses = TimeProportioner(10, 2, 4)
    assert pulses.step(1, 0)
    pulses.force(False, 1)
    assert [pulses.step(1, tick) for tick in range(2, 7)] == [False, False, False, True, True]


def test_the_filter_starts_at_its_first_sample_and_goes_by_the_time_that_has_passed():
    lag = LowPass(2.0)
    assert lag.step(10, 0.5) == 10
    assert [lag.step(20, elapsed) for elapsed in (0.5, 1.5)][-1] == pytest.approx(20 - 10 / math.e)


def test_a_duty_of_zero_ends_the_pulse_and_forgets_what_was_carried_over():
    pulses = TimeProportioner(10, 0, 0)
    duties = [0.84, 0.84, 0.0] + [0.84] * 7 + [0.24] * 10
    assert [tick for tick, duty in enumerate(duties) if pulses.step(duty, tick)] == [0, 1, 10, 11]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_rate_limiter_is_blocked_by_a_real_move_at_once_and_by_noise_hardly_ever(sign):
    limiter, noise = RateLimiter(0.1), random.Random(0)
    assert (limiter.step(0, sign * 0.3, 2), limiter.blocked) == (sign * 0.2, sign)
    assert (limiter.step(0, -sign * 0.3, 2), limiter.blocked) == (-sign * 0.2, -sign)
    assert (limiter.step(0, sign * 0.2, 2), limiter.blocked) == (sign * 0.2, 0)
    blocked = [limiter.step(0, noise.gauss(0, 1), 1) and abs(limiter.blocked) for _ in range(3000)]
    assert sum(blocked[100:]) < 0.02 * 2900
    assert (limiter.step(0, sign * 8, 1), limiter.blocked) == (sign * 0.1, sign)


def pattern(pulses, duties, start=0):
    return "".join("#" if pulses.step(duty, tick) else "." for tick, duty in enumerate(duties, start))


@pytest.mark.parametrize(
    ("duties", "expected"),
    [
        ((0.4, 0.6), "##...###.."),
        ((0.2, 0.2), ".....##..."),
        ((0.8, 0.8), "########.."),
        ((0.2, 0.0, 0.2), "..............."),
        ((0.2, 1.0, 0.2), ".....#####....."),
        ((0.8, 1.0, 0.6), "#############.."),
    ],
)
def test_time_that_a_period_cannot_give_is_carried_over_except_across_a_limit(duties, expected):
    assert pattern(TimeProportioner(5, 2, 2), [duty for duty in duties for _ in range(5)]) == expected


def test_a_forced_switch_and_an_interruption_begin_a_period_with_nothing_carried_over():
    forced, interrupted = TimeProportioner(5, 3, 0), TimeProportioner(5, 3, 0)
    assert pattern(forced, [0.4]) + pattern(interrupted, [0.4] * 6) == "......#"
    forced.force(False, 1)
    interrupted.interrupt()
    assert pattern(forced, [0.4] * 5, 1) + pattern(interrupted, [0.4] * 5, 6) == "." * 10


def test_a_switch_starts_off_and_may_go_on_at_once():
    assert pattern(TimeProportioner(6, 2, 3), [0.0] + [1.0] * 7) == "......##"
    assert pattern(TimeProportioner(6, 0, 0), [1.0, 0.0, 0.0]) == "#.."


def test_small_gaps_in_one_direction_are_not_taken_for_noise():
    limiter = RateLimiter(0.01)
    assert {limiter.step(0, 0.1, 1) and limiter.blocked for _ in range(100)} == {1}
