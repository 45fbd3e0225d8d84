"""What a step and a scan cost. We and the peer take turns, so that both meet the same machine."""

import subprocess
import time
import timeit
from collections.abc import Iterator
from statistics import median

import numpy as np
from rig import Row, plant

from loopwright import PID, Gains
from loopwright.config.schema import Config
from loopwright.engine.assembly import Engine
from loopwright.engine.links import build_links
from loopwright.engine.virtual import VirtualClock, VirtualEngine
from loopwright_sim import LinearPlant, Process
from loopwright_sim.link import SimLink
from support.libmodbus import build

ROUNDS = 15
SCANS = 3000
STEPS, DT = 10_000, 0.1
KP, TI, GAIN, LAG, SETPOINT = 8.0, 40.0, 3.0, 300.0, 240.0


def pid_step() -> Iterator[Row]:
    import simple_pid

    names = {
        "ours": PID(Gains(kp=2, ti=40, td=5, b=0.7, c=0.2), 0.1, (0, 100), output=50),
        "peer": simple_pid.PID(
            2, 0.05, 10, setpoint=50.0, sample_time=None, output_limits=(0, 100), starting_output=50
        ),
    }
    calls = "ours.step(50.0, 49.9); ours.step(50.0, 50.1)", "peer(49.9, 0.1); peer(50.1, 0.1)"
    rounds = [[timeit.timeit(call, number=20_000, globals=names) / 40_000 for call in calls] for _ in range(ROUNDS)]
    ours, peer = map(min, zip(*rounds, strict=True))
    yield Row("`PID.step` / simple-pid", f"{ours * 1e9:.0f} ns / {peer * 1e9:.0f} ns", ours / peer, 0.6)


def modbus_scan() -> Iterator[Row]:
    with plant(1, 0.001) as (project, server):
        spec = project.config.spec
        engine = Engine(spec, build_links(spec))
        scanner, ours, peer = engine.scanners["plc"], [], []
        scanner.start(0)
        for _ in range(ROUNDS):
            times = []
            for _ in range(SCANS):
                start = time.perf_counter()
                scanner.scan(scanner.deadline)
                times.append(time.perf_counter() - start)
            ours.append(1e6 * median(times))
            peer.append(float(subprocess.check_output([build("bare_scan"), str(server.port), str(SCANS)])))
        scanner.line.close()
        assert engine.loops["loop0"].state == "auto" and not engine.devices["plc"].errors
    measured = f"{median(ours):.0f} µs / {median(peer):.0f} µs"
    yield Row("one scan over Modbus TCP / libmodbus", measured, median(ours) / median(peer), 2.5)


def saturated_loop() -> VirtualEngine:
    """A PI loop that starts cold, and spends its first minutes at full output."""
    loop = {
        "sample_time": DT,
        "setpoint": SETPOINT,
        "gains": {"kp": KP, "ti": TI},
        "pv": {"link": "sim", "limits": [-10, 400]},
        "output": {"link": "sim", "limits": [0, 100], "safe": 0},
    }
    spec = Config.model_validate(
        {"links": {"sim": {"type": "sim", "plant": {"gain": 1}}}, "loops": {"oven": loop}}
    ).spec
    clock = VirtualClock()
    return VirtualEngine(spec, {"sim": SimLink(Process(LinearPlant([GAIN], [LAG, 1])), clock)}, clock)


def virtual_loop() -> Iterator[Row]:
    import control

    def update(_t, state, inputs, _params):
        error = inputs[0] - inputs[1]
        return state + (KP / TI * DT * error if 0 < KP * error + state[0] < 100 else 0)

    def output(_t, state, inputs, _params):
        return min(max(KP * (inputs[0] - inputs[1]) + state[0], 0), 100)

    controller = control.nlsys(update, output, inputs=["r", "y"], outputs="u", states=1, dt=DT)
    oven = control.ss(control.c2d(control.tf([GAIN], [LAG, 1]), DT), inputs="u", outputs="y")
    loop = control.interconnect([controller, oven], inputs="r", outputs=["y", "u"])
    ours, peer = [], []
    for _ in range(5):
        engine, start = saturated_loop(), time.perf_counter()
        engine.run(STEPS * DT)
        ours.append(time.perf_counter() - start)
        start = time.perf_counter()
        response = control.input_output_response(loop, np.arange(STEPS) * DT, SETPOINT).outputs
        peer.append(time.perf_counter() - start)
    for pvs, outputs in (response, np.array([(sample[2], sample[4]) for sample in engine.samples]).T):
        assert len(pvs) == STEPS and abs(pvs[-1] - SETPOINT) < 0.1 and sum(outputs == 100) > STEPS / 4
    measured = f"{min(ours) * 1e3:.0f} ms / {min(peer) * 1e3:.0f} ms"
    yield Row("10,000 saturated steps in virtual time / python-control", measured, min(ours) / min(peer), 0.1)
