"""What the commands say of a running loop."""

from typer.testing import CliRunner

from loopwright.cli.app import app
from loopwright.service.instance import Instance
from loopwright.service.project import Project

AIR = """
links.sim = { type = "sim", plant = { gain = 40, lag = 100, pv = 605000, output = 15000 } }
[loops.air]
sample_time = 0.1
setpoint = 605000
gains = { kp = 0.01, ti = 100 }
model = { num = [40], den = [100, 1], delay = 5, pv = 605000, output = 15000 }
pv = { link = "sim", unit = "Pa" }
output = { link = "sim", limits = [0, 27648], safe = 0 }
"""


def test_large_values_are_written_out_and_an_unstable_derivative_is_named(tmp_path):
    def said(command, *more):
        return " ".join(CliRunner().invoke(app, [command, str(config), *more]).output.split())

    (config := tmp_path / "air.toml").write_text(AIR)
    with Instance(Project.load(config)) as instance:
        instance.start()
        assert "605000 Pa" in said("status")
        assert "setpoint 1605000 Pa" in said("set", "air", "--setpoint", "1605000")
        assert "lower kp or td" in said("set", "air", "--kp", "0.2", "--td", "50")
