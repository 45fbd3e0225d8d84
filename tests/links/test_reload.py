"""A link that is told of its loops stays open when they change, and the loops that have not changed run on."""

import sys
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

from loopwright.config.document import validate
from loopwright.config.schema import Config
from loopwright.engine import link_process
from loopwright.engine.changes import Changes
from loopwright.engine.link_process import links_for_scans
from loopwright.engine.messages import State
from loopwright.engine.virtual import VirtualClock, VirtualEngine
from loopwright_bridge.lines import REQUEST, LineReader
from loopwright_sim import LinearPlant, Process
from loopwright_sim.serial_board import SerialBoard
from support.bench import merged
from support.commands import wait_for
from support.linux import PROBE, events, levels, put, scratchpad, stand_in


def loop(pv, output, **more):
    points = {"pv": {"link": "it"} | pv, "output": {"link": "it", "limits": [0, 100], "safe": 0} | output}
    return {"sample_time": 1.0, "setpoint": 900, "gains": {"kp": 50, "ti": 10}} | points | more


@contextmanager
def started(folder, link, loops, clock=None, **more):
    def spec():
        return validate(folder / "plant.toml", plant.data, Config).spec

    def reload(**loops):
        plant.data = merged(plant.data, {"loops": loops})
        changes = Changes.between(engine.spec, new := spec())
        assert not changes.links and "oven" not in changes.loops
        assert not engine.reload(new, changes, {})

    def in_auto():
        engine.run(1)
        return all(each.state is State.AUTO and each.inputs.good for each in engine.loops.values())

    plant = SimpleNamespace(data=merged({"links": {"it": link}, "loops": loops}, more), reload=reload, in_auto=in_auto)
    plant.engine = engine = VirtualEngine(first := spec(), links_for_scans(first), clock or VirtualClock())
    with closing(engine.scanner_of("oven").line):
        yield plant


@contextmanager
def on_a_board(folder, **oven):
    clock, reader = VirtualClock(), LineReader(REQUEST)
    processes = [Process(LinearPlant([1], [10, 1], output=20, pv=40), output=20) for _ in range(2)]
    loops = {"oven": loop({"channel": "A0"}, {"channel": "D5"}, **oven)}
    with SerialBoard(processes, clock=clock) as board:
        asked, respond = [], board.respond
        board.respond = lambda data: asked.extend(body for _, body in reader.feed(data)) or respond(data)
        with started(folder, {"type": "serial", "port": board.path, "timeout": 20}, loops, clock) as plant:
            plant.asked, plant.clock = asked, clock
            yield plant


def test_a_board_gets_the_safe_value_of_a_new_output_before_its_first_write(tmp_path):
    with on_a_board(tmp_path) as plant:
        wait_for(plant.in_auto)
        plant.asked.clear()
        plant.reload(fan=loop({"channel": "A1"}, {"channel": "D6", "safe": 70}))
        assert plant.asked == ["GET A0", "HELLO", "SAFE D5=0 D6=70", "START 3000"]
        plant.engine.run(5)
        assert sum("SET D5=100" in request for request in plant.asked) == 5 and plant.in_auto()
        plant.asked.clear()
        plant.reload(fan={"gains": {"kp": 1}})
        assert not plant.asked
        plant.reload(fan=None)
        assert plant.asked == ["SET D6=70", "GET A0", "HELLO", "SAFE D5=0", "START 3000"]


def test_an_output_that_is_to_be_held_from_now_on_does_not_wait_at_its_old_safe_value(tmp_path):
    with on_a_board(tmp_path) as plant:
        plant.reload(fan=loop({"channel": "A1"}, {"channel": "D6"}))
        wait_for(lambda: plant.in_auto() and "D6=100" in plant.asked[-1])
        plant.reload(fan={"output": {"safe": "hold"}})
        assert plant.asked[-3:] == ["SAFE D5=0", "START 3000", "SET D6=100"]


def test_a_boards_watchdog_is_lengthened_before_it_can_expire_for_a_slow_loop(tmp_path):
    with on_a_board(tmp_path, sample_time=20) as plant:
        plant.reload(fan=loop({"channel": "A1"}, {"channel": "D6"}))
        wait_for(plant.in_auto)
        plant.reload(fan=None)
        plant.engine.run(100)
        assert [request for request in plant.asked if "START" in request][-2:] == ["START 3000", "START 60000"]
        assert not plant.engine.devices["it"].errors


def test_a_reload_does_not_hide_that_a_boards_watchdog_has_acted(tmp_path):
    with on_a_board(tmp_path) as plant:
        wait_for(plant.in_auto)
        plant.clock.now += 10
        plant.reload(fan=loop({"channel": "A1"}, {"channel": "D6"}))
        assert "heard nothing for its watchdog time" in plant.engine.devices["it"].fault


def test_only_the_gpio_lines_that_change_are_let_go_of_and_a_sensor_keeps_its_reading(tmp_path, monkeypatch):
    def requests(offset):
        return [event[1] for event in events(tmp_path / "chip", offset) if isinstance(event, list)]

    stand_in(monkeypatch.setattr)
    put(tmp_path, scratchpad(23125) | {"chip/22.log": 1})
    sensor = {"w1": PROBE, "max_age": 100}
    lock = {"link": "it", "gpio": 22, "pull": "up", "trip_when": False}
    link, loops = {"type": "linux", "sysfs": ".", "chip": "chip"}, {"oven": loop(sensor, {"gpio": 17, "period": 10})}
    with started(tmp_path, link, loops) as plant:
        wait_for(plant.in_auto)
        errors = plant.engine.devices["it"].errors  # from waiting for the first conversion
        for fan in (
            loop(sensor, {"gpio": 18, "period": 10}, interlock=lock, tripped={"link": "it", "gpio": 23}),
            {"output": {"safe": 100}, "interlock": {"pull": "down"}, "tripped": {"active_low": True}},
            {"output": {"safe": 0}, "tripped": {"active_low": False}, "sample_time": 0.5},
        ):
            plant.reload(fan=fan)
            plant.engine.run(5)
            assert plant.in_auto()
        plant.reload(fan=None)
        link = plant.engine.devices["it"].link
        assert len(link._pins) == len(link._samplers) == 1 and plant.engine.devices["it"].errors == errors
    assert requests(17) == ["PULL_DOWN"] and requests(18) == ["PULL_DOWN", "PULL_UP", "PULL_DOWN"]
    assert requests(22) == ["PULL_UP", "PULL_DOWN"] and len(requests(23)) == 3


