"""Nonlinear plants from their balances of heat and mass. The input of each is in per cent, and is cut to 0..100.

Each starts in balance with `output`, unless it is given a `pv`. Its `parameters` may be replaced at any time.
"""

import math
from dataclasses import dataclass

from loopwright_sim.linear import LinearPlant

_STEFAN_BOLTZMANN = 5.670374419e-8  # W / m² K⁴
_ZERO_CELSIUS = 273.15
_STEPS_PER_LAG = 20  # both methods are of second order, so this gives an error near 1e-4 of a change
_MOST_STEPS = 2000  # both are stable at any step, so a very long span may take longer ones


def _share(u: float) -> float:
    return min(max(u / 100, 0.0), 1.0)


def _steps(span: float, lag: float) -> int:
    return min(math.ceil(span / lag * _STEPS_PER_LAG), _MOST_STEPS)


class Oven:
    """capacity dT/dt = heat - loss (T - ambient) - sigma radiating_area (T⁴ - ambient⁴), with the PV in °C.

    The heat follows power * u / 100 through the element's `lag` and `delay`. The gain falls as the oven gets hot.
    """

    @dataclass(frozen=True)
    class Parameters:
        power: float  # W
        capacity: float  # J/K
        loss: float  # W/K
        radiating_area: float  # m², times the emissivity
        ambient: float  # °C
        lag: float  # s
        delay: float  # s

    def __init__(self, parameters: Parameters, output: float = 0.0, pv: float | None = None) -> None:
        self.parameters = self._element_of = parameters
        share = _share(output)
        self._element = LinearPlant([1], [parameters.lag, 1], parameters.delay, output=share, pv=share)
        self.pv = self._balance(parameters.power * share) if pv is None else pv

    def advance(self, u: float, span: float) -> None:
        p = self.parameters
        if p is not self._element_of:
            self._element.change([1], [p.lag, 1], p.delay)
            self._element_of = p
        steps = _steps(span, min(p.lag, p.capacity / self._losses(self.pv)[1]))
        for _ in range(steps):
            before = self._element.pv
            self._element.advance(_share(u), span / steps)
            lost, slope = self._losses(self.pv)
            surplus = p.power * (before + self._element.pv) / 2 - lost
            self.pv -= surplus / slope * math.expm1(-slope / p.capacity * span / steps)  # exact along the tangent

    def _losses(self, temperature: float) -> tuple[float, float]:
        """In W, and their slope in W/K."""
        p = self.parameters
        hot, cold, k = temperature + _ZERO_CELSIUS, p.ambient + _ZERO_CELSIUS, _STEFAN_BOLTZMANN * p.radiating_area
        return p.loss * (hot - cold) + k * (hot**4 - cold**4), p.loss + 4 * k * hot**3

    def _balance(self, heat: float) -> float:
        """Newton's method from above, where a convex loss makes it fall all the way to the root."""
        temperature, last = self.parameters.ambient + heat / self.parameters.loss, math.inf
        while temperature < last:
            lost, slope = self._losses(temperature)
            temperature, last = temperature - (lost - heat) / slope, temperature
        return last


class Tank:
    """area dh/dt = inflow u / 100 - outflow sqrt(h), with the level h in m. It spills over at `height`."""

    @dataclass(frozen=True)
    class Parameters:
        area: float  # m²
        height: float  # m
        inflow: float  # m³/s at 100 %
        outflow: float  # m³/s at a level of 1 m

    def __init__(self, parameters: Parameters, output: float = 0.0, pv: float | None = None) -> None:
        self.parameters = parameters
        level = (parameters.inflow * _share(output) / parameters.outflow) ** 2 if pv is None else pv
        self.pv = min(max(level, 0.0), parameters.height)

    def advance(self, u: float, span: float) -> None:
        p = self.parameters
        # The lag vanishes with the level; steps are sized for a tank that is 1 % full.
        steps = _steps(span, 2 * p.area * math.sqrt(p.height / 100) / p.outflow)
        for _ in range(steps):
            # The trapezoidal rule is a quadratic in sqrt(h), and is exact for a tank that only drains.
            rise, drain = p.inflow * _share(u) / p.area * span / steps, p.outflow / p.area * span / steps / 2
            known = max(self.pv + rise - drain * math.sqrt(self.pv), 0.0)
            self.pv = min((2 * known / (drain + math.sqrt(drain * drain + 4 * known))) ** 2, p.height)


class HeatExchanger:
    """A stream is heated in a mixed `volume` and measured at the end of a pipe, with the PV in °C.

    The gain (power / 100 flow specific_heat), the lag (volume / flow) and the delay (pipe_volume / flow) all grow as
    the flow falls. Counted in litres passed instead of seconds the plant is linear, so it is exact under any flow.
    """

    @dataclass(frozen=True)
    class Parameters:
        power: float  # W
        flow: float  # L/s
        volume: float  # L
        pipe_volume: float  # L
        inlet: float  # °C
        specific_heat: float  # J/(L K)

    def __init__(self, parameters: Parameters, output: float = 0.0, pv: float | None = None) -> None:
        self.parameters = self._stream_of = parameters
        self.pv = self._heated(output) if pv is None else pv
        self._stream = LinearPlant([1], [parameters.volume, 1], parameters.pipe_volume, output=self.pv, pv=self.pv)

    def advance(self, u: float, span: float) -> None:
        p = self.parameters
        if p is not self._stream_of:
            self._stream.change([1], [p.volume, 1], p.pipe_volume)
            self._stream_of = p
        self._stream.advance(self._heated(u), p.flow * span)
        self.pv = self._stream.pv

    def _heated(self, u: float) -> float:
        p = self.parameters
        return p.inlet + p.power * _share(u) / (p.flow * p.specific_heat)
