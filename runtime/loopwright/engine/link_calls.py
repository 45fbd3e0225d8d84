"""Calls to a link, which may be a user's own and so may return or raise anything."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Number
from typing import Any

from loopwright_bridge import Link, LinkDown, LinkError, Point

LINK_FAILURES = (BaseException,)  # a library under a user's link may raise SystemExit, or be cancelled by asyncio
MAX_FAULT = 500  # characters


def as_list(values: Any, points: Sequence[Point]) -> list[object]:
    """What a link's `read` returned, with something for each point; `as_number` says what."""
    if isinstance(values, str | bytes | dict | set) or not hasattr(values, "__len__"):
        raise LinkError(f"read returned a {type(values).__name__}, not a list with a value for each point")
    if len(listed := list(values)) != len(points):
        raise LinkError(f"read returned {len(listed)} values for {len(points)} points")
    return listed


def close_quietly(link: Link) -> None:
    with suppress(*LINK_FAILURES):
        link.close()


def pass_on_interrupt(error: BaseException) -> None:
    """Call it on catching one of `LINK_FAILURES`. Ctrl-C is the user's doing, and not the link's."""
    if isinstance(error, KeyboardInterrupt):
        raise error


def is_lost(error: BaseException) -> bool:
    return isinstance(error, LinkDown) or not isinstance(error, LinkError)


def as_number(given: Any) -> float | str:
    """What a link gave for one point as a float, or why it is none."""
    if type(given) is float:
        return given
    if isinstance(given, BaseException):
        return words(given)
    with suppress(*LINK_FAILURES):
        # numpy's bool is no Number, and a float of "12" or of an array would hide a mistake in the link.
        if isinstance(given, Number) or getattr(given, "shape", None) == ():
            return float(given)
    return "read gave None" if given is None else f"read gave a {type(given).__name__}, not a number"


def words(cause: object) -> str:
    """Text that can be stored and shown, and is never empty."""
    text, kind = "", type(cause).__name__
    with suppress(*LINK_FAILURES):
        text = str(cause)[:MAX_FAULT].encode(errors="backslashreplace").decode()
    return text if text and isinstance(cause, LinkError | str) else f"{kind}: {text}".removesuffix(": ")
