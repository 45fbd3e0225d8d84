"""The `loops` tables."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from loopwright.config.base import Fault, Positive, Section, folder
from loopwright.config.points import (
    FeedforwardConfig,
    InterlockConfig,
    OutputConfig,
    Place,
    PositionConfig,
    PVConfig,
    Scaled,
)
from loopwright.control.gains import Gains
from loopwright.errors import InputError
from loopwright.plugins import load_object


class GainsConfig(Section):
    kp: float
    ti: float | None = None
    td: float = 0.0
    b: float = 1.0
    c: float = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            self.build()
        except ValueError as error:
            key, _, cause = str(error).partition(" ")
            raise Fault(cause, key) if key in type(self).model_fields else error from None
        return self

    def build(self) -> Gains:
        return Gains(**self.model_dump(exclude_none=True))


class TuneConfig(Section):
    amplitude: Positive | None = None
    setpoint: float | None = None
    timeout: Positive | None = None
    rule: str = "robust"
    form: Literal["pi", "pid"] | None = None
    ms: float | None = None
    options: dict[str, Any] = Field(default={})

    _folder: Path = PrivateAttr(Path())

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        from loopwright.tuning.design.from_model import check_rule

        if info.context:
            self._folder = folder(info)
        for key, options in (("rule", {}), ("ms", {"ms": self.ms}), ("options", self.options)):
            try:
                check_rule(self.rule_to_apply, options)
            except InputError as error:
                raise Fault(str(error), key) from None
        return self

    @property
    def rule_to_apply(self) -> str | Callable[..., Gains]:
        rule: str | Callable[..., Gains] = load_object(self.rule, self._folder) if ":" in self.rule else self.rule
        return rule

    @property
    def rule_options(self) -> dict[str, Any]:
        return self.model_dump(include={"form", "ms"}, exclude_none=True) | self.options


class SafetyConfig(Section):
    timeout: Positive | None = None
    debounce: Annotated[int, Field(ge=1, le=100_000)] = 3
    resume: bool = False
    response_time: Positive | None = None
    response_change: Positive | None = None


class LoopConfig(Section):
    sample_time: Annotated[float, Field(ge=0.0001, le=3600)]
    setpoint: float | None = None
    setpoint_ramp: Positive | None = None
    gains: GainsConfig | None = None
    restart: Literal["resume", "manual"] = "resume"
    pv: PVConfig
    output: OutputConfig
    feedforward: FeedforwardConfig | None = None
    position: PositionConfig | None = None
    interlock: InterlockConfig | None = None
    remote_setpoint: Scaled | None = None
    remote_mode: Place | None = None
    safety: SafetyConfig = Field(default_factory=SafetyConfig)
    tune: TuneConfig | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        wanted = {("setpoint",): self.setpoint, ("tune", "setpoint"): self.tune.setpoint if self.tune else None}
        for key, setpoint in wanted.items():
            if (limits := self.pv.limits) and setpoint is not None and not limits[0] <= setpoint <= limits[1]:
                raise Fault(f"{setpoint:g} is outside pv.limits, {limits[0]:g} to {limits[1]:g}", *key)
        if self.remote_setpoint and self.setpoint is not None:
            raise Fault("the setpoint comes from remote_setpoint; leave this key out", "setpoint")
        if self.remote_mode and self.restart == "manual":
            raise Fault("the mode comes from remote_mode; leave this key out", "restart")
        if self.position and (self.output.loop or self.output.period):
            raise Fault("only an analogue output has a position to read back", "position")
        if self.output.period and self.output.period < 2 * self.sample_time:
            raise Fault("must be at least two sample times; twenty or more give a fine enough duty", "output", "period")
        return self
