import pytest

from loopwright.errors import InputError
from loopwright.hil import run_scenario
from support.scenarios import EXAMPLES, LOOP, PLANT, write

OVEN = f"duration = 100\nconfig = '{EXAMPLES / 'scenarios/rigs/oven.toml'}'"
CONTROLLER = """
[controller]
listen = { port = 5020 }
loops.a = { pv = { address = 0 }, output = { address = 1 } }
"""


@pytest.fixture
def refusal(tmp_path):
    def refusal(*parts, way="sil", **more):
        with pytest.raises(InputError) as caught:
            run_scenario(write(tmp_path, *parts, **more), way=way)
        return str(caught.value).removeprefix(f"{tmp_path / 'scenario.toml'}: ")

    return refusal


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("at = 1", ": the step does nothing"),
        ("setpoint = 1", ".at: this key is required"),
        ("at = 1, setpiont = 1", '.setpiont: unknown key (did you mean "setpoint"?)'),
        ("at = 100, load = 1", ".at: the scenario is over"),
        ("at = 90, load = 1, over = 11", ".over: the ramp would outlast"),
        ('at = 1, mode = "auto", over = 1', ".over: only a setpoint or a load"),
        ('at = 1, load = 1, loop = "aa"', '.loop: there is no loop "aa" (did you mean "a"?)'),
        ("at = 1, setpoint = 101", ".setpoint: 101 is outside"),
        ("at = 1, output = -1", ".output: -1 is outside"),
        ("at = 1, tune = false", ".tune: write true"),
        ("at = 1, gains = { kp = 1, ti = 0 }", ".gains.ti: "),
        ('at = 1, sensor = "frozn"', ".sensor.fault: must be 'frozen'"),
        ('at = 1, sensor = "drift"', '.sensor: write this fault as { fault = "drift", rate = ... }'),
        ('at = 1, sensor = { fault = "nan", rate = 1 }', '.sensor.rate: does not go with "nan"'),
        ('at = 1, interlock = "tripped"', ".interlock: a has no interlock"),
        ("at = 1, plant = { gian = 1 }", '.plant.gian: unknown key (did you mean "gain"?)'),
        ("at = 1, plant = { pv = 1 }", ".plant.pv: this cannot change"),
        ("at = 1, plant = { tank = {} }", ".plant.tank: does not go with"),
        ("at = 1, plant = { num = [1, 0, 0] }", ".plant: the plant is improper"),
        ("at = 1, plant = {}", ".plant: "),
    ],
)
def test_bad_step_is_named(refusal, step, message):
    assert refusal(f"{{ at = 0, load = 0 }}, {{ {step} }}").startswith("timeline[2]" + message)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("from = 1", ": nothing is expected"),
        ("form = 1, iae = 1", '.form: unknown key (did you mean "from"?)'),
        ("from = 5, to = 5, iae = 1", ".to: the window must end after"),
        ("to = 101, iae = 1", ".to: the scenario is over"),
        ("from = 100, iae = 1", ".from: the scenario is over"),
        ("pv = [2, 1]", ".pv: expected [low, high]"),
        ('trips = "bad_reading"', ".trips: expected false, true or a cause, not 'bad_reading' (did you mean \"bad-"),
        ("trips = 1", ".trips: expected false"),
        ("trips = false, within = 1", ".within: goes with a trip"),
        ("iae = 1, band = 1", ".band: goes with settling_time"),
        ("from = 15, settling_time = 85", ".settling_time: must be shorter than the window"),
        ("from = 30, overshoot = 5", ".overshoot: is a share of a setpoint change"),
        ("from = 30, settling_time = 5", ".settling_time: is a share of a setpoint change"),
        ("overshoot = 5", ".overshoot: the window holds 2 setpoint changes"),
    ],
)
def test_bad_expectation_is_named(refusal, keys, message):
    timeline = "{ at = 10, setpoint = 60 }, { at = 20, setpoint = 50 }"
    assert refusal(timeline, f"{{ {keys} }}").startswith("expect[1]" + message)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"expect": ""}, "expect: a scenario without expectations"),
        ({"top": "duration = 1e7"}, "duration: this makes 200.0 million samples"),
        ({"top": "duration = 1\nversion = 2"}, "version: "),
        ({"top": OVEN}, "loops: the loops come from the file"),
        ({"plants": ""}, "plants.a: this table is required"),
        ({"loops": ""}, "loops: there is no loop to test"),
        ({"loops": "[links.plc]"}, "links: a scenario has no links"),
        ({"loops": LOOP.replace("safe = 0", "safe = 0, address = 1")}, "loops.a.output.address: a scenario's own"),
        ({"loops": LOOP.replace(", safe = 0", "")}, "loops.a.output.safe: this key is required"),
        ({"loops": LOOP + LOOP.replace(".a", ".b")}, "expect[1].loop: this key is required"),
        ({"loops": LOOP.replace("gains", "#"), "timeline": '{ at = 1, mode = "auto" }'}, "timeline[1].mode: a has no"),
        ({"loops": CONTROLLER}, "loops: there is no loop of ours"),
        ({"loops": CONTROLLER.replace("address = 1", "address = 0")}, "controller.loops.a.output.address: a.pv is"),
        ({"loops": CONTROLLER.replace("address = 1", "reference = 30002")}, "controller.loops.a.output.reference: "),
        ({"way": "rig"}, "config: a rig needs links"),
        ({"way": "plant"}, "controller: to play the plant"),
        ({"way": "hil"}, 'there is no way "hil"'),
    ],
)
def test_bad_scenario_is_named(refusal, parts, message):
    assert refusal(**parts).startswith(message)


