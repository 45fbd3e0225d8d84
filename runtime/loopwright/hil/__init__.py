"""Scenario tests, in virtual time or against hardware. docs/scenarios.md describes the files."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loopwright.hil.run import run_scenario

__all__ = ["run_scenario"]


def __getattr__(name: str) -> Any:
    """On first use, so that `loopwright --help` does not pay for pydantic and numpy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from loopwright.hil.run import run_scenario

    return run_scenario
