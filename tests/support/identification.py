"""Simulated recordings, and what `identify` makes of them."""

import numpy as np
import pytest
from scipy.signal import lfilter

from loopwright.identification.identify import identify
from loopwright.recordings.reader import Recording
from loopwright_sim import LinearPlant

HEATER = (0.8,), (60.0, 1.0), 8.0


def noise(count, size=0.1, seed=0, memory=0.0):
    return size * lfilter([np.sqrt(1 - memory**2)], [1, -memory], np.random.default_rng(seed).normal(size=count))


def response(output, plant=HEATER, before=None, spans=1.0):
    process, pv = LinearPlant(*plant, output=output[0] if before is None else before, pv=50.0), []
    for value, span in zip(output, np.broadcast_to(spans, len(output)), strict=True):
        pv.append(process.pv)
        process.advance(float(value), float(span))
    return np.array(pv)


def recorded(output, pv, before=None, time=None):
    time = np.arange(len(pv), dtype=float) if time is None else np.array(time, dtype=float)
    return Recording(time, np.array(output, dtype=float), np.array(pv, dtype=float), before, {}, (), ())


def step(at, count=400):
    return np.where(np.arange(count) < at, 40.0, 50.0)


def found(recording):
    return identify(recording, "robust", {})


def assert_heater(result, within=0.05):
    foptd = result.design.foptd
    assert (foptd.gain, foptd.lag) == pytest.approx((0.8, 60.0), rel=within)
    assert foptd.delay == pytest.approx(8.0, rel=3 * within)


def warned(result, words):
    return any(words in warning for warning in result.design.warnings)
