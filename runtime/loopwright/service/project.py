"""A configuration file with its history: what is kept on disk, whether or not the loops are running."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from loopwright.config.base import suggestion
from loopwright.config.document import load
from loopwright.config.edit import staged_gains
from loopwright.config.loops import LoopConfig
from loopwright.config.schema import Config
from loopwright.control.gains import Gains
from loopwright.engine.spec import LoopSpec, Mode, Spec
from loopwright.errors import InputError, JobError
from loopwright.store.history import History, Remembered
from loopwright.store.writer import Writer


@dataclass(frozen=True)
class Project:
    path: Path
    config: Config

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls(path, load(path, Config))

    @property
    def history(self) -> History:
        real = self.path.resolve()
        return History(real.parent / (self.config.history.path or real.name.removesuffix(".toml") + ".db"))

    def loop(self, name: str) -> LoopConfig:
        loops = self.config.loops
        if name not in loops:
            raise InputError(f'{self.path}: there is no loop "{name}" ({suggestion(name, list(loops))})')
        return loops[name]

    def writer(self, warn: Callable[[str], None]) -> Writer:
        return Writer(self.history.path, self.config.history.keep_days, self.config.history.max_megabytes, warn)

    def resumed(self, remembered: dict[str, Remembered]) -> Spec:
        """The loops as they were left: tripped, and at the setpoint and in the mode that an operator last chose."""
        spec = self.config.spec
        loops = {name: _resumed(loop, remembered[name]) for name, loop in spec.loops.items() if name in remembered}
        return replace(spec, loops=spec.loops | loops)

    @contextmanager
    def saving_gains(self, writer: Writer, loop: str, gains: Gains, present: Gains | None) -> Iterator[None]:
        """If the block succeeds, the history gets the gains that are replaced, and then the file gets the new ones."""
        with staged_gains(self.path, loop, gains) as in_file:
            yield
            for earlier in dict.fromkeys((in_file, present)):
                if earlier and earlier != gains:
                    writer.add_earlier_gains(loop, earlier)
            writer.flush()


def refuse_tripped(spec: Spec, config: Path | None) -> None:
    for name, loop in spec.loops.items():
        if loop.trip:
            raise JobError(
                f"{name} is still tripped from an earlier run ({loop.trip.text}), so nothing was started.\n"
                f"Acknowledge that with `loopwright set {config} {name} --acknowledge`"
            )


def _resumed(loop: LoopSpec, left: Remembered) -> LoopSpec:
    low, high = loop.pv_limits
    if left.setpoint is not None and left.configured_setpoint == loop.setpoint and low <= left.setpoint <= high:
        loop = replace(loop, setpoint=left.setpoint)
    return replace(loop, mode=Mode.MANUAL if left.mode is Mode.MANUAL else loop.mode, trip=left.trip)
