"""The list of trips and alarms."""

import json

import pytest
from typer.testing import CliRunner

from loopwright.cli.app import app
from loopwright.engine.messages import Event, LoopStatus, State
from loopwright.engine.spec import Alarm, Cause, Mode, Trip
from loopwright.errors import JobError
from loopwright.service.alarm_list import AlarmList, brief
from loopwright.service.instance import Instance
from loopwright.service.project import Project
from support.commands import wait_for, write_config

VALVE, HOT = Alarm(Cause.POSITION, "stuck"), Trip(Cause.PV_LIMIT, "hot")


class Followed(AlarmList):
    status = LoopStatus(State.AUTO, Mode.AUTO, 0, None, None, 0)

    def event(self, time, kind, trip=None, alarms=()):
        before, self.status = self.status, LoopStatus(State.AUTO, Mode.AUTO, 0, None, trip, 0, alarms)
        self.follow(before, Event(time, "oven", kind, "", self.status))

    def shown(self, *keys):
        return [tuple(getattr(entry, key) for key in keys) for entry in self.entries()]


@pytest.mark.parametrize("seen_first", [False, True])
def test_an_alarm_is_listed_until_it_has_both_cleared_and_been_seen(seen_first):
    listed = Followed()
    listed.event(10, "alarm", alarms=(VALVE,))
    steps = [lambda: listed.event(20, "cleared"), lambda: listed.mark_seen(None, None)]
    steps.pop(seen_first)()
    expected = (10, True, None, True) if seen_first else (10, False, 20, False)
    assert listed.shown("time", "active", "cleared_at", "seen") == [expected]
    steps.pop()()
    assert listed.entries() == []


def test_an_alarm_that_comes_again_is_one_entry_and_is_not_seen_by_its_earlier_id():
    listed = Followed()
    for time in range(100):
        earlier = [entry.id for entry in listed.entries()]
        listed.event(time, "cleared")
        listed.event(time, "alarm", alarms=(VALVE,))
    assert listed.mark_seen(earlier, None) == listed.mark_seen(None, "kiln") == []
    assert listed.shown("time", "count", "seen") == [(99, 100, False)]


@pytest.mark.parametrize(("ending", "left"), [("change", []), ("resume", [(False, False, 20)])])
def test_a_trip_that_ended_by_itself_stays_listed_and_one_that_was_reset_does_not(ending, left):
    listed = Followed()
    listed.event(10, "trip", HOT)
    listed.review_trips(set(), 20)
    listed.review_trips(set(), 25)
    assert listed.shown("latched", "active", "cleared_at") == [(True, False, 20)]
    listed.event(30, ending)
    assert listed.shown("latched", "active", "cleared_at") == left


@pytest.mark.parametrize(
    ("text", "short"),
    [
        ("no PV (link a: no answer within 1 s (sent 00 01 0A FF)). Go", "no PV (link a: no answer within 1 s). Go"),
        ("no answer (sent 01 04 ... (90 bytes), expected 7 bytes that begin 01 04, received 01)", "no answer"),
        ("refused: illegal address (exception 2, reply 83 02)", "refused: illegal address (exception 2)"),
        ("(plc sent 48 54 54 50, which is not a frame)", "(plc sent ..., which is not a frame)"),
        ("holds 3 (40 40 00 00) at holding address 10", "holds 3 at holding address 10"),
        ("did not answer \"T1\" (it sent b'\\xff')", 'did not answer "T1"'),
        ("cut short (sent 00 01 0", "cut short"),
        (
            "expected 5 bytes that begin 03 02, got device 1 and 04 02",
            "expected 5 bytes that begin ..., got device 1 and ...",
        ),
        ("the scale says 02 4E 0D 0A", "the scale says ..."),
        ("the clock says 2026-12-25 03:12:07", "the clock says 2026-12-25 03:12:07"),
        ("the PV reached 1.25 EC (24 DC supply)", "the PV reached 1.25 EC (24 DC supply)"),
        ("the PV reached 25 °C (of 10 to 20)", "the PV reached 25 °C (of 10 to 20)"),
    ],
)
def test_bytes_are_kept_out_of_the_text(text, short):
    assert brief(text) == (short, None if text == short else text)


def test_trips_keep_their_time_across_a_restart_and_those_that_have_cleared_are_reset_at_once(tmp_path, plc, slow):
    def loop(lock, output):
        pv = {"link": "plc", "table": "input", "address": 2, "type": "float32", "order": "CDAB"}
        interlock = {"link": "plc", "table": "discrete", "address": 0, "trip_when": lock}
        return {"sample_time": 0.02, "gains": {"kp": 1}, "pv": pv, "interlock": interlock, "output": output}

    def command(*words):
        return CliRunner().invoke(app, [words[0], str(config), *words[1:]])

    # The oven is in manual, so it can be reset only after its outer loop. `never` is tripped by a healthy interlock.
    outer, never = (
        loop(lock, {"loop": inner, "limits": [9, 99], "safe": 9}) for lock, inner in ((False, "oven"), (True, "x"))
    )
    never["output"] = {"link": "plc", "address": 500, "limits": [0, 9], "safe": "hold"}
    config = write_config(
        tmp_path, plc.port, {"setpoint": None, "restart": "manual"}, loops={"top": outer, "never": never}
    )
    with Instance(Project.load(config)) as instance:
        instance.start()
        wait_for(lambda: instance.loop_status("never")["trip"])
        plc.interlocks[0] = False
        wait_for(lambda: slow.output == 3 and instance.loop_status("oven")["trip"])
        assert instance.mark_seen("test", loop="top") == 1
        before = {entry["loop"]: (entry["time"], entry["seen"]) for entry in instance.status()["alarms"]}
    plc.interlocks[0] = True
    with Instance(Project.load(config)) as instance:
        instance.start()
        wait_for(
            lambda: (
                not instance.loop_status("top")["trip"]["active"] and instance.loop_status("never")["trip"]["active"]
            )
        )
        assert {entry["loop"]: (entry["time"], entry["seen"]) for entry in instance.status()["alarms"]} == before
        assert (
            "the interlock was off [cleared at" in command("alarms").stdout
            and "differs" not in command("status").stdout
        )
        assert json.loads(command("alarms", "--seen", "--json").stdout)["seen"] == 2
        assert instance.loop_status("oven")["state"] == "tripped" and slow.output == 3

        done = command("alarms", "--reset")
        assert "may move again: oven, top" in done.stdout and isinstance(done.exception, JobError)
        assert str(done.exception) == "never: the trip stays, because the interlock was on (in the latest scan)"
        assert [entry["loop"] for entry in instance.status()["alarms"]] == ["never"]
