"""Simulated plants, and the devices that serve them."""

from loopwright_sim.linear import LinearPlant
from loopwright_sim.plant import Plant
from loopwright_sim.process import Process
from loopwright_sim.valve import Valve

__all__ = ["LinearPlant", "Plant", "Process", "Valve"]
