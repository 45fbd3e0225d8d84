"""Summing up the times of scans."""

import pytest

from loopwright.service.timing import Histogram, Timing, count_scans


def test_quantiles_of_the_timing_are_right_to_five_per_cent():
    histogram = Histogram()
    for microseconds in range(1, 1001):
        histogram.add(1000 * microseconds)
    assert histogram.summary() == pytest.approx({"p50": 500e-6, "p99": 990e-6, "max": 1e-3}, rel=0.05)


@pytest.mark.parametrize("times", [(), (0,), (5000, 5001), (10**15, 7, 10**6)])
def test_every_scan_counts_for_its_own_line(times):
    lines = {"plc": (plc := Timing()), "idle": Timing()}
    count_scans(lines, [(line, time, 9, number) for number, time in enumerate(times, 1) for line in ("plc", "removed")])
    assert (plc.scans, plc.overruns, plc.lateness.worst) == (len(times), len(times), max(times, default=0))
    assert plc.lateness.quantile(1) == plc.lateness.worst / 1e9 and lines["idle"].scans == 0
