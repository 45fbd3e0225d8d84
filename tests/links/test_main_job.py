"""The commands, through node-opcua and through mosquitto."""

import json
import math
import os
import signal
import struct
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest
import tomlkit
from typer.testing import CliRunner

from loopwright.cli import relay as relay_command
from loopwright.cli.app import app
from loopwright.config.document import load
from loopwright.config.schema import Config
from loopwright.config.starter import starter
from loopwright.engine.changes import Changes
from loopwright.engine.link_process import links_for_scans
from loopwright.engine.messages import State
from loopwright.engine.virtual import VirtualClock, VirtualEngine
from loopwright.errors import InputError
from loopwright.hil import realtime
from loopwright_sim import LinearPlant, Process
from support.commands import PATIENCE, loopwright, running, status, wait_for
from support.servers import Relay, built

pytestmark = pytest.mark.slow

SAFE = 3
ONE_COMMAND = threading.Lock()  # in this process, since it takes over the standard output


class OnOpcUa:
    def __init__(self, request):
        self.server = server = request.getfixturevalue("server")
        self.link = server.link(longest_write=1)
        self.pv, self.output = {"node": server.add("Float", 140)}, {"node": server.add("Float", 40)}
        self.heartbeat = {"node": server.add("Int16")}
        self.outputs, self.beats = (server.landed[point["node"]] for point in (self.output, self.heartbeat))

    def measure(self, value):
        self.server.set(self.pv["node"], value=value)


class OnMqtt:
    def __init__(self, request):
        self.device = device = request.getfixturevalue("device")
        self.link = request.getfixturevalue("broker").link()
        self.pv, self.heartbeat = {"topic": device.topic("sensor"), "field": "t"}, {"topic": device.topic("beat")}
        self.output = {"topic": device.topic("set"), "state_topic": device.topic("state")}
        self.outputs, self.beats = [], device.heard["beat"]
        device.answers["set"] = self._obey
        device.publish("state", 40, retain=True)

    def measure(self, value):
        self.device.publish("sensor", json.dumps({"t": value}))

    def _obey(self, payload):
        self.outputs.append(float(payload))
        self.device.publish("state", payload, retain=True)


@contextmanager
def playing(rig, lag=1.6):
    """Be an oven behind the server. With its usual lag, Ku is 3.7 and Pu 1.4 s."""
    oven, done = (
        Process(LinearPlant([2.0], [lag, 1], 0.38, output=40, pv=140), output=40, noise=0.02),
        threading.Event(),
    )

    def play():
        last = time.monotonic()
        while not done.wait(0.01):
            oven.advance((now := time.monotonic()) - last)
            last = now
            rig.measure(oven.read())
            oven.write([40, *rig.outputs[-1:]][-1])

    thread = threading.Thread(target=play)
    thread.start()
    try:
        yield oven
    finally:
        done.set()
        thread.join()


def write(folder, rig, apart=False, **loop):
    """With `apart`, a fast loop on another link has this link run in a process of its own."""
    oven = {
        "sample_time": 0.04,
        "setpoint": 170,
        "pv": {"link": "plc", **rig.pv, "limits": [5, 250]},
        "output": {"link": "plc", "limits": [0, 100], "safe": SAFE, **rig.output},
    }
    link = rig.link | {"heartbeat": rig.heartbeat | {"period": 0.1}}
    links, loops = {"plc": link}, {"oven": oven | loop}
    if apart:
        links["sim"] = {"type": "sim", "plant": {"gain": 1, "lag": 1}}
        output = {"link": "sim", "limits": [0, 1], "safe": 0}
        loops["fast"] = {"sample_time": 0.04, "pv": {"link": "sim"}, "output": output}
    (path := folder / "oven.toml").write_text(tomlkit.dumps({"links": links, "loops": loops}))
    return path


