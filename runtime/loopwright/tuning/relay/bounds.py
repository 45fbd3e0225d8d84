"""Where a relay test may go, and for how long."""

import math
from dataclasses import dataclass

# The wait for a first answer, in seconds, is this times the root of the sample time: 38 s at 1 kHz, 20 minutes at 1 s.
# A slow scan suggests a slow plant, but fast scans serve slow plants too, so the wait shrinks more slowly than dt.
PATIENCE = 1200.0
FEWEST_WAITED = 400  # samples, so that a very slow scan still sees a long delay out
PEAK_ROOM = 0.5  # of the way from the centre of the cycles to the PV limit: where their peaks are aimed
ONE_SIDED = 0.25  # with less than this share of its reach on one side, the relay keeps to the other
AMPLE = 60.0  # noise standard deviations: a wider swing would upset the process for little more accuracy
WAY_SHARE = 0.05  # of the way to a setpoint: a swing that stands out from slow disturbances even with a quiet sensor
WAITS = 20  # the default deadline, in such waits
MOST_SAMPLES = 5_000_000  # 160 MB while the test runs


@dataclass(frozen=True)
class Bounds:
    """`output` is where the test starts, and it stays from `low` to `high`. `wait` and `deadline` are in samples."""

    dt: float
    output: float
    low: float
    high: float
    output_limits: tuple[float, float]
    pv_limits: tuple[float, float]
    setpoint: float | None
    cautious: bool
    wait: int
    deadline: int

    @property
    def coasts(self) -> bool:
        """Whether the cycles will be away from the start, so that the first move is left to coast and not reversed."""
        lesser, greater = sorted(self.reach(self.output, side) for side in (1, -1))
        return self.setpoint is not None or lesser < ONE_SIDED * greater

    def clamp(self, output: float) -> float:
        return min(max(output, self.low), self.high)

    def reach(self, output: float, side: float) -> float:
        """How far the output may move from `output`: up for a positive `side`, down for a negative one."""
        return self.high - output if side > 0 else output - self.low

    def room(self, pv: float, side: float) -> float:
        """How far the PV is from its limit on that side."""
        return self.pv_limits[1] - pv if side > 0 else pv - self.pv_limits[0]

    def aim(self, answer: float, way: float, noise: float) -> float:
        """The largest swing of the PV worth having, where no amplitude was chosen for the cycles themselves."""
        return max(AMPLE * noise, 2 * answer, WAY_SHARE * abs(way)) if self.cautious else math.inf

    def more_output(self, side: float) -> str:
        """The way to give the test more output on that side."""
        if (self.high if side > 0 else self.low) in self.output_limits:
            return "Widen the output's limits"
        return "Raise tune.amplitude"


def checked_bounds(
    dt: float,
    output: float,
    amplitude: float | None,
    output_limits: tuple[float, float],
    pv_limits: tuple[float, float],
    setpoint: float | None,
    timeout: float | None,
) -> Bounds:
    """The bounds for these arguments of `RelayTest`, or a ValueError that names the wrong one."""
    if not 0 < dt < math.inf:
        raise ValueError(f"dt must be a finite time above 0, not {dt}")
    for name, limits in (("output_limits", output_limits), ("pv_limits", pv_limits)):
        if len(limits) != 2 or not limits[0] < limits[1]:
            raise ValueError(f"{name} must be (low, high) with low < high, not {limits}")
    low, high = map(float, output_limits)
    if not (math.isfinite(output) and low <= output <= high):
        raise ValueError(f"output must be a finite number within the output limits, {low:g} to {high:g}, not {output}")
    if amplitude is None and not math.isfinite(high - low):
        raise ValueError("give an amplitude, or finite output limits: the test needs to know how far it may move")
    if amplitude is not None and not (0 < amplitude < math.inf and output + amplitude > output):
        raise ValueError(f"amplitude must be a finite number above 0, not {amplitude}")
    if setpoint is not None and not pv_limits[0] < setpoint < pv_limits[1]:
        raise ValueError(
            f"setpoint must lie between the PV limits, {pv_limits[0]:g} and {pv_limits[1]:g}, not {setpoint}"
        )
    if timeout is not None and not 0 < timeout <= MOST_SAMPLES * dt:
        raise ValueError(
            f"timeout must be above 0 and at most {MOST_SAMPLES * dt:g} s at this sample time, not {timeout}"
        )

    wait = max(round(PATIENCE / math.sqrt(dt)), FEWEST_WAITED)
    deadline = min(WAITS * wait, MOST_SAMPLES) if timeout is None else math.ceil(timeout / dt)
    move = math.inf if amplitude is None else amplitude
    return Bounds(
        dt=float(dt),
        output=float(output),
        low=max(low, float(output - move)),
        high=min(high, float(output + move)),
        output_limits=(low, high),
        pv_limits=(float(pv_limits[0]), float(pv_limits[1])),
        setpoint=None if setpoint is None else float(setpoint),
        cautious=amplitude is None or setpoint is not None,
        wait=min(max(wait, deadline // 4 if timeout else 0), deadline - 1),
        deadline=deadline,
    )
