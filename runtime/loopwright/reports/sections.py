"""What the report says, a method to each section."""

import math
from collections.abc import Callable, Iterable

from loopwright.control.gains import Gains
from loopwright.reports import figures
from loopwright.reports.markup import Markup, chart, row, table, tag
from loopwright.tuning.analysis.margins import Margins
from loopwright.tuning.analysis.responses import Indices, loop_response
from loopwright.tuning.design import wording
from loopwright.tuning.design.comparison import Comparison, predict, step_sizes
from loopwright.tuning.design.forms import spans_of
from loopwright.tuning.design.from_model import Design
from loopwright.tuning.design.wording import figure, time_text
from loopwright.tuning.models.plant import Trace

NEW, PRESENT = "new gains", "present gains"
PAST_SETTLING = 1.6  # a chart runs this many settling times, to show that the response stays settled
MAX_STRETCH = 3  # slow present gains lengthen a chart at most this much, or the new response would be a sliver

MARGIN_ROWS: dict[str, Callable[[Margins], str]] = {
    "Peak sensitivity Ms": lambda m: f"{m.ms:.2f}",
    "Peak complementary sensitivity Mt": lambda m: f"{m.mt:.2f}",
    "Gain margin": lambda m: figure(m.gm, 3),
    "Phase margin": lambda m: wording.angle_text(m.pm),
    "Delay margin": lambda m: figure(m.dm, 3, "s"),
}


