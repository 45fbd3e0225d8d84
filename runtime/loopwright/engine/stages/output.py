"""The output stage: overrides, the rate limit, the way round it for a safe value, and the feedback on the result."""

import math
from typing import Protocol

from loopwright.control.shaping import RateLimiter
from loopwright.engine.spec import LoopSpec
from loopwright.engine.stages.destinations import Destination
from loopwright.engine.stages.feedback import Blocker, Feedback


class Limit(Protocol):
    """Another loop that may hold the output back."""

    name: str
    forced: bool

    @property
    def precedence(self) -> tuple[int, int]: ...
    def restrict(self, wanted: float, present: float) -> float: ...
    def end_test(self, cause: str) -> None: ...


class OutputStage:
    __slots__ = (
        "_excess", "_high", "_limiter", "_low", "_rest", "destination", "feedback", "forced", "limited_by", "overrides",
        "value",
    )  # fmt: skip

    def __init__(self, spec: LoopSpec, destination: Destination) -> None:
        self.destination = destination
        self.feedback = Feedback()
        self.value = math.nan  # what the loop asks for
        self.forced = False  # that is a safe value
        self.overrides: tuple[Limit, ...] = ()
        self.limited_by: Limit | None = None  # the one that has the output in this scan,
        self._excess = 0.0  # and how much more the law wanted
        self._low, self._high = spec.output_limits
        self._rest = spec.rest
        self._limiter = RateLimiter(spec.rate_limit) if spec.rate_limit < math.inf else None

    def found(self) -> float | None:
        """The output to take over from, or None while that is not yet known."""
        return self.value if self.forced else self.destination.found()

    def start(self, found: float) -> None:
        self.value = self._rest if math.isnan(found) else min(max(found, self._low), self._high)
        self.forced = False

    def succeed(self, earlier: "OutputStage", value: float, earlier_tick: int, tick: int) -> None:
        """After a reload, go on from its output, which is `value` in the terms of this one."""
        self.destination.succeed(earlier.destination, earlier_tick, tick)
        self.value = value
        if self._limiter and earlier._limiter:
            self._limiter.succeed(earlier._limiter)
        for name in Feedback.__slots__:
            setattr(self.feedback, name, getattr(earlier.feedback, name))

    def step(self, wanted: float, elapsed: float, tick: int, at_once: bool) -> None:
        if self.overrides:
            wanted = self._restrict(wanted)
            at_once = at_once or bool(
                self.limited_by and self.limited_by.forced and (self.value - wanted) * self._excess > 0
            )
        if limiter := self._limiter:
            wanted = limiter.step(self.value, wanted, math.inf if at_once else elapsed)
        self.value = wanted
        self.destination.drive(wanted, tick)

    def force(self, value: float | None, tick: int) -> None:
        """Go to `value` past every limit on its speed. None stops writing."""
        self.forced, self.limited_by = value is not None, None
        if value is not None:
            self.value, self.feedback.confirmed = value, False
        self.destination.force(value, tick)

    def confirm(self) -> None:
        """After the write: bring the feedback up to date."""
        feedback, value = self.feedback, self.value
        feedback.blocked = 0
        self.destination.confirm(feedback, value)
        if not (feedback.confirmed or feedback.blocked) and abs(value - feedback.applied) > 0:
            feedback.block(1 if value > feedback.applied else -1, Blocker.DELAY, feedback.applied)
        if self.limited_by:
            feedback.block(1 if self._excess > 0 else -1, Blocker.OVERRIDE, value)
        elif value >= self._high or value <= self._low:
            direction = 1 if value >= self._high else -1
            if feedback.blocked != direction:
                feedback.blocker = Blocker.SAFE_LIMIT if value == self._rest else Blocker.LIMIT
                feedback.blocked, feedback.reached = direction, value
            elif value != self._rest and feedback.blocker is not Blocker.OVERRIDE:
                feedback.blocker = Blocker.LIMIT
        elif self._limiter and self._limiter.blocked and not feedback.blocked:
            feedback.block(self._limiter.blocked, Blocker.DELAY, value)

    def _restrict(self, wanted: float) -> float:
        self.limited_by, allowed = None, wanted
        for override in sorted(self.overrides, key=lambda each: each.precedence):
            if (limit := override.restrict(allowed, self.value)) != allowed:
                self.limited_by, allowed = override, min(max(limit, self._low), self._high)
        self._excess = wanted - allowed
        return allowed
