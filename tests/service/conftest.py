import pytest

from loopwright_sim import LinearPlant, Process
from loopwright_sim.plc import VirtualPLC


@pytest.fixture
def slow():
    """A plant so slow that, short of its setpoint, it keeps the output at 100 % for the length of any test."""
    return Process(LinearPlant([3.0], [1e5, 1], output=40, pv=140), output=40)


@pytest.fixture
def plc(slow):
    with VirtualPLC([slow], watchdog=1.0, safe=1.0) as server:
        yield server
