"""Draws docs/images/relay-test.png: the tune of a hot end from cold, with the phases marked."""

from itertools import groupby
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from processes import PROCESSES

from loopwright import Autotuner

plant, phases = PROCESSES["hotend"](), []
tuner = Autotuner(plant.dt, plant.output, None, plant.limits, plant.pv_limits, setpoint=plant.setpoint)
while not tuner.done:
    plant.advance(tuner.step(plant.read()), plant.dt)
    phases.append(tuner.phase)

record = tuner.record()
time = np.arange(len(record.pv)) * record.dt
figure, (above, below) = plt.subplots(2, sharex=True, figsize=(9, 4.5), height_ratios=(3, 2), layout="constrained")
above.axhline(plant.setpoint, color="grey", linestyle=":")
above.plot(time, record.pv)
below.step(time, record.output, where="post", color="tab:orange")
above.set(ylabel="PV, °C", ylim=(0, 260))
below.set(ylabel="output, %", xlabel="time, s", xlim=(0, time[-1]))
for phase, samples in groupby(range(len(phases)), key=phases.__getitem__):
    start, *rest = time[list(samples)]
    if len(rest) > len(phases) / 50:  # the others are too short to label
        above.text((start + rest[-1]) / 2, 245, phase, ha="center", va="center")
        for axes in (above, below):
            axes.axvline(start, color="grey", linewidth=0.6)
figure.savefig(Path(__file__).parents[1] / "docs/images/relay-test.png", dpi=100)
