"""Values, gains and outputs as messages name them."""

import math

from loopwright.control.gains import Gains
from loopwright.control.parameters import Parameters
from loopwright.durations import in_words
from loopwright.engine.program import Segment
from loopwright.engine.spec import LoopSpec, Signal


def amount(value: float, unit: str, digits: int = 5) -> str:
    """Rounded to so many digits. A large value, such as a pressure in pascals, is written out."""
    return f"{float(f'{value:.{digits}g}'):.12g} {unit}".rstrip()


def describe_gains(gains: Gains | None) -> str:
    if gains is None:
        return "none"
    defaults = Gains(kp=1)
    shown = [name for name in ("ti", "td", "b", "c", "n") if getattr(gains, name) != getattr(defaults, name)]
    return ", ".join(f"{name} {getattr(gains, name):.4g}" for name in ("kp", *shown))


def describe_parameters(parameters: Parameters | None) -> str:
    if parameters is None:
        return "none"
    rows = "; ".join(f"at {row.at:.4g}: {describe_gains(row.gains)}" for row in parameters.rows)
    second = parameters.second_gains and f" and for the second output {describe_gains(parameters.second_gains)}"
    return (
        (f"a schedule ({rows})" if rows else describe_gains(parameters.gains))
        + (second or "")
        + ", with a model" * bool(parameters.model)
    )


def segment_words(segment: Segment, unit: str) -> str:
    if segment.to is None:
        return f"soak for {in_words(segment.soak)}"
    to = amount(segment.to, unit)
    if segment.over:
        return f"ramp to {to} over {in_words(segment.over)}"
    if segment.rate == math.inf:
        return f"step to {to}"
    seconds, per = (3600, "h") if segment.rate <= 0.1 else (60, "min") if segment.rate <= 2 else (1, "s")
    return f"ramp to {to} at {amount(segment.rate * seconds, unit, 4)}/{per}"


def output_place(loop: LoopSpec) -> str:
    if loop.select:
        return f"{'an upper' if loop.select > 0 else 'a lower'} limit on the output of {loop.output}"
    return " and ".join(place(each.output) for each in loop.outputs.values()) or place(loop.output)


def place(signal: Signal | str) -> str:
    return f"the setpoint of {signal}" if isinstance(signal, str) else f"{signal.link}, {signal.point}"


def between(loop: LoopSpec, limits: tuple[float, float]) -> str:
    return f"between {amount(limits[0], '', 4)} and {amount(limits[1], loop.output_unit, 4)}"


def safe_words(loop: LoopSpec) -> str:
    return fallback_words(loop, loop.safe)


def fallback_words(loop: LoopSpec, value: float | None) -> str:
    if loop.split and value == loop.safe:
        first, second = (amount(side.safe, side.output_unit) for side in loop.split.sides)
        return f"goes to {first}, and the second output to {second}"
    return "is held" if value is None else f"goes to {amount(value, loop.output_unit)}"
