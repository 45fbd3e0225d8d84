"""Frequency responses of the parts of a loop: continuous, or sampled as `PID` runs. The dead time is exact."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from loopwright.control.gains import Gains
from loopwright.tuning.models.plant import Complexes, Floats, Model
from loopwright.tuning.models.zero_order_hold import HeldModel

POINTS_PER_DECADE = 150  # finds the peak of |S| to about 1e-4 for Ms up to 2
REACH = 1e3  # the grid runs this far beyond the slowest and the fastest corner
DELAY_STEP = 0.05  # radians of dead time between grid points
RESOLVED_TURNS = 6  # beyond these turns of the dead time, the phase is taken to be the worst possible
LIGHT_DAMPING = 0.2  # a sharper resonance gets grid points of its own


class Path:
    """All that lies between the controller's output and its input: hold, plant and PV filter."""

    def __init__(self, model: Model, dt: float | None = None, pv_filter: float = 0.0) -> None:
        self.model, self.dt, self.pv_filter = model, dt, pv_filter
        self.sign = math.copysign(1.0, model.gain)
        self._held = HeldModel.of(model, dt) if dt else None
        self._delay = self._held.whole * self._held.dt if self._held else model.delay

    def plant(self, w: Floats) -> Complexes:
        """From the output to the PV."""
        return np.asarray(self._undelayed(w) * np.exp(-1j * w * self._delay))

    def filter(self, w: Floats) -> Complexes:
        """From the PV to the controller's input."""
        lag = self.pv_filter
        if self.dt and lag:
            lag = self.dt * (1 / filter_share(self.dt, lag) - 1)
        return np.asarray(1 / (1 + lag * self.derivative(w)))

    def derivative(self, w: Floats) -> Complexes:
        """s, or the backward difference."""
        return np.asarray(-np.expm1(-1j * w * self.dt) / self.dt if self.dt else 1j * w)

    def polar(self, w: Floats) -> tuple[Floats, Floats]:
        """Magnitude and unwrapped phase on a rising grid, with the sign of the plant's gain taken out."""
        turn = -math.pi / 2 * self.model.integrators
        rational = self.sign * self._undelayed(w) * self.filter(w)
        return np.abs(rational), np.unwrap(np.angle(rational * np.exp(-1j * turn))) + turn - w * self._delay

    def grid(self, corners: Iterable[float] = ()) -> Floats:
        """Frequencies that resolve the path, and whatever else happens near `corners`."""
        roots = np.concatenate([self.model.poles, self.model.zeros])
        times = (self.model.delay, self.dt, self.pv_filter)
        marks = [*abs(roots), *(1 / time for time in times if time), *corners] or [1.0]
        low, high = min(marks) / REACH, math.pi / self.dt if self.dt else max(marks) * REACH
        parts = [np.geomspace(low, high, int(POINTS_PER_DECADE * math.log10(high / low)))]
        if self._delay:
            parts.append(np.arange(math.pi, 2 * math.pi * RESOLVED_TURNS, DELAY_STEP) / self._delay)
        for root in roots[(roots.imag > 0) & (abs(roots.real) < LIGHT_DAMPING * abs(roots))]:
            peak = abs((root.imag + high) % (2 * high) - high)  # where sampling folds it to
            parts.append(peak + max(abs(root.real), 1e-9 * abs(root)) * np.sinh(np.linspace(-5, 5, 200)))
        w = np.unique(np.concatenate(parts))
        return w[(w >= low) & (w <= high)]

    def unresolved(self, w: Floats) -> np.typing.NDArray[np.bool_]:
        """Where the dead time turns the phase faster than the grid follows."""
        return np.asarray(w * self._delay > 2 * math.pi * RESOLVED_TURNS)

    def _undelayed(self, w: Floats) -> Complexes:
        if self._held:
            return self._held.undelayed_response(w)
        return np.asarray(np.polyval(self.model.num, 1j * w) / np.polyval(self.model.den, 1j * w))


class Band:
    """A path at fixed frequencies, so that many controllers can be tried on it cheaply."""

    def __init__(self, path: Path, w: Floats) -> None:
        self.path, self.w = path, w
        self.derivative = path.derivative(w)
        self.integral = 1 / self.derivative - (path.dt or 0.0) / 2  # the trapezoidal rule

    @cached_property
    def plant(self) -> Complexes:
        return self.path.plant(self.w)

    @cached_property
    def filter(self) -> Complexes:
        return self.path.filter(self.w)

    @cached_property
    def _polar(self) -> tuple[Floats, Floats]:
        return self.path.polar(self.w)

    def controller(self, gains: Gains, b: float = 1.0, c: float = 1.0, filter_n: float | None = None) -> Complexes:
        """From the PV, negated, to the output; or with the weights `b` and `c`, from the setpoint."""
        terms = b + self.integral * (1 / gains.ti)
        if gains.td and c:
            terms += c * gains.td * self.derivative / (1 + gains.td / (filter_n or gains.n) * self.derivative)
        return np.asarray(gains.kp * terms)

    def open_loop(self, gains: Gains, filter_n: float | None = None) -> tuple[Floats, Floats]:
        """Magnitude and unwrapped phase of the loop transfer function."""
        magnitude, phase = self._polar
        controller = self.controller(gains, filter_n=filter_n) * math.copysign(1.0, gains.kp)
        wrong_way = math.pi * (gains.kp * self.path.sign < 0)
        phase = phase + np.angle(controller) - wrong_way
        if self.path.dt:  # the response is real at the Nyquist frequency
            phase[-1] = math.pi * round(phase[-1] / math.pi)
        return magnitude * abs(controller), phase


def filter_share(dt: float, pv_filter: float) -> float:
    """The share of the way to a new reading that the PV filter moves in one sample."""
    return -math.expm1(-dt / pv_filter) if pv_filter else 1.0
