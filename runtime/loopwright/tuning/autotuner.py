"""From a relay test to gains."""

import math
from dataclasses import fields, replace

import numpy as np

from loopwright.errors import TuningError
from loopwright.tuning.design import Design, UserRule, check_rule, design
from loopwright.tuning.fit import Fit, fit
from loopwright.tuning.hedge import Doubts, hedged
from loopwright.tuning.loop import Band, Path
from loopwright.tuning.models import Conditions, Trace
from loopwright.tuning.record import Record
from loopwright.tuning.relay import RelayTest
from loopwright.tuning.result import TuneResult

DEFAULT_MS = 1.6


class Autotuner(RelayTest):
    """A relay test, and the gains that follow from it.

        while not tuner.done:
            write(tuner.step(read()))
        gains = tuner.result().gains

    `rule` is a rule's name, or a function from a `FOPTD` to `Gains`. `form` is "pi" (the default) or "pid", `ms` the
    peak sensitivity wanted (1.6), and further keywords are options of the rule. The rest is as for `RelayTest`.
    """

    def __init__(
        self,
        dt: float,
        output: float,
        amplitude: float | None = None,
        output_limits: tuple[float, float] = (-math.inf, math.inf),
        pv_limits: tuple[float, float] = (-math.inf, math.inf),
        *,
        form: str | None = None,
        ms: float | None = None,
        setpoint: float | None = None,
        timeout: float | None = None,
        rule: str | UserRule = "robust",
        conditions: Conditions | None = None,
        **options: object,
    ) -> None:
        super().__init__(dt, output, amplitude, output_limits, pv_limits, setpoint, timeout)
        self._rule, self._conditions = rule, conditions
        self._options = check_rule(rule, {"form": form, "ms": ms, **options})
        self._result: TuneResult | None = None

    def result(self) -> TuneResult:
        """Fit the model and design the gains: too slow for a scan. Raises TuningError with the cause and the remedy."""
        if not self.done:
            raise TuningError(f"the test is still running ({self.phase}). Call step() until done is true.")
        if self.failure:
            raise TuningError(self.failure)
        if self._result is None:
            self._result = tune_record(self.record(), self._rule, conditions=self._conditions, **self._options)
        return self._result


def tune_record(
    record: Record, rule: str | UserRule = "robust", *, conditions: Conditions | None = None, **options: object
) -> TuneResult:
    """Gains by `rule` from the record of a test, finished or not. The record supplies what `conditions` leaves out."""
    checked = check_rule(rule, options)
    found = fit(record.dt, record.output, record.pv, before=record.before)
    operating_pv = record.setpoint if record.setpoint is not None else float(np.nanmedian(record.pv[:10]))
    conditions = _completed(conditions or Conditions(), record, found, operating_pv)
    chosen = design(found.model, rule, conditions=conditions, foptd=None, **checked)
    doubts = Doubts(found.model, found.plausible, conditions)
    if rule == "robust":
        chosen = hedged(chosen, doubts, float(checked.get("ms", DEFAULT_MS)))
    time = tuple((np.arange(len(record.pv)) * record.dt).tolist())
    return TuneResult(
        **{field.name: getattr(chosen, field.name) for field in fields(Design)},
        quality=found.quality,
        rmse=found.rmse,
        noise=found.noise,
        parameters=found.parameters,
        worst_ms=doubts.worst(chosen.gains)[0],
        output_noise=_output_noise(chosen),
        operating_pv=operating_pv,
        holding_output=conditions.output or 0.0,
        duration=record.duration,
        trace=Trace(time, record.output, record.pv, found.fitted),
    )


def _completed(given: Conditions, record: Record, found: Fit, operating_pv: float) -> Conditions:
    limits = given.output_limits or record.output_limits
    low, high = limits or (-math.inf, math.inf)
    holding = min(max(found.holding_output(operating_pv), low), high)
    return replace(
        given, dt=given.dt or record.dt, output=holding, output_limits=limits, noise=given.noise or found.noise
    )


def _output_noise(chosen: Design) -> float:
    """White noise on the PV, through the filter and the closed loop to the output."""
    conditions = chosen.conditions
    path = Path(chosen.model.delayed(conditions.delay), conditions.dt, conditions.pv_filter)
    band = Band(path, path.grid()[::3])
    controller = band.controller(chosen.gains) * band.filter
    power = np.abs(controller / (1 + controller * band.plant)) ** 2
    return conditions.noise * math.sqrt(float((power[1:] + power[:-1]) @ np.diff(band.w)) / 2 / band.w[-1])
