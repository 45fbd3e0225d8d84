"""Searching the controllers that just meet a given Ms, for the rules that optimise."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize

from loopwright.control.gains import FILTER_N, Gains
from loopwright.errors import TuningError
from loopwright.tuning.analysis.frequency import Band, Path
from loopwright.tuning.analysis.margins import is_stable
from loopwright.tuning.models.plant import Complexes, Floats

SAMPLES = 2048  # points of a response in time: 60 or more to a period of the loop
HORIZON = 12  # a response is followed for this many of the loop's slowest times, or up to twice that
PACE_PHASE = math.radians(-170)  # near the ultimate point, but second-order plants reach it too
TI_STARTS = np.geomspace(0.02, 50, 13)  # in periods of the pace
TD_STARTS = (0.002, 0.02, 0.06, 0.12, 0.25)
TI_RANGE, TD_RANGE = (1e-3, 1e4), (1e-3, 1.0)  # past these the controller is, in effect, of another form
MAX_DIP = 1e-3  # the grid is never further off than this; a deeper parabola has met a corner
CLEARLY_BETTER = 0.99  # a PI is returned for a PID only when it beats it by this much
INFEASIBLE = 1e3  # above the logarithm of any cost


class Boundary:
    """The PI and PID controllers whose loop on `path` is stable with a peak sensitivity of `ms`.

    The plant must be stable, or integrating. Responses in time are linear, and come from the exact frequency response
    by an inverse FFT, so their cost does not grow with the number of samples in the dead time.
    """

    def __init__(self, path: Path, ms: float) -> None:
        self.path, self.ms = path, ms
        self._band = Band(path, path.grid())
        self._unresolved = path.unresolved(self._band.w)
        self._even_bands: dict[int, tuple[Band, Floats]] = {}
        _, phase = self._band.open_loop(Gains(path.sign))
        self.period = 2 * math.pi / float(self._band.w[np.argmax(phase <= max(PACE_PHASE, phase.min()))])

    def largest_gain(self, ti: float, td: float = 0.0, n: float = FILTER_N) -> Gains | None:
        """The controller with these times and the largest |kp| that meets Ms, or None if none does.

        At each frequency |1 + kp G| < 1/Ms is a quadratic in kp, which rules out one interval of gains.
        """
        unit = Gains(self.path.sign, ti, td, n=n)
        magnitude, phase = self._band.open_loop(unit)
        toward = np.where(self._unresolved, 1.0, -np.cos(phase))
        square = toward**2 - (1 - self.ms**-2)
        near = np.flatnonzero((toward > 0) & (square > 0) & (magnitude > 0))
        if not len(near):
            return None
        half = np.sqrt(square[near])
        starts = np.flatnonzero(np.diff(near, prepend=-2) > 1)
        entering = (toward[near] - half) / magnitude[near]
        lows = np.minimum.reduceat(entering, starts)
        highs = np.maximum.reduceat((toward[near] + half) / magnitude[near], starts)
        if near[0] == 0:  # this stretch goes on below the grid, to gains without a lower end
            lows[0] = 0.0
        free = ~np.any((lows[:, None] > lows) & (lows[:, None] < highs), axis=1) & (lows > 0)
        for gain in np.sort(lows[free])[::-1]:
            if is_stable(self.path, gain * magnitude, phase, unit):
                i = int(np.argmax(entering == gain))
                if 0 < i < len(near) - 1 and near[i + 1] - near[i - 1] == 2:
                    gain = _vertex(self._band.w[near[i - 1 : i + 2]], entering[i - 1 : i + 2])
                return Gains(self.path.sign * gain, ti, td, n=n)
        return None

    def peak(self, gains: Gains) -> float:
        """The Ms of any gains."""
        return peak_sensitivity(self._band, gains)

    def minimise(self, cost: Callable[[Gains], float], derivative: bool = False, n: float = FILTER_N) -> Gains:
        """The controller on the boundary with the lowest `cost`, which must be positive."""
        model = self.path.model
        # With nothing at all to smooth a jump of the output, there is no slope to measure.
        derivative &= bool(self.path.dt or self.path.pv_filter) or len(model.den) > len(model.num)
        lags_spare = len(model.den) - len(model.num) - derivative  # what the controller's zeros cannot cancel
        if not (model.delay or self.path.dt or lags_spare + bool(self.path.pv_filter) > 1 or any(model.zeros.real > 0)):
            raise TuningError("nothing in this plant limits the gain: give its dead time, or the sample time (--dt)")

        def gains_at(x: Floats) -> Gains | None:
            ti, *td = (self.period * np.exp(x)).tolist()
            return self.largest_gain(ti, td[0], n) if td else self.largest_gain(ti)

        def objective(x: Floats) -> float:
            gains = gains_at(x)
            return math.log(cost(gains)) if gains else INFEASIBLE

        tds = [(td,) for td in TD_STARTS] if derivative else [()]
        x = min((np.log([ti, *td]) for ti in TI_STARTS for td in tds), key=objective)
        # The optimum often lies on an edge where the boundary jumps; a fresh simplex gets further along it.
        for size in (0.3, -0.1) if derivative else (0.3,):
            options = {"initial_simplex": np.vstack([x, x + size * np.eye(len(x))]), "xatol": 2e-3, "fatol": 2e-4}
            bounds = np.log([TI_RANGE, TD_RANGE][: len(x)])
            x = optimize.minimize(
                objective, x, method="Nelder-Mead", bounds=bounds, options=options | {"maxfev": 120}
            ).x
        best = gains_at(x)
        if best and derivative:
            # On a plant with next to no lag, the derivative's full gain reaches the loop however small td is.
            with suppress(TuningError):
                plain = self.minimise(cost)
                return plain if cost(plain) < CLEARLY_BETTER * cost(best) else best
        if best is None:
            form = "PID" if derivative else "PI"
            raise TuningError(f"no {form} controller gives this plant an Ms of {self.ms:g}; ask for a higher ms")
        return best

    def load_iae(self, gains: Gains) -> float:
        """The integrated absolute error after a unit step at the plant's input."""
        band, taper, sensitivity = self._closed(gains)
        return float(abs(np.fft.irfft(band.plant * sensitivity / band.derivative * taper)).sum())

    def setpoint_iae(self, gains: Gains) -> float:
        """The integrated absolute error after a unit step of the setpoint."""
        band, taper, sensitivity = self._closed(gains)
        error = 1 - band.plant * band.controller(gains, gains.b, gains.c) * sensitivity
        return float(abs(np.fft.irfft(error / band.derivative * taper)).sum())

    def weighted(self, gains: Gains, overshoot: float) -> Gains:
        """`gains` with the largest b up to 1 that keeps a setpoint step within `overshoot`.

        Where even b = 0 overshoots more, the largest b that adds next to nothing to that.
        """
        without, full = (self._step_response(gains, b) for b in (0, 1))
        ceiling = max(1 + overshoot, without.max() + 0.002)
        rising = full - without > 1e-9
        b = np.min((ceiling - without[rising]) / (full - without)[rising], initial=1.0)
        return replace(gains, b=math.floor(100 * b) / 100)

    def least_overshoot(self, gains: Gains) -> float:
        """Of a setpoint step with b = 0."""
        return float(self._step_response(gains, 0).max()) - 1

    def _step_response(self, gains: Gains, b: float) -> Floats:
        band, taper, sensitivity = self._closed(gains)
        y = np.cumsum(np.fft.irfft(band.plant * band.controller(gains, b, gains.c) * sensitivity * taper))
        # Smoothing leaks the first samples into the last ones; counting from the settled middle leaves those out.
        settled = len(y) * 3 // 4
        response: Floats = y[:settled] + 1 - y[settled]
        return response

    def _closed(self, gains: Gains) -> tuple[Band, Floats, Complexes]:
        """Evenly spaced frequencies that suit this loop's pace, a taper against ringing, and S."""
        model, dt = self.path.model, self.path.dt
        settling = gains.ti
        if not gains.ki:
            settling = 1 / abs(gains.kp * model.gain)  # only an integrating plant settles under P alone
        elif model.integrators:
            settling = max(settling, 2 * math.pi * math.sqrt(abs(1 / (gains.ki * model.gain))))
        else:
            settling += 1 / abs(gains.ki * model.gain)
        unit = dt or self.period
        level = math.ceil(math.log2(HORIZON * max(settling, self.period) / unit))
        if level not in self._even_bands:
            count = min(SAMPLES, 2**level) if dt else SAMPLES
            steps = np.arange(count // 2 + 1.0)
            steps[0] = 1e-5  # stands for 0, where the integral has no value
            exact = bool(dt) and count == 2**level
            taper = np.ones_like(steps) if exact else np.cos(math.pi * steps / count) ** 2
            self._even_bands[level] = Band(self.path, 2 * math.pi * steps / (unit * 2**level)), taper
        band, taper = self._even_bands[level]
        return band, taper, 1 / (1 + band.plant * band.filter * band.controller(gains))


def peak_sensitivity(band: Band, gains: Gains) -> float:
    magnitude, phase = band.open_loop(gains)
    if not is_stable(band.path, magnitude, phase, gains):
        return math.inf
    return float(1 / np.abs(1 + magnitude * np.exp(1j * phase)).min())


def _vertex(x: Floats, y: Floats) -> float:
    """The least value of the parabola through three points, of which the middle one is lowest.

    Without it the grid leaves ripples in the gain, which move a flat optimum by several per cent.
    """
    before, after = np.diff(y) / np.diff(x)
    curvature = (after - before) / (x[2] - x[0])
    slope = before + curvature * (x[1] - x[0])
    dip = slope**2 / (4 * curvature) if curvature > 0 else 0.0
    return float(y[1] - min(dip, MAX_DIP * y[1]))
