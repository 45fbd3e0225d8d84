"""Scenario files made from a few lines."""

from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"

# With ti equal to the lag, a setpoint step gives 1 - exp(-t / 5).
LOOP = """
[loops.a]
sample_time = 0.05
setpoint = 50
gains = { kp = 1, ti = 10 }
pv = { limits = [0, 100] }
output = { limits = [0, 100], safe = 0 }
"""
PLANT = """
[plants.a]
gain = 2
lag = 10
output = 30
pv = 50
"""


def write(folder, timeline="", expect="{ trips = false }", *, top="duration = 100", loops=LOOP, plants=PLANT):
    """`timeline` and `expect` are inline tables with commas between them."""
    path = folder / "scenario.toml"
    path.write_text(f"{top}\ntimeline = [{timeline}]\nexpect = [{expect}]\n{loops}\n{plants}", "utf-8")
    return path


def verdicts(result):
    return [check.passed for check in result.checks]
