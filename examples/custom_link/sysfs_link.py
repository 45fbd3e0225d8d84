"""A link of your own: a sensor on Linux's IIO interface, and an output on its PWM interface.

Both are folders of small text files, so this needs no library. A channel is either the name of one of the sensor's
files, such as "in_temp_input", or "duty", the share of each PWM period that the output is on, from 0 to 1.
"""

from collections.abc import Sequence
from pathlib import Path

from loopwright_bridge import LinkDown, LinkError, Point, WriteRefused


class SysfsLink:
    def __init__(self, sensor: str, pwm: str, frequency: float = 10.0) -> None:
        self.sensor, self.pwm = Path(sensor), Path(pwm)
        self.period = round(1e9 / frequency)  # the kernel counts nanoseconds

    def open(self) -> None:
        try:
            # An output that already runs is left alone, so that the loop takes over without a bump.
            if int((self.pwm / "period").read_text()) != self.period or not int((self.pwm / "enable").read_text()):
                if int((self.pwm / "duty_cycle").read_text()):
                    (self.pwm / "duty_cycle").write_text("0")
                (self.pwm / "period").write_text(str(self.period))
                (self.pwm / "enable").write_text("1")
        except (OSError, ValueError) as error:
            raise LinkDown(f"cannot set up {self.pwm}: {error}. Is the channel exported?") from error

    def read(self, points: Sequence[Point]) -> list[float | LinkError]:
        return [self._read(point.channel) for point in points]

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        refused = {}
        for point, value in zip(points, values, strict=True):
            if point.channel != "duty" or not 0 <= value <= 1:
                refused[point] = f'only "duty" can be written, from 0 to 1, not "{point.channel}" = {value:g}'
                continue
            try:
                (self.pwm / "duty_cycle").write_text(str(round(value * self.period)))
            except OSError as error:
                raise LinkDown(f"cannot set {self.pwm}: {error}") from error
        if refused:
            raise WriteRefused(refused)

    def close(self) -> None:
        """The output stays enabled, at the safe value that the runtime has just written."""

    def _read(self, channel: str) -> float | LinkError:
        """A failure is returned, not raised: with a dead sensor the output must still be reachable."""
        try:
            if channel == "duty":
                return int((self.pwm / "duty_cycle").read_text()) / self.period
            return float((self.sensor / channel).read_text())
        except (OSError, ValueError) as error:
            return LinkError(f'cannot read "{channel}": {error}')
