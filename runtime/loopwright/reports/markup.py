"""HTML built so that text is escaped unless it is marked as markup."""

import html
import json
from collections.abc import Iterable, Sequence

from loopwright.reports.figures import Figure


class Markup(str):
    """Finished HTML."""


def tag(name: str, *children: str, css: str = "") -> Markup:
    inside = "".join(child if isinstance(child, Markup) else html.escape(child) for child in children)
    return Markup(f'<{name} class="{css}">{inside}</{name}>' if css else f"<{name}>{inside}</{name}>")


def row(cells: Sequence[str], css: str = "") -> Markup:
    """A table row whose first cell is its heading."""
    return tag("tr", tag("th", cells[0]), *(tag("td", cell) for cell in cells[1:]), css=css)


def table(headings: Sequence[str], rows: Iterable[Markup], css: str = "") -> Markup:
    head = [tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))] if headings else []
    return tag("div", tag("table", *head, tag("tbody", *rows), css=css), css="scroll")


def chart(figure: Figure, caption: str) -> Markup:
    """The figure travels as inert JSON beside the element that `draw.js` draws it in."""
    data = json.dumps(figure, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    script = Markup(f'<script type="application/json">{data}</script>')
    return tag("figure", tag("figcaption", caption), tag("div", css="chart"), script)
