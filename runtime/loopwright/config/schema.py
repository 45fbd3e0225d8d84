"""The configuration file. docs/configuration.md describes every key."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from loopwright.config.base import Fault, NonNegative, Positive, Section, folder
from loopwright.config.links import LinkConfig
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
from loopwright.engine.spec import Spec
from loopwright.errors import InputError
from loopwright.plugins import load_object

MAX_LOOPS = 5000
# A name appears in commands, URLs and exported cells. Starting with a letter or a digit, it is never taken for an
# option or a formula there.
NAME = re.compile(r"\w[^/\\]{0,63}")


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


class RealtimeConfig(Section):
    priority: Annotated[int, Field(ge=1, le=99)] | None = None
    cpus: list[Annotated[int, Field(ge=0, lt=4096)]] = Field(default=[])
    lock_memory: bool = False
    keep_awake: bool = False
    spin: Annotated[float, Field(ge=0, le=0.005)] = 0.0


class HistoryConfig(Section):
    path: Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")] | None = None
    interval: NonNegative = 1.0
    keep_days: Annotated[float, Field(gt=0, le=36_500)] = 30.0
    max_megabytes: Annotated[float, Field(ge=1, le=1e7)] = 500.0


class Config(Section):
    links: dict[str, LinkConfig]
    loops: dict[str, LoopConfig]
    realtime: RealtimeConfig = Field(default_factory=RealtimeConfig)
    history: HistoryConfig = Field(default_factory=HistoryConfig)

    _spec: Spec = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, data: Any) -> Any:
        for table in ("links", "loops"):
            names = data.get(table) if isinstance(data, dict) else None
            if isinstance(names, dict) and not 1 <= len(names) <= MAX_LOOPS:
                raise Fault(f"there must be 1 to {MAX_LOOPS} of them, not {len(names)}", table)
            for name in names if isinstance(names, dict) else ():
                if not (NAME.fullmatch(name) and name.isprintable()):
                    cause = "begin with a letter or a digit, have no slash, and be at most 64 characters long"
                    raise Fault(f"the name {name!r:.80} must {cause}", table)
        return data

    @model_validator(mode="after")
    def _wire(self) -> Self:
        from loopwright.config.wiring import wire

        self._spec = wire(self)
        return self

    @property
    def spec(self) -> Spec:
        return self._spec