def invoke(*arguments, expect=0):
    with ONE_COMMAND:
        done = CliRunner().invoke(app, list(map(str, arguments)))
    assert (done.exit_code != 0) == bool(expect), (done.output, done.exception)
    return done.output + str(done.exception)


def test_tune_and_then_run_bring_a_plant_to_its_setpoint_and_the_rescue_makes_it_safe(request, tmp_path_factory):
    """Both kinds at once, since nearly all of it is waiting for the plants."""
    rigs = [OnOpcUa(request), OnMqtt(request)]
    with ThreadPoolExecutor() as pool:
        list(pool.map(tune_run_and_kill, rigs, [tmp_path_factory.mktemp(type(rig).__name__) for rig in rigs]))


def tune_run_and_kill(rig, folder):
    config = write(folder, rig)
    with playing(rig) as oven:
        assert "raw 40 = 40" in invoke("check", config) and not rig.outputs and not rig.beats
        result = json.loads(loopwright("tune", config, "oven", "--apply", "--json").stdout)
        assert (result["ku"], result["pu"]) == pytest.approx((3.7, 1.4), rel=0.25)
        wait_for(lambda: oven.output == 40)
        with running(config) as process:
            wait_for(lambda: abs(oven.plant.pv - 170) < 0.5 and abs(oven.output - 55) < 1)
            wait_for(lambda: status(config)["loops"][0]["confirmed"])
            os.kill(status(config)["control_pid"], signal.SIGKILL)
            assert "COULD NOT" not in process.communicate(timeout=PATIENCE)[0]
        wait_for(lambda: oven.output == SAFE)
    assert len(set(rig.beats)) > 10 and not list(folder.glob("*.session"))


@pytest.mark.parametrize("kind", [OnOpcUa, OnMqtt])
def test_a_scenario_runs_on_a_rig(request, tmp_path, monkeypatch, kind):
    rig = kind(request)
    if kind is OnMqtt:  # the wait for a sensor that reports in its own time goes by its max_age
        monkeypatch.setattr(realtime, "TAKE_OVER", 0)
    write(tmp_path, rig, gains={"kp": 0.5, "ti": 1.5})
    scenario = {"duration": 0.3, "config": "oven.toml", "expect": [{"trips": False, "pv": [100, 200]}]}
    (tmp_path / "scenario.toml").write_text(tomlkit.dumps(scenario))
    with playing(rig):
        invoke("test", tmp_path / "scenario.toml", "--way", "rig")
        wait_for(lambda: rig.outputs[-1] == SAFE)
    assert max(rig.outputs) > 40


def test_a_tune_waits_for_a_sensors_first_message_for_as_long_as_its_max_age(tmp_path, monkeypatch):
    loop = built(tmp_path, tomlkit.parse(starter("mqtt").replace("max_age = 10", "max_age = 300")).unwrap())[1].loops[
        "oven"
    ]
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now, sleep=lambda _: setattr(clock, "now", clock.now + 1))
    monkeypatch.setattr(relay_command, "time", clock)
    monkeypatch.setattr(
        relay_command,
        "call",
        lambda *_, **__: {"trip": None, "state": "waiting" if clock.now < 290 else "manual", "pv": 20},
    )
    assert relay_command._ready(tmp_path, loop, lambda: False)["state"] == "manual"


def test_without_a_state_topic_the_output_is_unconfirmed_and_the_will_covers_a_dead_host(request, tmp_path):
    rig = OnMqtt(request)
    del rig.output["state_topic"]
    config = write(tmp_path, rig, apart=True, gains={"kp": 5, "ti": 0.1})
    with playing(rig, lag=1e5), running(config) as process:
        wait_for(lambda: rig.outputs[-1:] == [100] and rig.beats and status(config)["loops"][0]["output"] == 100)
        now = status(config)
        loop = now["loops"][0]
        assert loop["state"] == "auto" and not loop["confirmed"] and math.isnan(loop["applied"])
        process.send_signal(signal.SIGSTOP)  # so that neither process can act on the other's death
        os.kill(now["control_pid"], signal.SIGKILL)
        process.kill()
        wait_for(lambda: rig.outputs[-1] == SAFE)
        assert "has no state_topic" in process.communicate()[0]


