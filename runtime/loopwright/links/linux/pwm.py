"""One channel of the kernel's PWM interface in sysfs. Nothing is touched until it is written."""

import os
from pathlib import Path

from loopwright.links.linux.points import PwmChannel
from loopwright.links.linux.sensors import number, text
from loopwright_bridge import LinkError
from loopwright_bridge.link import NoReadBack

FOLDER = "class/pwm"
_FILES = "period", "duty_cycle", "enable", "polarity"


class Pwm:
    """Its value is the duty in percent. The kernel keeps the signal going whatever becomes of us."""

    def __init__(self, sysfs: Path, point: PwmChannel) -> None:
        self._folder = sysfs / FOLDER / point.channel
        self._period_file, self._duty, self._enable, self._polarity = (self._folder / name for name in _FILES)
        self._number = int(self._folder.name.removeprefix("pwm"))
        self._period = round(1e9 / point.frequency)  # nanoseconds

    def read(self) -> float:
        if not self._folder.exists():
            self._require_channel()
        elif number(self._enable) and (period := number(self._period_file)) and self._is_normal():
            return 100 * number(self._duty) / period
        raise NoReadBack("it has not been set up yet")

    def write(self, percent: float) -> None:
        """The settings are checked each time, so that a duty is never taken for written while it has no effect."""
        if not 0 <= percent <= 100:
            raise LinkError(f"a duty is from 0 to 100, not {percent:g}")
        if not self._folder.exists():
            self._require_channel()
            _put(self._folder.parent / "export", self._number)
        normal, enabled, period = self._is_normal(), number(self._enable), number(self._period_file)
        if enabled and not normal:  # the polarity can be changed only while it is off
            _put(self._enable, enabled := 0)
        # The kernel refuses a duty beyond the period at any moment.
        if period < self._period:
            _put(self._period_file, self._period)
        _put(self._duty, round(self._period * percent / 100))
        if period > self._period:
            _put(self._period_file, self._period)
        if not normal:
            _put(self._polarity, "normal")
        if not enabled:
            _put(self._enable, 1)

    def set_safe(self, safe: float | None) -> None:
        """The kernel has no use for it."""

    def close(self) -> None:
        """It stays enabled: a disabled channel may rest at either level."""

    def _is_normal(self) -> bool:
        return not self._polarity.exists() or text(self._polarity) == "normal"

    def _require_channel(self) -> None:
        if not (chip := self._folder.parent).exists():
            raise LinkError(f"there is no {chip}; on a Raspberry Pi, add a pwm overlay to config.txt")
        if self._number >= (count := number(chip / "npwm")):
            raise LinkError(f"{chip.name} has only {count:g} channels, from pwm0")


def _put(file: Path, value: object) -> None:
    try:
        with os.fdopen(os.open(file, os.O_WRONLY | os.O_TRUNC), "wb", buffering=0) as opened:
            opened.write(str(value).encode())
    except OSError as error:
        raise LinkError(f"cannot write {value} to {file}: {error.strerror}") from None
