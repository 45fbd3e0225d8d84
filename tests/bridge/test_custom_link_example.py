import math
import runpy
import shutil
from pathlib import Path

import pytest

from loopwright_bridge import LinkDown, LinkError, Point, WriteRefused

EXAMPLE = Path(__file__).parents[2] / "examples" / "custom_link"
TEMPERATURE, DUTY = Point(channel="in_temp_input"), Point(channel="duty")


@pytest.fixture
def sysfs(tmp_path):
    folder = tmp_path / "sys"
    folder.mkdir()
    for name, text in {"in_temp_input": "21500\n", "period": "0\n", "duty_cycle": "0\n", "enable": "0\n"}.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture
def link(sysfs):
    link = runpy.run_path(str(EXAMPLE / "sysfs_link.py"))["SysfsLink"](sensor=str(sysfs), pwm=str(sysfs))
    link.open()
    return link


def test_output_is_set_and_outlasts_a_reopen(link, sysfs):
    link.write([DUTY], [0.25])
    link.close()
    link.open()
    assert link.read([TEMPERATURE, DUTY]) == [21500, 0.25]
    assert [(sysfs / name).read_text() for name in ("period", "duty_cycle", "enable")] == ["100000000", "25000000", "1"]


def test_dead_sensor_fails_alone(link, sysfs):
    (sysfs / "in_temp_input").unlink()
    temperature, duty = link.read([TEMPERATURE, DUTY])
    assert isinstance(temperature, LinkError) and duty == 0


@pytest.mark.parametrize(("point", "value"), [(DUTY, 1.5), (DUTY, math.nan), (TEMPERATURE, 0.5)])
def test_bad_write_is_refused(link, point, value):
    with pytest.raises(WriteRefused):
        link.write([point], [value])
    assert link.read([DUTY]) == [0]


def test_missing_output_is_link_down(link, sysfs):
    shutil.rmtree(sysfs)
    with pytest.raises(LinkDown):
        link.write([DUTY], [0])
    with pytest.raises(LinkDown, match="exported"):
        link.open()
