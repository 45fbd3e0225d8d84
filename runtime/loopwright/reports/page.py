"""The report's page, and writing it."""

import os
from collections.abc import Iterable
from datetime import datetime
from importlib import metadata, resources
from pathlib import Path

from loopwright.control.gains import Gains
from loopwright.errors import InputError, JobError
from loopwright.reports.markup import Markup, tag
from loopwright.reports.sections import Sections
from loopwright.tuning.design.comparison import Comparison, compare
from loopwright.tuning.design.from_model import Design
from loopwright.tuning.models.plant import Trace

# The page may load nothing and send nothing.
POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"


def check_report_path(path: Path | str) -> None:
    """Refuse a path that `write_report` could not use. Call it before a test that takes time."""
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):  # a slip of the hand must not replace a recording
        raise InputError(f"{path}: a report's name must end in .html")
    if os.path.isdir(path) or not os.path.isdir(path.parent):  # noqa: PTH112 (pathlib raises on a forbidden folder)
        raise InputError(f"{path}: a report must be a file in a folder that exists")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: no permission to write in that folder")


def write_report(
    path: Path | str,
    design: Design,
    *,
    title: str,
    trace: Trace | None = None,
    present: Gains | None = None,
    pv_unit: str = "",
    output_unit: str = "",
    notes: Iterable[tuple[str, str]] = (),
    pv_span: float = 100.0,
    comparison: Comparison | None = None,
) -> None:
    """Write the page, whole or not at all.

    `trace` is the data that the model came from, `present` the gains in use, and `notes` further headings and lines
    about the model. `pv_span` is for the proportional band. `comparison` saves making one again.
    """
    check_report_path(path)
    sections = Sections(design, present, pv_unit, output_unit)
    parts = (
        sections.summary(),
        sections.model(trace, notes),
        sections.responses(),
        sections.robustness(comparison or compare(design.model, design.conditions, foptd=design.foptd)),
        sections.forms(pv_span),
        sections.sign_off(),
    )
    write_page(Path(path), "Tuning report", title, parts)


def write_page(path: Path, kind: str, title: str, parts: Iterable[Markup]) -> None:
    """A page that carries its styles and scripts, and so opens anywhere."""
    from plotly.offline import get_plotlyjs

    made = f"{kind} · {datetime.now().astimezone():%Y-%m-%d %H:%M %Z} · Loopwright {metadata.version('loopwright')}"
    assets = resources.files("loopwright.reports")
    head = tag(
        "head",
        Markup(f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{POLICY}">'),
        Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Markup(assets.joinpath("report.css").read_text("utf-8"))),
    )
    body = tag(
        "body",
        tag("header", tag("div", made, css="soft"), tag("h1", title)),
        *parts,
        tag("script", Markup(get_plotlyjs())),
        tag("script", Markup(assets.joinpath("draw.js").read_text("utf-8"))),
    )
    _replace(path, f'<!doctype html>\n<html lang="en">{head}{body}</html>\n')


def _replace(path: Path, text: str) -> None:
    partial = path.with_name(f".report-{os.getpid()}.partial")
    try:
        partial.write_text(text, "utf-8", errors="replace")  # a file's name may hold bytes that are no text
        partial.replace(path)
    except OSError as error:
        raise JobError(f"{path}: the report could not be written: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)
