"""What a run of a scenario found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from loopwright.engine.messages import Event
from loopwright.hil.run_mode import RunMode
from loopwright.tuning.models.plant import Floats

MAX_TRIPS_SHOWN = 3  # a loop that resumes by itself may trip again and again


@dataclass(frozen=True)
class Check:
    """One expectation, or one step whose outcome was open, such as a tune."""

    loop: str
    key: str  # as in the file: "overshoot", "trips", "tune", ...
    window: tuple[float, float]
    expected: str
    measured: str
    passed: bool
    value: float | None = None  # what was measured, where that is one number

    @property
    def when(self) -> str:
        start, end = self.window
        return f"at {start:g} s" if start == end else f"{start:g} to {end:g} s"

    @property
    def name(self) -> str:
        return f"{self.loop}, {self.when}: {self.expected}"

    def __str__(self) -> str:
        return f"{'pass' if self.passed else 'FAIL'}  {self.name}: {self.measured}"


@dataclass(frozen=True, eq=False)
class Trend:
    """A loop at each sample. `pv` is the plant's true value; on a rig, where that is unknown, it is the reading."""

    time: Floats
    pv: Floats
    reading: Floats
    setpoint: Floats
    output: Floats
    unit: str
    output_unit: str


@dataclass(frozen=True, eq=False)
class Result:
    """Times are seconds from the start of the scenario. As text, it is what `loopwright test` prints."""

    path: Path
    title: str
    way: RunMode
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]  # in real time: the deadlines that were missed
    events: tuple[Event, ...] = field(repr=False)
    trends: dict[str, Trend] = field(repr=False)
    seconds: float  # that the run took

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def notes(self) -> list[str]:
        """The warnings; and after a failure the trips, which are its likeliest cause."""
        trips = [] if self.passed else [event for event in self.events if event.kind == "trip"][:MAX_TRIPS_SHOWN]
        return [f"warning: {text}" for text in self.warnings] + [
            f"at {e.time:.6g} s, {e.source}: {e.text}" for e in trips
        ]

    def __bool__(self) -> bool:
        return self.passed  # so that `assert run_scenario(...)` cannot pass by mistake

    def __str__(self) -> str:
        lines = [*map(str, self.checks), *self.notes]
        return "\n  ".join([f"{self.path}: {self.title}".removesuffix(": "), *lines])


@dataclass(frozen=True)
class Unfinished:
    """A scenario that could not be read, or not be run to its end."""

    path: Path
    cause: str


Outcome = Result | Unfinished


def summary(outcomes: Sequence[Outcome]) -> str:
    results = [outcome for outcome in outcomes if isinstance(outcome, Result)]
    counts = {
        "passed": sum(result.passed for result in results),
        "failed": sum(not result.passed for result in results),
        "did not run to the end": len(outcomes) - len(results),
    }
    warned = sum(bool(result.warnings) for result in results)
    words = ", ".join(f"{count} {what}" for what, count in counts.items() if count)
    return f"{len(outcomes)} scenario{'s' * (len(outcomes) != 1)}: {words}" + f"; {warned} with warnings" * bool(warned)
