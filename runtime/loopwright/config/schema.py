"""The configuration file. docs/configuration.md describes every key."""

import re
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from loopwright.config.base import DurationOrZero, Fault, Section, Time
from loopwright.config.links import AnyLink
from loopwright.config.loops import LoopConfig
from loopwright.config.notify import NotifyConfig
from loopwright.config.programs import ProgramConfig, check_programs
from loopwright.config.wiring import wire
from loopwright.durations import DAY, seconds
from loopwright.engine.spec import RealtimeSpec, Spec

MAX_LOOPS = 5000
# A name appears in commands, URLs and exported cells. Starting with a letter or a digit, it is never taken for an
# option or a formula there.
NAME = re.compile(r"\w[^/\\]{0,63}")


class RealtimeConfig(Section):
    priority: Annotated[int, Field(ge=1, le=99)] | None = None
    cpus: list[Annotated[int, Field(ge=0, lt=4096)]] = Field(default=[])
    lock_memory: bool = False
    keep_awake: bool = False
    spin: Annotated[Time, Field(ge=0, le=0.005)] = 0.0


def _days(value: Any) -> Any:
    return seconds(value) / DAY if isinstance(value, str) else value


class HistoryConfig(Section):
    path: Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")] | None = None
    interval: DurationOrZero = 1.0
    keep_days: Annotated[float, BeforeValidator(_days), Field(gt=0, le=36_500)] = 30.0
    max_megabytes: Annotated[float, Field(ge=1, le=1e7)] = 500.0


class Config(Section):
    links: dict[str, AnyLink]
    loops: dict[str, LoopConfig]
    programs: dict[str, ProgramConfig] = Field(default={})
    realtime: RealtimeConfig = Field(default_factory=RealtimeConfig)
    history: HistoryConfig = Field(default_factory=HistoryConfig)
    notify: NotifyConfig = Field(default_factory=NotifyConfig)

    _spec: Spec = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, data: Any) -> Any:
        for table in ("links", "loops", "programs"):
            names = data.get(table) if isinstance(data, dict) else None
            if isinstance(names, dict) and table != "programs" and not 1 <= len(names) <= MAX_LOOPS:
                raise Fault(f"there must be 1 to {MAX_LOOPS} of them, not {len(names)}", table)
            for name in names if isinstance(names, dict) else ():
                if not (NAME.fullmatch(name) and name.isprintable()):
                    cause = "begin with a letter or a digit, have no slash, and be at most 64 characters long"
                    raise Fault(f"the name {name!r:.80} must {cause}", table)
        return data

    @model_validator(mode="after")
    def _wire(self) -> Self:
        realtime = replace(RealtimeSpec(**dict(self.realtime)), cpus=tuple(self.realtime.cpus))
        self._spec = wire(self.links, self.loops, realtime)
        check_programs(self.programs, self._spec)
        return self

    @property
    def spec(self) -> Spec:
        return self._spec
