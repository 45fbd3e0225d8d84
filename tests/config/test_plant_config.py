import json
import math

import pytest

from loopwright.config.document import load
from loopwright.config.plant import PlantConfig
from loopwright.config.schema import Config
from loopwright.errors import InputError

USERS_PLANT = """
class Bucket:
    def __init__(self, leak=0.0):
        self.pv, self.leak = 1.0, leak

    def advance(self, u, span):
        self.pv += (u - self.leak) * span
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "plant.toml").write_text(text)
        return load(tmp_path / "plant.toml", PlantConfig)

    (tmp_path / "bucket.py").write_text(USERS_PLANT)
    return read


def after(process, u, span):
    process.write(u)
    process.advance(span)
    return process.read()


@pytest.mark.parametrize("text", ["gain = 2\nlag = 5", "num = [2]\nden = [5, 1]", "gain = 2\nlag = [5, 0]"])
def test_each_spelling_gives_the_same_plant(read, text):
    process = read(f"{text}\ndelay = 1\noutput = 10\npv = 50").build()
    assert after(process, 11, 6) == pytest.approx(52 - 2 / math.e)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])  # PowerShell redirects to UTF-16
def test_saved_model_is_found_beside_the_file(read, tmp_path, encoding):
    saved = {"ku": 3, "model": {"kind": "foptd", "num": [2], "den": [5, 1], "delay": 1}}
    (tmp_path / "fit.json").write_text(json.dumps(saved), encoding)
    config = read('model = "fit.json"')
    assert after(config.build(), 1, 6) == pytest.approx(2 - 2 / math.e)
    assert after(config.changed({"gain": 1.5}).build(), 1, 1000) == pytest.approx(3)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [("{", "not valid JSON"), ("[1]", 'holds no "model"'), ('{"model": {"num": [1], "den": "x"}}', "model.den")],
)
def test_bad_saved_model_is_named(read, tmp_path, saved, cause):
    (tmp_path / "fit.json").write_text(saved)
    with pytest.raises(InputError, match=rf"model: .*fit\.json.*{cause}"):
        read('model = "fit.json"')


def test_users_class_runs_and_takes_a_change_of_its_options(read):
    config = read('python = "bucket.py:Bucket"\noptions = { leak = 1 }')
    process = config.build()
    assert after(process, 3, 2) == 5
    config.changed({"options": {"leak": 2}}).apply(process, config)
    assert after(process, 3, 2) == 7


def test_valve_with_a_characteristic_starts_at_rest(read):
    text = 'lag = 5\noutput = 40\npv = 7\nvalve = { characteristic = "equal-percentage", travel = [0, 100] }'
    assert after(read(text).build(), 40, 100) == pytest.approx(7)


def test_downstream_plant_starts_at_rest_with_noise_of_its_own(read):
    process = read("lag = 5\npv = 7\nnoise = 1\ndownstream = { den = [1, 0], pv = 7, noise = 1 }").build()
    process.advance(100)
    assert process.downstream.plant.pv == 7
    assert process.read() != process.downstream.read()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("noise = 1", "say what the plant is"),
        ("lag = 1\noven = {}", "oven: does not go with lag"),
        ("num = [1, 0]", "improper"),
        ("gain = 0", "gain: must not be zero"),
        ("lag = -1", "lag.*greater than or equal to 0"),
        ("dealy = 1", 'did you mean "delay"'),
        ("tank = { hieght = 1 }", r'tank\.hieght: .*did you mean "height"'),
        ("tank = {}\npv = 3", "pv: the level"),
        ('lag = 1\nvalve = { characteristic = "quick-opening" }', "valve: .*travel"),
        ("lag = 1\nvalve = { travel = [4, 20] }", "output: must lie within"),
        ("lag = 1\ndownstream = { lag = 1, output = 1 }", r"downstream\.output"),
        ('model = "gone.json"', "model: .*cannot read"),
        ('python = "gone.py:Bucket"', r"python: .*gone\.py"),
        ('python = "bucket.py:Bucket"\noptions = { leek = 1 }', "python: .*leek"),
        ('python = "builtins:object"', "python: .*advance"),
    ],
)
def test_bad_plant_is_refused_with_its_key_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("downstream", "channel"), [("", "downstream.pv"), (", downstream.lag = 1", "downstream." * 2 + "pv")]
)
def test_channel_past_the_last_plant_is_refused_at_load(tmp_path, downstream, channel):
    (tmp_path / "loop.toml").write_text(f"""
    links.sim = {{ type = "sim", plant = {{ lag = 1{downstream} }} }}
    [loops.a]
    sample_time = 1
    pv = {{ link = "sim", channel = "{channel}" }}
    output = {{ link = "sim", limits = [0, 100], safe = 0 }}
    """)
    with pytest.raises(InputError, match=r"loops\.a\.pv\.channel: .*no downstream plant"):
        load(tmp_path / "loop.toml", Config)