@pytest.mark.parametrize("apart", [False, True])
def test_a_reload_neither_fires_a_will_nor_loses_the_reading_of_a_sensor_that_seldom_reports(request, tmp_path, apart):
    rig = OnMqtt(request)
    rig.pv["max_age"], rig.link["timeout"] = 1000, 20
    lamp = {"link": "plc", "topic": rig.device.topic("lamp")}

    def spec(kp, safe):
        rig.output["safe"] = safe
        return load(write(tmp_path, rig, apart, gains={"kp": kp, "ti": 100}, tripped=lamp), Config).spec

    def scanned():
        engine.run(0.2)
        return engine.loops["oven"].state is State.AUTO and engine.loops["oven"].inputs.good

    engine = VirtualEngine(first := spec(1, SAFE), links_for_scans(first), VirtualClock())
    with closing(engine.scanner_of("oven").line):
        wait_for(lambda: rig.measure(140) or scanned())
        rig.device.settled("sensor")
        for new in (spec(2, SAFE), spec(2, SAFE + 1)):  # the second needs another will
            changes = Changes.between(engine.spec, new)
            engine.reload(new, changes, links_for_scans(new, changes.links))
            assert scanned() and scanned()
        engine.scanner_of("oven").line.close()
    assert not [event for event in engine.events if event.kind == "link"]
    assert rig.device.settled("lamp") and not rig.device.wills["set"]


@pytest.mark.parametrize("delay", ["in the network", "in the server"])
def test_the_safe_value_is_the_last_to_land_when_a_run_ends_with_a_write_still_open(request, tmp_path, delay):
    rig = OnOpcUa(request)
    server, node = rig.server, rig.output["node"]
    with Relay(server.port) as relay:
        rig.link = server.link(relay.port, timeout=0.2, longest_write=10 if delay == "in the server" else 1)
        config = write(tmp_path, rig, apart=delay == "in the server", gains={"kp": 5, "ti": 0.1})
        with running(config) as process:
            wait_for(lambda: rig.outputs[-1:] == [100])
            if delay == "in the server":
                server.set(node, delay=1.2)
                wait_for(lambda: node in server.delayed)
            else:
                relay.hold(since=struct.pack("<f", 100))
                wait_for(lambda: relay.held)
            process.terminate()
            printed = process.communicate(timeout=PATIENCE)[0]
        relay.release()
    landed = server.written(node)
    assert set(landed[landed.index(SAFE) :]) == {SAFE} and process.returncode == 0, printed


def test_check_lists_a_branch_of_the_server_from_the_starter(tmp_path, server):
    node = server.add("Int16", 7, writable=False)
    (config := tmp_path / "oven.toml").write_text(starter("opcua").replace("4840", str(server.port)))
    assert "with --list" in invoke("check", config, expect=1)
    assert "Oven, a branch" in invoke("check", config, "--list", "plc")
    listed = invoke("check", config, "--list", "plc", "--branch", "ns=2;s=Oven")
    assert any(f'node = "{node}"' in line and "Int16, read-only: 7" in line for line in listed.splitlines())
    assert "BadNodeIdUnknown" in invoke("check", config, "--list", "plc", "--branch", "ns=2;s=Absent", expect=1)


@pytest.mark.parametrize(("kind", "library"), [("opcua", "asyncua"), ("mqtt", "paho.mqtt.client")])
def test_without_its_extra_a_link_says_what_to_install(tmp_path, monkeypatch, kind, library):
    for name in [name for name in sys.modules if name.startswith(f"loopwright.links.{kind}.")]:
        if not name.endswith(("config", "points")):
            monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"loopwright\[{kind}\]"):
        built(tmp_path, tomlkit.parse(starter(kind)).unwrap())