class Sections:
    def __init__(self, design: Design, present: Gains | None, pv_unit: str, output_unit: str) -> None:
        self._design, self._pv_unit, self._output_unit = design, pv_unit, output_unit
        self._gains = {NEW: design.gains} | ({PRESENT: present} if present else {})
        self._margins = {name: design.margins_of(gains) for name, gains in self._gains.items()}
        stable = {name: gains for name, gains in self._gains.items() if self._margins[name].stable}
        runs = {name: predict(design, gains) for name, gains in stable.items()}
        self._setpoint = {name: setpoint.indices() for name, (setpoint, _) in runs.items()}
        self._load = {name: load.indices() for name, (_, load) in runs.items()}
        self._spans = {"setpoint": float(runs[NEW][0].time[-1]), "load": float(runs[NEW][1].time[-1])}

    def summary(self) -> Markup:
        design, gains, margins = self._design, self._design.gains, self._design.margins
        terms = {"kp": figure(gains.kp), "ti": figure(gains.ti, unit="s") if gains.ki else "off"}
        terms |= {"td": figure(gains.td, unit="s") if gains.td else "off"}
        terms |= {"weight b": figure(gains.b, 3)} | ({"weight c": figure(gains.c, 3)} if gains.c else {})
        checks = {"Ms": f"{margins.ms:.2f}", "gain margin": figure(margins.gm, 3)}
        checks |= {"phase margin": wording.angle_text(margins.pm)}
        cards = [
            tag("div", name, tag("b", value), css=css)
            for css, values in (("card gain", terms), ("card", checks))
            for name, value in values.items()
        ]
        verdict = f"The gains of rule {design.rule} give a stable loop on the model"
        if design.warnings:
            listed = tag("ul", *(tag("li", warning) for warning in design.warnings))
            note = tag("div", tag("b", f"{verdict}, with warnings:"), listed, css="verdict warned")
        else:
            note = tag("div", f"{verdict}, with no warnings.", css="verdict")
        before = []
        if PRESENT in self._gains:
            text = f"The present gains are {wording.gains_text(self._gains[PRESENT])}."
            before = [tag("p", text, "" if self._margins[PRESENT].stable else " They are unstable on this model.")]
        return tag("section", tag("div", *cards, css="cards"), note, *before)

    def model(self, trace: Trace | None, notes: Iterable[tuple[str, str]]) -> Markup:
        *model, loop, rule = wording.stages(self._design, self._pv_unit, self._output_unit)
        parts = [tag("h2", "Process"), table((), map(row, [*model, *notes, loop, rule]), "facts")]
        if trace and trace.time:
            drawn = figures.trace_figure(trace, self._pv_unit, self._output_unit)
            parts.append(chart(drawn, "The data, and the fitted model's response to the same output"))
        return tag("section", *parts)

    def responses(self) -> Markup:
        setpoint, load = step_sizes(self._design)
        common: dict[str, Callable[[Indices], str]] = {
            "Settling time (5 %)": lambda i: time_text(i.settling_time),
            "Largest output move": lambda i: figure(i.peak_output, 3, self._output_unit),
            "Total output travel": lambda i: figure(i.total_variation, 3, self._output_unit),
            "IAE": lambda i: figure(i.iae, 3),
            "ITAE": lambda i: figure(i.itae, 3),
            "ISE": lambda i: figure(i.ise, 3),
            "ITSE": lambda i: figure(i.itse, 3),
        }
        following: dict[str, Callable[[Indices], str]] = {
            "Overshoot": lambda i: f"{100 * i.overshoot:.1f} %",
            "Rise time (95 %)": lambda i: time_text(i.rise_time),
        }
        rejecting: dict[str, Callable[[Indices], str]] = {
            "Largest error": lambda i: figure(i.peak, 3, self._pv_unit),
            "Time of largest error": lambda i: time_text(i.rise_time),
        }
        halves = (
            self._step("setpoint", setpoint, self._pv_unit, self._setpoint, following | common),
            self._step("load", load, self._output_unit, self._load, rejecting | common),
        )
        limited = "within the output's limits" if self._design.conditions.travel else "with no limits on the output"
        note = f"Simulated on the best model, from rest, {limited}. The load is added to the output."
        return tag(
            "section", tag("h2", "Predicted responses"), tag("div", *halves, css="pair"), tag("p", note, css="soft")
        )

    def robustness(self, comparison: Comparison) -> Markup:
        design = self._design
        nyquist = chart(figures.nyquist_figure(design, self._gains), "Nyquist plot of the open loop")
        tradeoff = chart(
            figures.tradeoff_figure(design, self._load[NEW].iae, comparison),
            "Load rejection against robustness, for every rule",
        )
        margin_rows = [
            row([name, *(cell(found) if found.stable else "unstable" for found in self._margins.values())])
            for name, cell in MARGIN_ROWS.items()
        ]
        reading = (
            "Ms is the inverse of the curve's closest distance to -1: 1.4 is cautious, 1.6 usual, and above 2 fragile. "
            "The gain margin is the factor by which the process gain may rise, and the delay margin the dead time "
            "that may be added, before the loop goes unstable."
        )
        pair = tag(
            "div",
            nyquist,
            tradeoff,
            table(("", *self._margins), margin_rows, "figures"),
            tag("p", reading, css="soft"),
            css="pair",
        )
        return tag("section", tag("h2", "Robustness"), pair, self._comparison(comparison))

    def forms(self, pv_span: float) -> Markup:
        gains, spans = self._design.gains, spans_of(self._design.conditions, pv_span)
        equation = (
            "Ideal form: u = kp ((b r - y) + 1/ti ∫(r - y) dt + td d(c r - y)/dt), with the derivative filtered over "
            f"td / {gains.n:g}. "
        )
        rows = table(("form", "in seconds", "in minutes"), map(row, wording.form_rows(gains, spans)), "facts")
        return tag(
            "section",
            tag("h2", "Gains for a PLC's own block"),
            rows,
            tag("p", equation, wording.forms_note(gains, spans), css="soft"),
        )

    def sign_off(self) -> Markup:
        note = "Every figure here is predicted from the model, near one operating point. Confirm it with a small step."
        lines = (tag("span", text) for text in ("Approved by", "Signature", "Date"))
        return tag("section", tag("h2", "Sign-off"), tag("p", note), tag("div", *lines, css="sign"))

    def _step(
        self, kind: str, size: float, unit: str, indices: dict[str, Indices], rows: dict[str, Callable[[Indices], str]]
    ) -> Markup:
        design = self._design
        own = indices[NEW].settling_time if 0 < indices[NEW].settling_time < math.inf else self._spans[kind]
        settled = [found.settling_time for found in indices.values() if found.settling_time < math.inf]
        horizon = PAST_SETTLING * min(max([own, *settled]), MAX_STRETCH * own)
        runs = {
            name: loop_response(design.model, self._gains[name], design.conditions, horizon=horizon, **{kind: size})
            for name in indices
        }
        drawn = figures.response_figure(design, runs, self._pv_unit, self._output_unit)
        cells = [row([name, *map(cell, indices.values())]) for name, cell in rows.items()]
        caption = f"{kind.capitalize()} step of {figure(size, unit=unit)}"
        return tag("div", chart(drawn, caption), table(("", *indices), cells, "figures"))

    def _comparison(self, comparison: Comparison) -> Markup:
        rows = []
        for candidate in comparison.candidates:
            chosen = (candidate.design.rule, candidate.design.gains) == (self._design.rule, self._design.gains)
            rows.append(row(wording.comparison_row(candidate), "chosen" if chosen else "fragile" * candidate.fragile))
        refusals = (tag("li", f"{label} does not apply: {cause}") for label, cause in comparison.refusals)
        return tag(
            "section",
            tag("h2", "Every rule on this plant"),
            table(list(wording.COMPARISON_COLUMNS), rows, "figures"),
            tag("p", wording.COMPARISON_NOTE, css="soft"),
            tag("ul", *refusals, css="soft"),
        )
