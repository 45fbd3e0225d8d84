"""One GPIO line, through gpiod. An output is not taken from the kernel until it is written, and then with its value."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import gpiod
from gpiod.line import Bias, Direction, Value

from loopwright.links.linux.points import GpioLine
from loopwright_bridge import LinkError
from loopwright_bridge.link import NoReadBack

CONSUMER = "loopwright"
_PULLS = {"up": Bias.PULL_UP, "down": Bias.PULL_DOWN, "none": Bias.DISABLED, None: Bias.AS_IS}
_ADVICE = {
    errno.EBUSY: "another program or a driver has it",
    errno.EACCES: "add this user to the group that owns the chip, which is usually gpio",
}
# A rescue inside the control process has to take a line from a scan that hangs, which the kernel would refuse.
_holders: dict[tuple[Path, int], "Gpio"] = {}


class Gpio:
    def __init__(self, chip: Path, line: GpioLine, safe: float | None) -> None:
        self._chip, self._line, self._pull = chip, line, line.pull
        self._request: gpiod.LineRequest | None = None
        self._superseded = False
        self.set_safe(safe)

    def set_safe(self, safe: float | None) -> None:
        """Where a released line becomes an input, a pull draws it to its safe level.

        An output that needs another pull is requested again at once, with the level that it has.
        """
        before, line = self._pull, self._line
        self._pull = line.pull if safe is None else "up" if bool(safe) != line.active_low else "down"
        if self._request and self._pull != before:
            with suppress(LinkError), self._calling():  # the next write tries again, and reports it
                value = self._request.get_value(line.address)
                self.close()
                self._take(Direction.OUTPUT, value)

    def read(self) -> float:
        with self._calling():
            if not self._request and self._line.written:
                with gpiod.Chip(str(self._chip)) as chip:
                    if (info := chip.get_line_info(self._line.address)).used and info.consumer != CONSUMER:
                        raise LinkError(f"{self._line} of {self._chip} is in use by {info.consumer or 'a driver'}")
                raise NoReadBack("the line is left alone until it is written")
            holder = _holders.get((self._chip, self._line.address), self)
            # The kernel gives a line to one request, so other points read through that. Only a reload changes a pull.
            if not (request := holder._request) or (holder._pull != self._pull and not holder._line.written):
                holder, request = self, self._take(Direction.INPUT, Value.INACTIVE)
            active = request.get_value(self._line.address) == Value.ACTIVE
            return float(active == (holder._line.active_low == self._line.active_low))

    def write(self, raw: float) -> None:
        value = Value.ACTIVE if raw else Value.INACTIVE
        with self._calling():
            (self._request or self._take(Direction.OUTPUT, value)).set_value(self._line.address, value)

    def close(self) -> None:
        request, self._request = self._request, None
        if request:
            with suppress(OSError):
                request.release()

    def _take(self, direction: Direction, value: Value) -> gpiod.LineRequest:
        line = self._line
        if self._superseded:
            raise LinkError(f"{line} has been taken over by the rescue")
        if (holder := _holders.get((self._chip, line.address), self)) is not self and holder._request:
            holder._superseded = holder._line.written
            holder.close()
        settings = gpiod.LineSettings(
            direction, bias=_PULLS[self._pull], active_low=line.active_low, output_value=value
        )
        request: gpiod.LineRequest = gpiod.request_lines(str(self._chip), {line.address: settings}, consumer=CONSUMER)
        self._request, _holders[self._chip, line.address] = request, self
        return request

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, gpiod.RequestReleasedError) as error:
            self.close()
            cause = getattr(error, "strerror", None) or error
            advice = f"; {_ADVICE[code]}" if (code := getattr(error, "errno", None)) in _ADVICE else ""
            raise LinkError(f"cannot use {self._line} of {self._chip}: {cause}{advice}") from None
