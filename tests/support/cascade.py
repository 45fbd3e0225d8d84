import random

from support.bench import OUTPUT, Bench, config, merged, oven, point


class Cascade(Bench):
    """The oven's heater is fed through a quick valve, whose flow the loop `flow` controls."""

    def __init__(self, process=None, flow_noise=0.0, inner=None, **outer):
        self.flow, self.supply = 40.0, 1.0
        pv, output = point(2, "input", limits=[-1, 120]), point(0, limits=[0, 100], safe=0)
        flow = {"sample_time": 0.5, "gains": {"kp": 0.8, "ti": 1.0}, "pv": pv, "output": output}
        output = {"loop": "flow", "limits": [0, 100], "safe": 10} | outer.pop("output", {})
        loops = {"flow": merged(flow, inner or {}), "oven": oven(**outer) | {"output": output}}
        super().__init__(data=config(loops, ["plc", "io"]), process=process, drive=self._valve, step=0.5)
        noise = random.Random(1)
        self.plc.values["input", 2] = lambda: noise.gauss(self.flow, flow_noise)
        self.inner, self.loop = self.engine.loops["flow"], self.engine.loops["oven"]

    def _valve(self, values):
        self.flow += 0.4 * (self.supply * values[OUTPUT] - self.flow)
        return self.flow
