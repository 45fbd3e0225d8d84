"""Designs in the terminal."""

from collections.abc import Iterable, Sequence

from rich.console import Console

from loopwright.control.gains import Gains
from loopwright.terminal import out, warn
from loopwright.tuning.design import wording
from loopwright.tuning.design.comparison import Comparison, predict, step_sizes
from loopwright.tuning.design.forms import spans_of
from loopwright.tuning.design.from_model import Design

HEADING_WIDTH = 16


def show_design(
    design: Design,
    *,
    present: Gains | None = None,
    pv_unit: str = "",
    output_unit: str = "",
    notes: Iterable[tuple[str, str]] = (),
    console: Console = out,
) -> None:
    """Each stage from the ultimate point to the gains, what to expect of them, and then the warnings on stderr.

    `present` are the gains in use, to compare with. `notes` are further headings and lines about the model, such as
    how well it fits.
    """
    *model, loop, rule = wording.stages(design, pv_unit, output_unit)
    setpoint, load = predict(design)
    setpoint_size, load_size = step_sizes(design)
    lines = [
        *model,
        *notes,
        loop,
        rule,
        ("Gains", wording.gains_text(design.gains)),
        ("Margins", wording.margins_text(design.margins)),
        (
            "Setpoint step",
            f"of {wording.figure(setpoint_size, unit=pv_unit)}: {wording.setpoint_text(setpoint.indices())}",
        ),
        (
            "Load step",
            f"of {wording.figure(load_size, unit=output_unit)}: {wording.load_text(load.indices(), pv_unit)}",
        ),
    ]
    if present:
        lines += [
            ("Present gains", wording.gains_text(present)),
            ("  their margins", wording.margins_text(design.margins_of(present))),
        ]
    for heading, text in lines:
        console.print(f"{heading:{HEADING_WIDTH}}", style="bold", end="")
        console.print(text, style="bold" if heading == "Gains" else None)
    for warning in design.warnings:
        warn(warning)


def show_forms(design: Design, pv_span: float = 100.0) -> None:
    """The gains as a PLC's own block may want them. `pv_span` is for the proportional band."""
    spans = spans_of(design.conditions, pv_span)
    _table(("form", "in seconds", "in minutes"), wording.form_rows(design.gains, spans), left=3)
    out.print(wording.forms_note(design.gains, spans), style="dim")


def show_comparison(comparison: Comparison) -> None:
    _table(list(wording.COMPARISON_COLUMNS), [wording.comparison_row(each) for each in comparison.candidates])
    out.print(wording.COMPARISON_NOTE, style="dim")
    for label, cause in comparison.refusals:
        out.print(f"{label} does not apply: {cause}", style="dim")


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are text and the rest figures. rich's Table would cut digits off to fit the terminal."""
    stacked = [heading.rpartition(" ")[::2] if i >= left else ("", heading) for i, heading in enumerate(headings)]
    head = [line for line in zip(*stacked, strict=True) if any(line)]
    widths = [max(map(len, column)) for column in zip(*head, *rows, strict=True)]
    out.print()
    for number, row in enumerate([*head, *rows]):
        cells = (f"{cell:{'<' if i < left else '>'}{widths[i]}}" for i, cell in enumerate(row))
        out.print("  ".join(cells).rstrip(), style="bold" if number < len(head) else None)
