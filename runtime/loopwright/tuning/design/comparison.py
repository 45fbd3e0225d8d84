"""Every rule on one plant, with how each would follow a setpoint and reject a load."""

from dataclasses import asdict, dataclass
from typing import Any

from loopwright.control.gains import Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.responses import Indices, Response, loop_response
from loopwright.tuning.analysis.step_sizes import load_step, setpoint_step
from loopwright.tuning.design.from_model import WARN_MS, Design, design
from loopwright.tuning.models.plant import FOPTD, Conditions, Model
from loopwright.tuning.rules.catalogue import RULES, Options


@dataclass(frozen=True)
class Candidate:
    """One rule's design, and its indices for the steps of `step_sizes`."""

    options: tuple[tuple[str, float | str], ...]
    design: Design
    setpoint: Indices
    load: Indices

    @property
    def label(self) -> str:
        return _label(self.design.rule, dict(self.options))

    @property
    def fragile(self) -> bool:
        return round(self.design.margins.ms, 2) > WARN_MS

    def as_dict(self) -> dict[str, Any]:
        return {
            "rule": self.design.rule,
            "options": dict(self.options),
            "gains": asdict(self.design.gains),
            "margins": self.design.margins.as_dict(),
            "setpoint": self.setpoint.as_dict(),
            "load": self.load.as_dict(),
            "warnings": list(self.design.warnings),
        }


@dataclass(frozen=True)
class Comparison:
    candidates: tuple[Candidate, ...]  # lowest load IAE first, and the fragile ones last
    refusals: tuple[tuple[str, str], ...]  # a rule's label, and why it gave no gains


def compare(
    model: Model | FOPTD, conditions: Conditions | None = None, *, foptd: FOPTD | None = None, ms: float | None = None
) -> Comparison:
    """Every rule at its defaults, in each of its forms or modes. `ms` goes to the rules that aim at one by default."""
    candidates, refusals = [], []
    for name, rule in RULES.items():
        variants: list[Options] = [{}]
        if rule.defaults.get("form"):
            variants = [{"form": "pi"}, {"form": "pid"}]
        elif "mode" in rule.defaults:
            variants = [{"mode": "setpoint"}, {"mode": "load"}]
        for variant in variants:
            options: Options = variant | ({"ms": ms} if ms and rule.defaults.get("ms") else {})
            try:
                found = design(model, name, conditions=conditions, foptd=foptd, **options)
            except TuningError as error:
                refusals.append((_label(name, options), str(error).removeprefix(f"rule {name}: ")))
                continue
            setpoint, load = predict(found)
            candidates.append(Candidate(tuple(options.items()), found, setpoint.indices(), load.indices()))
    return Comparison(tuple(sorted(candidates, key=lambda each: (each.fragile, each.load.iae))), tuple(refusals))


def step_sizes(found: Design) -> tuple[float, float]:
    """The setpoint step and the load step that `predict` makes."""
    delay = found.foptd.delay + found.conditions.added_delay
    in_loop = FOPTD(found.foptd.gain, found.foptd.lag, delay)
    return setpoint_step(in_loop, found.conditions), load_step(found.conditions)


def predict(found: Design, gains: Gains | None = None) -> tuple[Response, Response]:
    """The setpoint and load responses of a design, or of other `gains` in the same loop."""
    setpoint, load = step_sizes(found)
    loop = found.model, gains or found.gains, found.conditions
    return loop_response(*loop, setpoint=setpoint), loop_response(*loop, load=load)


def _label(rule: str, options: Options) -> str:
    return " ".join([rule, *(value for value in options.values() if isinstance(value, str))])
