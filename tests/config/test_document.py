"""A file nested past the limit gets a message, however the nesting is written."""

from pathlib import Path

import pytest

from loopwright.config.document import MAX_DEPTH, parse
from loopwright.errors import InputError

PATH = Path("oven.toml")


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("b = 1\n[" + "a." * 3000 + "a]", "line 2"),
        ("[[" + '"a b" . ' * 3000 + "a]]", "line 1"),
        ("a." * 1_000_000 + "a = 1", "line 1"),
        ("b = { c = 1, " + "'a'." * 3000 + "a = 1 }", "line 1"),
        ("b = " + ("{" + "a." * 50 + "a = ") * 50 + "1" + "}" * 50, "b"),
        ("b = " + "[" * 200 + "]" * 200, "b"),
        ("b = " + "[" * 3000 + "]" * 3000, "the values"),
    ],
    ids=range(7),
)
def test_deep_nesting_is_refused_with_its_place(text, place):
    with pytest.raises(InputError, match=f"oven.toml: {place}.*nested too deeply"):
        parse(PATH, text)


def test_nesting_up_to_the_limit_and_dots_in_text_are_read():
    dots = "a." * 3000
    assert parse(PATH, f'# {dots}\nb = "{dots}"\n' + "a." * (MAX_DEPTH - 1) + "a = 1")["b"] == dots
