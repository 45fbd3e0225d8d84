"""`loopwright reload`, while a PLC records every write."""

import os
import signal
import socket
import threading
import tomllib
from itertools import pairwise

import pytest
import tomlkit
from typer.testing import CliRunner

from loopwright import Gains
from loopwright.cli.app import app
from loopwright.config.edit import staged_parameters
from loopwright.control.parameters import Parameters
from loopwright.errors import InputError, JobError
from loopwright.service.differences import differences
from loopwright.service.instance import Instance
from loopwright.service.project import Project
from loopwright_sim import LinearPlant, Process
from loopwright_sim.plc import VirtualPLC
from support.bench import merged
from support.commands import wait_for, write_config

DT = 0.25


class Recorded(Process):
    """Its PV stays at 140."""

    def __init__(self):
        super().__init__(LinearPlant([3.0], [1e9, 1], output=40, pv=140), output=40)
        self.writes = []

    def write(self, u):
        self.writes.append(u)
        super().write(u)


def loop(plant, link="plc", **changes):
    """Its integral adds 0.25 % in each scan, so a missing or repeated one shows in what it writes."""
    floats = {"link": link, "type": "float32", "order": "CDAB"}
    table = {
        "sample_time": DT,
        "setpoint": 141,
        "gains": {"kp": 1, "ti": 1},
        "pv": floats | {"table": "input", "address": 10 * plant + 2, "limits": [5, 250]},
        "output": floats | {"address": 10 * plant, "limits": [0, 100], "safe": 3},
    }
    return merged(table, changes)


def edit(config, **changes):
    config.write_text(tomlkit.dumps(merged(tomllib.loads(config.read_text()), changes)))


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)))


def steps(plant):
    """In the time that its integral has counted, once it has started."""
    return [round(after - before, 3) for before, after in pairwise(plant.writes[3:])]


def go_on(*plants, scans=2):
    counts = [len(plant.writes) for plant in plants]
    wait_for(lambda: all(len(plant.writes) >= count + scans for plant, count in zip(plants, counts, strict=True)))


def tcp(port):
    return {"type": "modbus-tcp", "host": "127.0.0.1", "port": port, "timeout": 1}


def test_loops_are_added_changed_moved_and_removed_while_the_others_do_not_miss_a_scan(tmp_path):
    plants = same, changed, removed, added, moved, tripped = [Recorded() for _ in range(6)]
    with VirtualPLC(plants) as plc, VirtualPLC([far := Recorded()]) as other, VirtualPLC([Recorded()]) as third:
        lock = {"link": "plc", "table": "discrete", "address": 50, "trip_when": True}
        loops = {"oven": None, "same": loop(0), "changed": loop(1), "removed": loop(2), "moved": loop(4)}
        # The witness is on a line that no reload touches. It skips scans when a busy machine stalls the PLCs.
        loops |= {"tripped": loop(5, interlock=lock), "witness": loop(0, "third", sample_time=DT / 10)}
        config = write_config(tmp_path, plc.port, loops=loops, links={"third": tcp(third.port)})
        with Instance(Project.load(config)) as instance:
            instance.start()
            go_on(same, changed, scans=4)
            instance.change("same", "test", gains={"n": 5})
            instance.change("moved", "test", mode="manual")
            config.write_text(config.read_text() + "# a remark\n")
            assert "does not differ" in command("reload", config).stdout and not instance.file_differs()

            edit(config, loops={"removed": None, "added": loop(3, output={"safe": 300})})
            assert isinstance(
                refusal := command("reload", config).exception, InputError
            ) and "added.output.safe" in str(refusal)
            edit(config, loops={"added": loop(3)}, realtime={"spin": 0.001})
            assert "realtime can change only at a start" in str(command("reload", config).exception)
            assert (
                "differs from what is running" in " ".join(command("status", config).stdout.split())
                and 3 not in removed.writes
            )

            loops = {
                "changed": {"gains": {"kp": 2}},
                "moved": loop(0, "far"),
                "tripped": {"interlock": None, "output": {"safe": 5}},
            }
            edit(config, loops=loops, links={"far": tcp(other.port)}, realtime=None)
            said = command("reload", config).stdout
            go_on(same, changed, added, far)
            edit(config, links={"plc": {"timeout": 2}})
            assert "Connected anew: plc" in command("reload", config).stdout
            go_on(same, changed)

            status = instance.status()
            states = {loop["name"]: loop["state"] for loop in status["loops"] if loop["name"] != "witness"}
            assert states == {
                "same": "auto",
                "changed": "auto",
                "added": "auto",
                "moved": "manual",
                "tripped": "tripped",
            }
            assert not status["config_file"]["differs"] and [entry["loop"] for entry in status["alarms"]] == ["tripped"]
            scanned = [sample[1] for sample in list(instance.loop("witness").recent)]
            stalled = sum(after - before for before, after in pairwise(scanned) if after - before > 1.5 * DT / 10)
            assert min(steps(same)) == DT and sum(step - DT for step in steps(same)) <= 2 * stalled
            assert (
                min(steps(changed)) == DT and max(steps(changed)) <= 2 * DT + 4 * stalled and 2 * DT in steps(changed)
            )
            assert removed.writes.index(3) == len(removed.writes) - 1 and moved.writes.index(3) == len(moved.writes) - 1
            assert added.writes[0] == far.writes[0] == 40 and set(tripped.writes) == {3, 5}
            os.kill(instance.supervisor.pid, signal.SIGKILL)
            instance.supervisor.finished.wait()
        assert [plant.output for plant in (*plants, far)] == [3, 3, 3, 3, 3, 5, 3] and removed.writes.count(3) == 1
    assert "loops.changed.gains.kp: changed from 1 to 2" in said and "Loops that are not touched: 2" in said
    assert "removed is removed: its output (plc, holding register 20) goes to 3" in said
    project = Project.load(config)
    assert project.memory(pytest.fail).resumed().loops["tripped"].trip
    assert [each.parameters.gains.kp for each in project.history.earlier_gains("changed")] == [1]
    assert any("reloaded by" in event.text and "loops.added: added" in event.text for event in project.history.events())


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_run_that_ends_in_the_middle_of_a_reload_leaves_the_outputs_of_both_files_safe(tmp_path, monkeypatch, ending):
    monkeypatch.setattr("loopwright.engine.rescue.KEEP_TRYING", 0.1)
    plants = [Recorded() for _ in range(3)]
    with VirtualPLC(plants) as plc, socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        links, loops = (
            {"dead": tcp(unheard.getsockname()[1])},
            {"oven": None, "a": loop(0), "b": loop(1), "dead": loop(0, "dead")},
        )
        config, refusals = write_config(tmp_path, plc.port, links=links, loops=loops), []
        with Instance(Project.load(config)) as instance:
            instance.start()
            wait_for(lambda: plants[1].writes)
            edit(config, loops={"dead": None, "a": {"output": {"safe": 4}}, "b": loop(2)})
            reloading = threading.Thread(target=lambda: refusals.append(command("reload", config).exception))
            reloading.start()
            wait_for(lambda: plants[1].output == 3)  # it now waits for the dead device
            instance.supervisor.stop() if ending == "stop" else os.kill(instance.supervisor.pid, signal.SIGKILL)
            reloading.join()
    assert [plant.output for plant in plants] == [4, 3, 3] and list(instance.supervisor.ended.unsafe) == ["dead"]
    assert isinstance(refusals[0], JobError) and "stopping" in str(refusals[0])


