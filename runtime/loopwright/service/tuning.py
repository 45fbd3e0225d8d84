"""Tuning a configured loop: the settings of its relay test, and the gains that follow from the record."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Self

from loopwright.config.loops import LoopConfig
from loopwright.config.tuning import TuneConfig
from loopwright.control.gains import Gains
from loopwright.engine.spec import LoopSpec, Mode, Spec
from loopwright.engine.words import amount
from loopwright.errors import JobError
from loopwright.tuning.autotuner import tune_record
from loopwright.tuning.design.from_model import UserRule
from loopwright.tuning.models.plant import Conditions
from loopwright.tuning.relay.bounds import USUAL_MOVE
from loopwright.tuning.relay.record import Record
from loopwright.tuning.result import TuneResult

FAR_SHARE = 0.1  # of the PV's span; over a greater distance few plants are linear
DIGITS = 4  # no model is better than this, and a person can read and type the gains


@dataclass(frozen=True)
class TestSettings:
    amplitude: float | None  # None: as much of the output's range as the way to `setpoint` needs
    setpoint: float | None
    timeout: float | None
    sign: int | None

    @classmethod
    def of(
        cls,
        loop: LoopConfig,
        amplitude: float | None = None,
        setpoint: float | None = None,
        timeout: float | None = None,
    ) -> Self:
        """What is given here, or else what the loop's `tune` table says, or else the default."""
        tune, (low, high) = loop.tune or TuneConfig(), loop.output.limits
        setpoint = tune.setpoint if setpoint is None else setpoint
        usual = tune.amplitude or (USUAL_MOVE * (high - low) if setpoint is None else None)
        timeout = tune.timeout if timeout is None else timeout
        return cls(usual if amplitude is None else amplitude, setpoint, timeout, tune.sign)

    def output_range(self, loop: LoopSpec, output: float) -> tuple[float, float]:
        (low, high), reach = loop.output_limits, self.amplitude or math.inf
        return max(low, output - reach), min(high, output + reach)


def alone(spec: Spec, loop: str) -> Spec:
    """What runs for a tune outside an instance: the loop in manual, over its inner loops in auto.

    Its outer loops run too, since their limits and interlocks guard the same process.
    """
    inner = [each.name for each in spec.chain(loop)[1:]]
    if untuned := [name for name in inner if not spec.loops[name].gains]:
        raise JobError(f"{loop}: its inner loop {untuned[-1]} has no gains; tune that first")
    spec = spec.only(name for name in spec.loops if any(each.name == loop for each in spec.chain(name)))
    loops = {
        name: replace(each, mode=Mode.AUTO if name in inner else Mode.MANUAL, remote_mode=None)
        for name, each in spec.loops.items()
    }
    return replace(spec, loops=loops)


def is_far(loop: LoopSpec, pv: float, setpoint: float) -> bool:
    """Whether a plant may behave otherwise at `setpoint` than at `pv`."""
    span = loop.pv_limits[1] - loop.pv_limits[0]
    return abs(setpoint - pv) > FAR_SHARE * (span if span < math.inf else max(abs(pv), abs(setpoint)))


def gains_from(
    loop: LoopSpec, record: Record, rule: str | UserRule, options: Mapping[str, object], setpoint: float | None
) -> TuneResult:
    """Fit and design, which takes seconds. `setpoint` is the loop's own: the way there is the step to design for."""
    start = (
        next((pv for pv in record.pv if math.isfinite(pv)), math.nan) if record.setpoint is None else record.setpoint
    )
    step = setpoint - start if setpoint is not None and is_far(loop, start, setpoint) else None
    conditions = Conditions(pv_filter=loop.pv_filter, output_limits=loop.output_limits, setpoint_step=step)
    result = tune_record(record, rule, conditions=conditions, **options)
    gains = Gains(**{name: float(f"{value:.{DIGITS}g}") for name, value in asdict(result.gains).items()})
    return replace(result, gains=gains, margins=result.margins_of(gains))


def fit_notes(loop: LoopSpec, result: TuneResult) -> list[tuple[str, str]]:
    """Headings and lines on how far a result can be trusted."""
    errors = (f"{each.name} ±{each.error / abs(each.value):.1%}" for each in result.parameters if each.value)
    return [
        (
            "Fit",
            f"explains {result.quality:.1%} of the PV's variance; RMS error {amount(result.rmse, loop.unit, 2)}, "
            f"noise {amount(result.noise, loop.unit, 2)}",
        ),
        ("Uncertainty", f"{', '.join(errors)}; Ms at most {result.worst_ms:.2f} within it"),
        ("Output noise", f"{amount(result.output_noise, loop.output_unit, 2)} RMS with the new gains"),
    ]
