"""Every worked example in papers.txt. The papers give margins without the derivative's filter."""

import math
from functools import cache
from pathlib import Path

import pytest

from loopwright import Gains, Model, design
from loopwright.tuning.analysis import reductions
from loopwright.tuning.analysis.frequency import Path as LoopPath
from loopwright.tuning.analysis.margins import margins, ultimate_point
from loopwright.tuning.analysis.responses import loop_response
from loopwright.tuning.rules import delta, jasim, mann
from loopwright.tuning.rules.ms_boundary import Boundary


def pairs(text):
    items = (pair.split("=") for pair in text.split())
    return {key: value if value.isalpha() else float(value) for key, value in items}


def cases():
    for line in Path(__file__).with_name("papers.txt").read_text().splitlines():
        if line.startswith("["):
            num, den, (delay,) = ([float(x) for x in part.split()] for part in line.strip("[]").split("/"))
        elif line and not line.startswith("#"):
            name, rule, options, expected, tolerance, _ = (part.strip() for part in line.split("|"))
            yield pytest.param(Model(num, den, delay), rule, pairs(options), pairs(expected), float(tolerance), id=name)


def reduce(model, rule, options):
    if rule == "ultimate-point":
        return dict(zip(("ku", "tu"), ultimate_point(model), strict=True))
    if rule == "from-ultimate":
        return vars(reductions.from_ultimate(model.gain, options["ku"], options["tu"]))
    return vars({"half-rule": reductions.half_rule, "reaction-curve": reductions.reaction_curve}[rule](model))


def tune(model, rule, options):
    """The gains, and any figures that the rule finds on the way to them."""
    foptd = reductions.to_foptd(model)
    if rule == "fixed":
        return Gains(**options), {}
    if rule == "mann-a":
        ti, peak = mann.no_delay_shape(foptd.gain * options["kp"], options["overshoot"])
        return Gains(options["kp"], ti * foptd.lag), {"u_peak": peak}
    if rule == "mann-b":
        return mann.short_delay(foptd, math.inf), {}
    if options.get("keep") == "mu":
        return jasim.jasim_pid(reductions.to_soptd(model), options["lam"], options["mu"], keep_mu=True), {}
    found = {}
    if "headroom" in options:
        found["rho_a"], found["rho_b"] = mann.gain_limits(foptd.lag / foptd.delay, options["headroom"])
    if rule == "pareto":
        found["iae_setpoint_best"], found["iae_load_best"] = delta.lowest_iaes(Boundary(LoopPath(model), options["ms"]))
    return design(model, rule.removesuffix("-c"), **options).gains, found


def restated(model, gains):
    """The gains in the papers' own symbols."""
    figures = vars(gains) | {"ki": gains.ki, "kd": gains.kd, "cbar": gains.kp * gains.ti * model.gain}
    figures |= {"kp_r": gains.b * gains.kp, "ti_r": gains.b * gains.ti, "td_r": gains.c * gains.td / gains.b}
    figures["gamma"] = gains.ki * model.gain * model.delay
    return figures | {"rho": gains.kp * model.gain * model.delay / model.den[0]}


@cache
def stepped(model, gains, test, horizon):
    found = loop_response(model, gains, horizon=horizon, **{test: 1.0}).indices()
    return vars(found) | {"tr": found.rise_time, "ts": found.settling_time, "u_peak": found.peak_output}


def test_the_table_is_read_whole():
    assert len(list(cases())) == 190


@pytest.mark.parametrize(("model", "rule", "options", "expected", "tolerance"), list(cases()))
def test_worked_example(model, rule, options, expected, tolerance):
    test, horizon = options.get("test"), options.get("horizon")
    options = {key: value for key, value in options.items() if key not in ("test", "horizon")}
    if rule in ("ultimate-point", "from-ultimate", "half-rule", "reaction-curve"):
        found = reduce(model, rule, options)
    else:
        gains, found = tune(model, rule, options)
        found |= restated(model, gains) | vars(margins(model, gains, filter_n=math.inf))
        if test:
            found |= stepped(model, gains, test, horizon)
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=tolerance)
