"""The plants that the auto-tuner is scored on, and the rig that it meets them in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from random import Random

import numpy as np

from loopwright import Model
from loopwright.tuning.analysis.margins import ultimate_point
from loopwright.tuning.analysis.responses import plant_response
from loopwright_sim import LinearPlant, Process, Valve

AMPLITUDE = 10.0
OUTPUT_LIMITS = (0.0, 100.0)
BACKLASH = 0.3  # of the valve in the field, in output units
SPIKE_RATE = 0.005
WANDER = (0.015, 2.0)  # its size as a share of the PV's room, and its correlation time in ultimate periods


@dataclass(frozen=True)
class Case:
    """The PV starts at `pv` and may move by `room` either way."""

    name: str
    model: Model
    dt: float
    output: float = 50.0
    pv: float = 50.0
    room: float = 10.0
    noise: float = 0.05
    resolution: float = 0.02


def lags(*times: float) -> list[float]:
    return reduce(np.convolve, ([time, 1.0] for time in times), np.ones(1)).tolist()


def scaled(model: Model, ku: float) -> tuple[Model, float]:
    """The plant with its gain changed to give this ultimate gain, and its ultimate period."""
    own, pu = ultimate_point(model)
    return Model([term * own / ku for term in model.num], model.den, model.delay), pu


def standard_batch() -> list[Case]:
    """Åström and Hägglund's 134 process models, each with an ultimate gain of 4 and 100 samples to its period."""
    cases = []
    for name, plant in _standard_models():
        model, pu = scaled(plant, 4.0)
        cases.append(Case(name, model, pu / 100))
    return cases


def _standard_models() -> Iterator[tuple[str, Model]]:
    shared = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500)
    splits = (0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
    tenths = [i / 10 for i in range(1, 12)]
    for t in (*shared, 1000):
        yield f"P1 T={t}", Model([1], lags(t), 1)
    for t in (0.01, *shared):
        yield f"P2 T={t}", Model([1], lags(t, t), 1)
    for t in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10):
        yield f"P3 T={t}", Model([1], lags(1, t, t))
    for order in range(3, 9):
        yield f"P4 n={order}", Model([1], lags(*[1] * order))
    for a in tenths[:9]:
        yield f"P5 a={a}", Model([1], lags(1, a, a**2, a**3))
    for delay in sorted((*splits, 0.2)):
        yield f"P6 L={delay}", Model([1], [1 - delay, 1, 0], delay)
    for t in (1, 2, 5, 10):
        for delay in splits:
            yield f"P7 T={t} L={delay}", Model([1], lags(t, 1 - delay), delay)
    for a in tenths:
        yield f"P8 a={a}", Model([-a, 1], lags(1, 1, 1))
    for t in tenths[:10]:
        yield f"P9 T={t}", Model([1], np.convolve([1, 1], [t * t, 1.4 * t, 1]).tolist())


def random_batch(seed: int, count: int = 120) -> list[Case]:
    """Other kinds of plant, of either sign, in any units, at 30 to 200 samples a period."""
    random = Random(seed)

    def draw(low: float, high: float) -> float:
        return low * (high / low) ** random.random()

    kinds = {
        "lags": lambda: Model([1], lags(1, *(draw(0.05, 1) for _ in range(random.randrange(4)))), draw(0.02, 3)),
        "lead": lambda: Model([draw(0.15, 2.5), 1], lags(1, draw(0.1, 0.8), draw(0.02, 0.2)), draw(0.05, 1.5)),
        "inverse": lambda: Model([-draw(0.1, 2), 1], lags(1, draw(0.15, 1)), draw(0.02, 1)),
        "integrating": lambda: Model([1], [draw(0.05, 5), 1, 0], draw(0.1, 1)),
        "integrating inverse": lambda: Model([-draw(0.1, 1), 1], [draw(0.3, 2), 1, 0], draw(0.1, 1)),
        "underdamped": lambda: Model([1], [1, 2 * draw(0.15, 0.8), 1], draw(0.1, 3)),
    }
    cases = []
    for i in range(count):
        name = list(kinds)[i % len(kinds)]
        plant, second, room = kinds[name](), draw(0.05, 500), draw(0.1, 1000)
        num, den = ([term * second**power for power, term in enumerate(p[::-1])][::-1] for p in (plant.num, plant.den))
        ku = random.choice((-1, 1)) * draw(3, 6) * AMPLITUDE / room
        model, pu = scaled(Model(num, den, plant.delay * second), ku)
        noise, output, pv = room * draw(0.002, 0.008), random.uniform(15, 85), room * random.uniform(-5, 30)
        cases.append(Case(name, model, pu / draw(30, 200), output, pv, room, noise, noise * draw(0.1, 2)))
    return cases


class Rig:
    """In the `field` the plant is still moving at the start and wanders, its sensor spikes and its valve has play."""

    def __init__(self, case: Case, field: bool, seed: int) -> None:
        self.case, self.field, self._random = case, field, Random(seed)
        self.period = round(ultimate_point(case.model)[1] / case.dt)
        self._plant = LinearPlant(case.model.num, case.model.den, case.model.delay, output=case.output, pv=case.pv)
        self._process = Process(self._plant, output=case.output, valve=Valve(backlash=BACKLASH) if field else None)
        self._wander = 0.0
        self.violated = False
        if field:
            reach = float(np.abs(plant_response(case.model, case.dt, 10 * self.period)).max())
            self._process.load = self._random.uniform(-1, 1) * min(AMPLITUDE / 10, case.room / 5 / reach)
            for _ in range(self.period):
                self.hold(case.output)

    def read(self) -> float:
        case, random = self.case, self._random
        spike = random.uniform(-0.5, 0.5) * case.room if self.field and random.random() < SPIKE_RATE else 0.0
        reading = self._plant.pv + self._wander + random.gauss(0, case.noise) + spike
        return round(reading / case.resolution) * case.resolution

    def hold(self, output: float) -> None:
        case = self.case
        self._process.write(output)
        self._process.advance(case.dt)
        if self.field:
            kept = math.exp(-1 / (WANDER[1] * self.period))
            self._wander = kept * self._wander + self._random.gauss(0, WANDER[0] * case.room * math.sqrt(1 - kept**2))
        self.violated |= abs(self._plant.pv + self._wander - case.pv) > case.room
        self.violated |= abs(output - case.output) > AMPLITUDE * (1 + 1e-9)
