"""A design in words and figures, the same in the terminal and in the report."""

import math
from collections.abc import Callable

from loopwright.control.gains import FILTER_N, Gains
from loopwright.tuning.analysis.margins import Margins
from loopwright.tuning.analysis.responses import Indices
from loopwright.tuning.design.comparison import Candidate
from loopwright.tuning.design.forms import MINUTE, gain_forms
from loopwright.tuning.design.from_model import WARN_MS, Design
from loopwright.tuning.rules.catalogue import RULES


def figure(value: float, digits: int = 4, unit: str = "") -> str:
    """`value` to so many significant digits, with no exponent at everyday sizes."""
    if not math.isfinite(value):
        return "∞" if math.isinf(value) else "-"
    text = f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e7 else f"{value + 0.0:.{digits}g}"
    return f"{text} {unit}".rstrip()


def stages(design: Design, pv_unit: str = "", output_unit: str = "") -> list[tuple[str, str]]:
    """From the ultimate point to the rule, a heading and a line each."""
    foptd, conditions = design.foptd, design.conditions
    pv, output = pv_unit or "PV unit", output_unit or "output unit"
    gain_unit, ku_unit = (f"{pv} per {output}", f"{output} per {pv}") if pv_unit or output_unit else ("", "")
    ultimate = "none: the phase never reaches -180°"
    if design.ku is not None and design.pu is not None:
        ultimate = f"Ku {figure(design.ku, unit=ku_unit)}, Pu {figure(design.pu)} s"
    first_order = f"gain {figure(foptd.gain, unit=gain_unit)}, lag {figure(foptd.lag)} s, delay {figure(foptd.delay)} s"
    if design.model.integrators:
        first_order += " (a long lag stands for the integrator)"
    loop = [f"sampled every {figure(conditions.dt)} s" if conditions.dt else "continuous"]
    loop += [f"PV filter {figure(conditions.pv_filter)} s"] * bool(conditions.pv_filter)
    loop += [f"{figure(conditions.delay)} s more delay"] * bool(conditions.delay)
    if conditions.output_limits and conditions.output is not None:
        low, high = map(figure, conditions.output_limits)
        loop.append(f"output at {figure(conditions.output, unit=output_unit)} within {low} to {high}")
    summary = RULES[design.rule].summary if design.rule in RULES else "your own function"
    return [
        ("Ultimate point", ultimate),
        ("FOPTD model", first_order),
        ("Best model", str(design.model)),
        ("Loop", ", ".join(loop)),
        ("Rule", f"{design.rule}: {summary}"),
    ]


def gains_text(gains: Gains) -> str:
    parts = [f"kp {figure(gains.kp)}"]
    parts += [f"ti {figure(gains.ti)} s"] * bool(gains.ki) + [f"td {figure(gains.td)} s"] * bool(gains.td)
    parts += [f"b {figure(gains.b, 3)}"] * (gains.b != 1) + [f"c {figure(gains.c, 3)}"] * bool(gains.c)
    parts += [f"n {figure(gains.n, 3)}"] * (bool(gains.td) and gains.n != FILTER_N)
    return f"P{'I' * bool(gains.ki)}{'D' * bool(gains.td)}: {', '.join(parts)}"


def margins_text(found: Margins) -> str:
    if not found.stable:
        return "unstable"
    return (
        f"Ms {found.ms:.2f}, gain {figure(found.gm, 3)}, phase {angle_text(found.pm)}, delay {figure(found.dm, 3, 's')}"
    )


def angle_text(degrees: float) -> str:
    return f"{degrees:.0f}°" if degrees < math.inf else "∞"


def time_text(seconds: float) -> str:
    return figure(seconds, 3, "s") if seconds < math.inf else "never"


def setpoint_text(indices: Indices) -> str:
    return f"overshoot {100 * indices.overshoot:.1f} %, {_settling(indices)}, IAE {figure(indices.iae, 3)}"


def load_text(indices: Indices, pv_unit: str = "") -> str:
    return f"peak error {figure(indices.peak, 3, pv_unit)}, {_settling(indices)}, IAE {figure(indices.iae, 3)}"


def form_rows(gains: Gains, spans: tuple[float, float]) -> list[tuple[str, str, str]]:
    """Each form's name, then its gains in seconds, then in minutes."""

    def text(values: dict[str, float] | None, time: str) -> str:
        if values is None:
            return "none, as ti < 4 td"
        units = {"ti": time, "td": time, "ki": f"/{time}", "kd": time, "band": "%"}
        used = {key: value for key, value in values.items() if 0 < abs(value) < math.inf}
        return ", ".join(f"{key} {figure(value, unit=units.get(key, ''))}" for key, value in used.items())

    seconds, minutes = gain_forms(gains, 1.0, spans), gain_forms(gains, MINUTE, spans)
    return [(form, text(seconds[form], "s"), text(minutes[form], "min")) for form in seconds]


def forms_note(gains: Gains, spans: tuple[float, float]) -> str:
    note = f"The band is for a PV span of {figure(spans[0])} and an output span of {figure(spans[1])}."
    if gains.kp < 0:
        note += " A block that takes no negative gain needs direct action: the output rises with the PV."
    if gains.td and gains.n != FILTER_N:
        note += f" The gains count on a derivative filter of td / {figure(gains.n)} = {figure(gains.td / gains.n)} s."
    if gains.b < 1:
        note += f" A block without the setpoint weight b = {figure(gains.b, 3)} overshoots more."
    return note


def comparison_row(candidate: Candidate) -> list[str]:
    return [cell(candidate) for cell in COMPARISON_COLUMNS.values()]


COMPARISON_NOTE = (
    f"Each rule at its defaults, best load rejection first; those with an Ms above {WARN_MS:g} come last, marked !.\n"
    "Times are in seconds. GM, PM and DM are the gain, phase and delay margins.\n"
    "The last four columns are for the setpoint step."
)
COMPARISON_COLUMNS: dict[str, Callable[[Candidate], str]] = {
    "rule": lambda c: c.label + " !" * c.fragile,
    "kp": lambda c: figure(c.design.gains.kp, 3),
    "ti": lambda c: figure(c.design.gains.ti, 3),
    "td": lambda c: figure(c.design.gains.td, 3),
    "b": lambda c: f"{c.design.gains.b:.2f}",
    "c": lambda c: f"{c.design.gains.c:.2f}",
    "Ms": lambda c: f"{c.design.margins.ms:.2f}",
    "GM": lambda c: figure(c.design.margins.gm, 3),
    "PM": lambda c: figure(c.design.margins.pm, 2),
    "DM": lambda c: figure(c.design.margins.dm, 3),
    "load IAE": lambda c: figure(c.load.iae, 3),
    "setpoint IAE": lambda c: figure(c.setpoint.iae, 3),
    "overshoot %": lambda c: f"{100 * c.setpoint.overshoot:.1f}",
    "settling s": lambda c: figure(c.setpoint.settling_time, 3),
    "output peak": lambda c: figure(c.setpoint.peak_output, 3),
}


def _settling(indices: Indices) -> str:
    return f"settles in {time_text(indices.settling_time)}" if indices.settling_time < math.inf else "does not settle"
