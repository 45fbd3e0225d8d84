"""The keys of a `linux` link and of its points. docs/linux.md describes them."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from loopwright.config.base import Duration, Fault, Positive, Section
from loopwright.config.links import File, LinkConfig, Range
from loopwright.config.points import OutputConfig, Place
from loopwright.engine.spec import LinkSpec, LoopSpec
from loopwright.engine.usage import safe_values
from loopwright.links.linux.points import Bus, GpioLine, PwmChannel, Sensor
from loopwright_bridge import Point, codec

PERCENT = 0.0, 100.0
NO_WATCHDOG = (
    "a pin has no watchdog. If both processes are killed or the kernel hangs, {} may stay on; see docs/linux.md"
)
# Where a point is, and the other keys that go with that
_PLACES = {
    "w1": {"max_age"},
    "hwmon": {"max_age"},
    "iio": {"max_age", "rtd", "reference_resistor"},
    "gpio": {"active_low", "pull"},
    "pwm": {"frequency"},
}


def _like(pattern: str, example: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f'expected a name like "{example}", not {text!r:.60}')
        return text

    return AfterValidator(check)


class _PinKeys(Section):
    gpio: Annotated[int, Field(ge=0, le=65535)] | None = None
    active_low: bool = False

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        choice = [key for key in _PLACES if key in type(self).model_fields]
        given = [key for key in choice if key in self.model_fields_set]
        if len(given) != 1:
            raise Fault(f"give exactly one of {', '.join(choice)}", *given[1:2])
        for key in sorted(self.model_fields_set - {given[0], *_PLACES[given[0]]}):
            raise Fault(f"does not apply with {given[0]}", key)
        return self


class _InputKeys(_PinKeys):
    w1: Annotated[str, _like(r"[0-9a-f]{2}-[0-9a-f]{12}", "28-0316a2795aff")] | None = None
    hwmon: Annotated[str, _like(r"[\w.:-]{1,64}/[a-z]{1,20}\d{1,3}", "cpu_thermal/temp1")] | None = None
    iio: Annotated[str, _like(r"[\w.:@-]{1,64}/[a-z][\w-]{0,63}", "ads1015/voltage0")] | None = None
    max_age: Duration = 5.0
    rtd: Positive | None = None
    reference_resistor: Positive | None = None
    pull: Literal["up", "down", "none"] | None = None

    def point(self) -> Point:
        if self.gpio is not None:
            return GpioLine(
                "coil", self.gpio, "bool", channel=str(self.gpio), active_low=self.active_low, pull=self.pull
            )
        if bool(self.rtd) != bool(self.reference_resistor):
            raise Fault("rtd and reference_resistor go together", "reference_resistor" if self.rtd else "rtd")
        bus: Bus = "w1" if self.w1 else "hwmon" if self.hwmon else "iio"
        ratio = self.reference_resistor / self.rtd if self.reference_resistor and self.rtd else None
        return Sensor(type="float64", channel=getattr(self, bus), bus=bus, max_age=self.max_age, rtd_ratio=ratio)


class _OutputKeys(_PinKeys):
    pwm: Annotated[str, _like(r"pwmchip\d{1,4}/pwm\d{1,4}", "pwmchip0/pwm0")] | None = None
    frequency: Annotated[float, Field(ge=0.01, le=1e7)] | None = None

    def point(self) -> Point:
        if self.gpio is not None:
            return GpioLine("coil", self.gpio, "bool", channel=str(self.gpio), active_low=self.active_low, written=True)
        if not (self.pwm and self.frequency):
            raise Fault("this key is required with pwm: in hertz, such as 1 for a solid-state relay", "frequency")
        return PwmChannel(type="float64", channel=self.pwm, frequency=self.frequency)


class LinuxConfig(LinkConfig):
    chip: File = Path("/dev/gpiochip0")
    sysfs: File = Path("/sys")

    def locate(self, place: Place, writable: bool, role: str) -> tuple[Point, Range]:
        point = (self.point_keys(place, _OutputKeys) if writable else self.point_keys(place, _InputKeys)).point()
        if not isinstance(point, PwmChannel):
            return point, codec.raw_range(point.type)
        if not isinstance(place, OutputConfig):
            raise Fault("PWM is only for a loop's output; a heartbeat or a lamp needs a gpio line", "pwm")
        if place.period:
            raise Fault("PWM makes its own pulses, at its frequency; leave this out", "period")
        return point, PERCENT

    def spec(self, name: str, loops: Sequence[LoopSpec]) -> LinkSpec:
        pulls: dict[int, str | None] = {}
        for line in (signal.point for loop in loops for signal in loop.inputs.values() if signal.link == name):
            if isinstance(line, GpioLine) and pulls.setdefault(line.address, line.pull) != line.pull:
                raise Fault(f"the points that read {line} must all have the same pull")
        outputs = ", ".join(map(str, safe_values(name, loops)))
        return replace(super().spec(name, loops), warnings=(NO_WATCHDOG.format(outputs),) if outputs else ())

    def cells(self, name: str, point: Point) -> list[Hashable]:
        return [(self.chip if isinstance(point, GpioLine) else self.sysfs, point.key, point.channel)]


TYPES = {"linux": LinuxConfig}
