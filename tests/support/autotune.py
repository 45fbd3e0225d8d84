"""A tuner on a simulated plant, in virtual time."""

import math
from dataclasses import dataclass

from loopwright import Autotuner, Model
from loopwright.tuning.analysis.margins import margins
from loopwright_sim import LinearPlant, Process

PLAIN = Model([2], [20, 1], 4)


@dataclass
class Run:
    tuner: Autotuner
    model: Model
    dt: float
    pvs: list  # the true values
    outputs: list

    @property
    def true_ms(self):
        return margins(self.model, self.tuner.result().gains, self.dt).ms

    def warns_of(self, words):
        return any(words in warning for warning in self.tuner.result().warnings)


def tune(model=PLAIN, dt=0.2, *, pv=50.0, noise=0.05, seed=0, valve=None, event=None, sensor=None, **settings):
    """`event(process, sample)` may disturb the plant, and `sensor(reading, sample)` may spoil a reading."""
    settings = {
        "output": 50.0,
        "amplitude": 10.0,
        "output_limits": (0, 100),
        "pv_limits": (pv - 10, pv + 10),
    } | settings
    plant = LinearPlant(model.num, model.den, model.delay, output=settings["output"], pv=pv)
    process = Process(plant, output=settings["output"], noise=noise, seed=seed, valve=valve)
    run = Run(Autotuner(dt, **settings), model, dt, [], [])
    while not run.tuner.done:
        sample = len(run.pvs)
        if event:
            event(process, sample)
        run.outputs.append(run.tuner.step(sensor(process.read(), sample) if sensor else process.read()))
        process.write(run.outputs[-1])
        process.advance(dt)
        run.pvs.append(plant.pv)
    return run


def missing(start, end=math.inf):
    return lambda reading, sample: math.nan if start <= sample < end else reading