def test_a_setpoint_that_new_limits_rule_out_is_told_of_and_a_renamed_loop_is_still_tripped_at_a_restart(tmp_path):
    with VirtualPLC([Recorded(), Recorded()]) as plc:
        hot = loop(1, pv={"limits": [5, 130]}, setpoint=100, sample_time=0.02)
        config = write_config(tmp_path, plc.port, loops={"hot": hot})
        with Instance(Project.load(config)) as instance:
            instance.start()
            instance.change("oven", "test", setpoint=50)
            (tripped,) = wait_for(lambda: instance.status()["alarms"])
            edit(config, loops={"oven": {"setpoint_limits": [60, 220]}, "hot": None, "kiln": loop(1)})
            (warning,) = instance.reload("test")["warnings"]
            assert "setpoint of 50 °C is outside the new limits, so it has been set to 200 °C" in warning
            assert instance.loop("oven").status.setpoint == 200
            assert [(each["loop"], each["time"]) for each in instance.status()["alarms"]] == [("kiln", tripped["time"])]
    memory = Project.load(config).memory(pytest.fail)
    assert memory.resumed().loops["kiln"].trip and not memory["hot"].trip


def test_a_trip_is_listed_and_saved_under_a_name_that_another_loop_had(tmp_path):
    with VirtualPLC([Recorded(), Recorded()]) as plc:
        hot = loop(1, pv={"limits": [5, 130]}, setpoint=100, sample_time=0.02)
        config = write_config(tmp_path, plc.port, loops={"oven": None, "one": hot, "two": loop(0)})
        with Instance(Project.load(config)) as instance:
            instance.start()
            wait_for(lambda: instance.status()["alarms"])
            edit(config, loops={"one": None, "two": loop(1), "three": loop(0)})
            instance.reload("test")
            assert [(each["loop"], each["latched"]) for each in instance.status()["alarms"]] == [("two", True)]
    memory = Project.load(config).memory(pytest.fail)
    assert [name for name in ("one", "two", "three") if memory[name].trip] == ["two"]


def test_gains_are_not_saved_over_an_edit_that_comes_while_they_are_being_set(tmp_path):
    config = write_config(tmp_path, 502)
    with (
        pytest.raises(JobError, match="just been edited"),
        staged_parameters(config, "oven", lambda _: Parameters(Gains(9))),
    ):
        edit(config, loops={"oven": {"setpoint": 33}})
    assert tomllib.loads(config.read_text())["loops"]["oven"]["setpoint"] == 33


def test_differences_quote_no_secret():
    old = {"links": {"url": {"password": "one", "port": 1, "options": {"pin": 1}}}}
    new = {
        "links": {"url": {"password": "two", "port": 2, "options": {"pin": 2}, "pause": 0}},
        "notify": {"webhook": "x"},
    }
    assert list(differences(old, new)) == [
        "links.url.password: changed",
        "links.url.port: changed from 1 to 2",
        "links.url.options: changed",
        "links.url.pause: added (0)",
        "notify: changed",
    ]


def test_gains_that_are_unstable_on_the_saved_model_are_warned_of_however_they_come(tmp_path):
    def warned(*words):
        return " ".join(command(words[0], config, *words[1:]).output.split())

    model = {"num": [3], "den": [100, 1], "delay": 8, "pv": 140, "output": 40}  # its Ku is 6.7
    with VirtualPLC([Recorded()]) as plc:
        config = write_config(tmp_path, plc.port, loops={"oven": None, "kiln": loop(0, model=model, gains={"ti": 900})})
        with Instance(Project.load(config)) as instance:
            instance.start()
            assert "saved model" not in warned("check") + warned("set", "kiln", "--kp", 6.3)
            assert "kiln: its gains are unstable on its saved model" in warned("set", "kiln", "--kp", 7)
            assert "lower kp or raise ti" in warned("check")
            edit(config, loops={"kiln": {"gains": {"kp": -1}}})
            assert "check the sign of kp" in warned("reload")
