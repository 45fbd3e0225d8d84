import random

import pytest

from loopwright.tuning.relay.signals import Sensor


@pytest.mark.parametrize(("hold", "step", "size"), [(1, 0, 0.1), (3, 0, 0.1), (10, 0, 0.1), (10, 1.0, 12**-0.5)])
def test_the_noise_is_found_however_long_each_reading_is_held(hold, step, size):
    sensor, noise = Sensor(), random.Random(0)
    for _ in range(200):
        reading = noise.gauss(20.5, 0.1)
        for _ in range(hold):
            sensor.read(round(reading / step) * step if step else reading)
    assert size / 2.5 < sensor.noise < size * 2.5  # it is a rough figure, from few readings