@pytest.mark.parametrize(
    "action", ["load = 1", "plant = { gain = 1 }", 'sensor = "nan"', 'actuator = "stuck"', 'link = "down"']
)
def test_step_that_cannot_be_done_to_a_rig_is_refused(refusal, action):
    message = refusal(f"{{ at = 1, {action} }}", top=OVEN, loops="", plants="", way="rig")
    assert message.startswith(f"timeline[1].{action.split()[0]}: this cannot be done to a rig")


@pytest.mark.parametrize(
    ("timeline", "expect", "message"),
    [
        ("{ at = 1, tune = true }", "iae = 1", "timeline[1].tune: this cannot be done"),
        ("{ at = 1, setpoint = 1 }", "iae = 1", "timeline[1].setpoint: the controller can be told this only"),
        ('{ at = 1, sensor = "nan" }', "iae = 1", "timeline[1].sensor: the controller's PV is a whole number"),
        ("", "iae = 1", "expect[1].iae: this can be seen only through controller.loops.a.setpoint"),
        ("", "trips = false", "expect[1].trips: this can be seen only through controller.loops.a.tripped"),
    ],
)
def test_what_their_controller_cannot_do_or_show_is_refused(refusal, timeline, expect, message):
    assert refusal(timeline, f"{{ {expect} }}", loops=CONTROLLER, plants=PLANT, way="plant").startswith(message)


def test_inner_loop_does_not_run_on_a_rig_without_the_outer_loop_that_guards_it(refusal, tmp_path):
    (tmp_path / "rig.toml").write_text("""
    links.rig = { type = "sim", plant = { lag = 1, downstream = { lag = 5 } } }
    [loops.flow]
    sample_time = 0.05
    pv = { link = "rig" }
    output = { link = "rig", limits = [0, 100], safe = 0 }
    [loops.oven]
    sample_time = 0.05
    pv = { link = "rig", channel = "downstream.pv", limits = [-5, 50] }
    output = { loop = "flow", limits = [0, 100], safe = 0 }
    """)
    parts = {"top": 'duration = 0.1\nconfig = "rig.toml"', "loops": "", "plants": "", "way": "rig"}
    assert "without its outer loop oven" in refusal('{ at = 0, loop = "flow", output = 100 }', **parts)