def test_a_gpio_output_that_gets_another_safe_value_is_driven_on_until_its_next_scan(tmp_path, monkeypatch):
    stand_in(monkeypatch.setattr)
    monkeypatch.delitem(sys.modules, gpio := "loopwright.links.linux.gpio", raising=False)
    put(tmp_path, scratchpad(23125) | {"chip/22.log": 1})
    sensor = {"w1": PROBE, "max_age": 100}
    loops = {name: loop(sensor, {"gpio": line, "period": 10}) for name, line in (("oven", 17), ("fan", 18))}
    with started(tmp_path, {"type": "linux", "sysfs": ".", "chip": "chip"}, loops) as plant:
        assert gpio in sys.modules  # or a scan would wait for the disk
        wait_for(lambda: plant.in_auto() and levels(tmp_path / "chip", 18)[-1:] == [1])
        plant.reload(fan={"output": {"safe": 100}})
        assert events(tmp_path / "chip", 18)[-2:] == [["OUTPUT", "PULL_UP"], 1]


def test_a_topic_that_told_of_a_trip_gets_a_will_when_it_becomes_an_output(tmp_path, broker, device):
    def heater(name, safe):
        return loop({"topic": device.topic("sensor"), "max_age": 1000}, {"topic": device.topic(name), "safe": safe})

    spare = heater("spare", 2) | {"tripped": {"link": "it", "topic": device.topic("relay")}}
    with started(tmp_path, broker.link(timeout=20), {"oven": heater("oven", 1), "spare": spare}) as plant:
        wait_for(lambda: device.publish("sensor", 20) or plant.in_auto())
        plant.reload(spare=None)
        plant.reload(added=heater("relay", 5))
        wait_for(plant.in_auto)
        plant.engine.devices["it"].link._listener.fault = "lost"
    wait_for(lambda: device.heard["relay"][-1] == "5" and device.wills["relay"])


@pytest.mark.parametrize("apart", [False, True])
def test_the_wills_follow_the_outputs_and_none_is_fired_by_a_reload(tmp_path, broker, device, monkeypatch, apart):
    def heater(name, safe):
        return loop({"topic": device.topic("sensor"), "max_age": 1000}, {"topic": device.topic(name), "safe": safe})

    monkeypatch.setattr(link_process, "IDLE", 1000)
    fast = loop({"link": "sim"}, {"link": "sim"}, sample_time=0.04)
    more = {"links": {"sim": {"type": "sim", "plant": {"gain": 1, "lag": 1}}}}
    loops = {"oven": heater("oven", 1), "gone": heater("gone", 2), "changed": heater("changed", 3)}
    with started(tmp_path, broker.link(timeout=20), loops | ({"fast": fast} if apart else {}), **more) as plant:
        wait_for(lambda: device.publish("sensor", 20) or plant.in_auto())
        before = len(device.settled("oven"))
        plant.reload(gone=None, changed={"output": {"safe": 4}}, added=heater("added", 5))
        plant.engine.run(5)
        assert len(device.settled("oven")) == before + 5 and not any(device.wills.values())
        link = plant.engine.devices["it"].link
        if apart:
            link._kill()
        else:
            link._listener.fault = "lost"
    wait_for(lambda: sum(map(bool, device.wills.values())) == 3)
    device.settled("gone")
    wills = {name: [device.heard[name][at] for at in places] for name, places in device.wills.items() if places}
    assert wills == {"oven": ["1"], "changed": ["4"], "added": ["5"]}


def test_an_opc_ua_session_in_its_own_process_lasts_through_a_change_of_sample_time(tmp_path, server, monkeypatch):
    def heater(**more):
        return loop({"node": server.add("Float", 20)}, {"node": server.add("Float", 0)}, **more)

    monkeypatch.setattr(link_process, "IDLE", 1000)
    loops = {"oven": heater(), "fast": loop({"link": "sim"}, {"link": "sim"}, sample_time=0.04)}
    more = {"links": {"sim": {"type": "sim", "plant": {"gain": 1, "lag": 1}}}}
    with started(tmp_path, server.link(timeout=20), loops, **more) as plant:
        wait_for(plant.in_auto)
        plant.reload(added=heater(sample_time=0.5))
        wait_for(plant.in_auto)
        assert not plant.engine.devices["it"].errors


def test_the_process_of_a_link_that_is_closed_for_good_ends(tmp_path, broker, device, monkeypatch):
    monkeypatch.setattr(link_process, "IDLE", 1000)
    oven = loop({"topic": device.topic("sensor")}, {"topic": device.topic("oven")})
    loops = {"oven": oven, "fast": loop({"link": "sim"}, {"link": "sim"}, sample_time=0.04)}
    more = {"links": {"sim": {"type": "sim", "plant": {"gain": 1, "lag": 1}}}}
    with started(tmp_path, broker.link(timeout=20), loops, **more) as plant:
        plant.engine.run(1)
        process, _ = plant.engine.devices["it"].link._running
    wait_for(lambda: process.poll() == 0)
