"""A user's own link, plant and rule."""

from loopwright import Gains
from loopwright_bridge import LinkError


class Link:
    def __init__(self, start):
        self.values = {"in": start}

    def open(self):
        pass

    def read(self, points):
        return [self.values.get(point.channel, LinkError("not written yet")) for point in points]

    def write(self, points, values):
        self.values.update(zip((point.channel for point in points), values, strict=True))

    def close(self):
        pass


class Plant:
    def __init__(self, feed):
        self.feed, self.pv = feed, 0.0

    def advance(self, u, span):
        self.pv += self.feed * u * span


def rule(model):
    return Gains(kp=0.3 * model.lag / (model.gain * model.delay), ti=model.lag)
