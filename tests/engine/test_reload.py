"""A reload, in virtual time, as the devices see it."""

import math
import pickle
from dataclasses import replace

import pytest

from loopwright.config.schema import Config
from loopwright.engine.changes import Changes, shape, with_lines_of
from loopwright.engine.messages import ProgramOrder, StartTune, State
from loopwright.engine.program import Action
from loopwright.engine.spec import Cause, Mode
from loopwright.errors import JobError
from loopwright_bridge.link import NotYet
from support.bench import OUTPUT, PV, Bench, config, merged, oven, oven_process, point
from support.cascade import Cascade

OTHER, BEAT, COIL = ("holding", 4), ("holding", 90), ("coil", 0)
PULSES = {"output": point(0, "coil", period=12.0, min_on=2.0, type=None)}
MODEL = {"num": [3.0], "den": [100.0, 1.0], "delay": 8.0, "output": 40.0, "pv": 140.0}
FIRING = {"segments": [{"to": 200, "rate": "6/min"}, {"soak": 100}]}


def other(link="plc", **changes):
    return oven(
        pv=point(4, "input", link), output=point(4, link=link, safe=7), setpoint=50.0, gains={"ti": 4e3}, **changes
    )


def plant(loop=None, links=("plc",), **loops):
    data = config({"oven": loop or oven()} | loops, links) | {"programs": {"firing": FIRING}}
    data["links"]["plc"]["heartbeat"] = {"address": BEAT[1]}
    pulsed = "period" in data["loops"]["oven"]["output"]
    bench = Bench(data=data, process=oven_process(noise=0.1), drive=pulsed and (lambda values: 100 * values[COIL]))
    for device in bench.links.values():
        device.values.update({("input", 4): 45.0, OTHER: 30.0})
    return bench


def written(device, cell):
    return [(time, what[cell]) for time, kind, what in device.log if kind == "write" and cell in what]


def fire(bench):
    program = Config.model_validate(bench.data).programs["firing"].build("firing")
    bench.engine.command(ProgramOrder("oven", Action.START, program))


@pytest.mark.parametrize(
    "changes",
    [
        {"loops": {"other": None}},
        {"loops": {"other": {"gains": {"kp": 0.5}, "sample_time": 0.3}}},
        {"loops": {"other": {"output": {"address": 6}}}},
        {"loops": {"third": oven(pv=point(4, "input"), output=point(8), sample_time=60)}},
        {"loops": {"third": oven(pv=point(4, "input", "absent"), output=point(8))}},
        {"links": {"plc": {"timeout": 0.5}}},
    ],
)
def test_a_loop_that_has_not_changed_and_the_heartbeat_write_just_what_they_would_have(changes):
    benches = plain, reloaded = [plant(oven(setpoint=150.0), ["plc", "absent"], other=other()) for _ in range(2)]
    for bench in benches:
        bench.links["absent"] = type(bench.plc)(bench.clock)
        bench.links["absent"].state = "silent"
        bench.run(20)
    assert reloaded.reload(**changes) == {}
    for bench in benches:
        bench.run(30)
    assert written(reloaded.plc, OUTPUT) == written(plain.plc, OUTPUT)
    assert [time for time, _ in written(reloaded.plc, BEAT)] == [time for time, _ in written(plain.plc, BEAT)]


def test_what_the_control_process_is_sent_does_not_grow_with_the_loops_that_have_not_changed():
    def sent(count):
        loops = {f"loop{n}": oven(pv=point(2 * n, "input"), output=point(2 * n)) for n in range(count)}
        edit = {"loop0": {"gains": {"kp": 3}}, "loop1": None}
        old, new = (Config.model_validate(config(each)).spec for each in (loops, merged(loops, edit)))
        changes = Changes.between(old, new)
        applied = changes.applied(old, part := changes.part_of(new))
        assert shape(applied) == shape(new) and applied.loops["loop2"] is old.loops["loop2"]
        return len(pickle.dumps(part))

    assert sent(3) == sent(50)


@pytest.mark.parametrize("at", [1, 4, 25, 47, 60, 300])
@pytest.mark.parametrize(
    "features",
    [
        {"gains": {"td": 4.0, "b": 0.5}, "pv": {"filter": 3.0}},
        {"setpoint_ramp": 0.2, "output": {"rate_limit": 0.5}},
        {"model": MODEL},
        PULSES,
        {"sample_time": 5.0},
        {"program": True},
    ],
    ids=lambda features: next(iter(features)),
)
def test_a_changed_loop_goes_on_with_whatever_it_is_in_the_middle_of(features, at):
    benches = plain, reloaded = [plant(oven(setpoint=230.0, **features | {"program": None})) for _ in range(2)]
    for bench in benches:
        bench.run(1)
        if "program" in features:
            fire(bench)
        bench.run(at)
    reloaded.reload(loops={"oven": {"pv": {"unit": "K"}, "alarms": {"high": 240}}})
    assert reloaded.loop.spec.unit == "K"
    assert reloaded.run(400) == pytest.approx(plain.run(400), abs=1e-6)
    assert bool(plain.events("approach")) == ("model" in features)


@pytest.mark.parametrize(
    "changes",
    [
        {"gains": {"kp": 3.0, "ti": 80.0, "b": 0.2}},
        {"sample_time": 0.25},
        {"sample_time": 4.0},
        {"output": {"limits": [0, 90], "safe": 5, "write": "on-change"}},
        {"feedforward": point(4, "input", gain=1.0)},
        {"deadband": 3.0},
        {"pv": {"filter": 10.0}},
        {"pv": {"offset": 30.0}, "setpoint": 175.0},
    ],
    ids=str,
)
def test_a_change_in_the_middle_of_a_step_causes_no_bump(changes):
    bench = plant(oven(setpoint=145.0))
    bench.run(12)
    before = bench.output
    bench.reload(loops={"oven": changes})
    bench.run(4)
    assert bench.plc.writes(since=12)[0] == pytest.approx(before, abs=1) and before > 45
    bench.run(900)
    assert bench.loop.inputs.pv.last == pytest.approx(bench.loop.setpoint, abs=3.5) and not bench.events("alarm")


@pytest.mark.parametrize("at", [25, 65])
@pytest.mark.parametrize("changes", [{"output": {"limits": [0, 95]}}, {"deadband": 0.5}], ids=str)
def test_an_approach_still_cuts_back_in_time_when_its_pid_has_to_start_anew(changes, at):
    bench = plant(oven(setpoint=230.0, model=MODEL))
    bench.run(at)
    bench.reload(loops={"oven": changes})
    assert max(bench.run(400)) == pytest.approx(230, abs=1)
    assert bench.plc.writes(since=at)[0] == max(bench.plc.writes(since=at)) == bench.loop.spec.output_limits[1]


def test_what_an_operator_has_chosen_stays_unless_the_file_has_a_new_setpoint_or_rules_it_out():
    bench = plant()
    bench.run(2)
    bench.change(setpoint=230, mode=Mode.MANUAL, output=70)
    for changes, setpoint, output in (
        ({"gains": {"kp": 1.0}}, 230, 70),
        ({"pv": {"limits": [5, 220]}}, 140, 70),
        ({"setpoint": 150.0, "output": {"limits": [0, 60]}}, 150, 60),
    ):
        bench.run(1)
        bench.reload(loops={"oven": changes})
        bench.run(1)
        assert (bench.loop.state, bench.loop.setpoint, bench.output) == (State.MANUAL, setpoint, output)


def test_a_removed_loop_goes_safe_and_is_written_no_more():
    bench = plant(other=other())
    bench.run(5)
    bench.reload(loops={"other": None})
    bench.run(5)
    assert bench.plc.writes(OTHER, since=5) == [7] and "other" not in bench.engine.loops


@pytest.mark.parametrize("output", [{"address": 6}, {"link": "io"}, {"scale": 2.0}], ids=str)
def test_an_output_that_moves_is_left_safe_and_starts_from_what_its_new_place_holds(output):
    bench = plant(
        links=["plc", "io"], other=other(), third=oven(pv=point(4, "input", "io"), output=point(9, link="io"))
    )
    bench.run(5)
    bench.change("other", setpoint=45)
    bench.reload(loops={"other": {"output": output}})
    assert bench.plc.writes(OTHER, since=5) == [7]
    device, cell = bench.links[output.get("link", "plc")], ("holding", output.get("address", 4))
    found = device.values[cell]
    bench.run(3)
    assert set(device.writes(cell, since=5)) == {found} and bench.engine.loops["other"].state is State.AUTO


def test_a_link_to_another_host_leaves_the_old_device_safe_and_closed():
    bench = plant()
    bench.run(5)
    old, closed = bench.plc, []
    old.close = lambda: closed.append(old.values[OUTPUT])
    bench.links["plc"] = new = type(old)(bench.clock)
    new.values.update({PV: 140.0, OUTPUT: 22.0})
    bench.reload(links={"plc": {"host": "127.0.0.2"}})
    bench.run(2)
    assert closed == old.writes(since=5) == [0] and new.writes() == [22, 22]


def test_a_safe_value_that_is_refused_is_told_and_does_not_stop_the_heartbeat_for_good():
    bench = plant(other=other())
    bench.plc.refused.add(OTHER)
    bench.run(10)
    assert not bench.plc.writes(BEAT)
    assert bench.reload(loops={"other": None}) == {"other": "link plc: illegal address"}
    bench.run(2)
    assert bench.plc.writes(BEAT) and len(bench.plc.writes(OTHER, since=10)) == 1


@pytest.mark.parametrize(
    "changes", [{"pv": {"limits": [5, 400]}}, {"output": {"safe": 9}}, {"output": {"address": 6}}], ids=str
)
def test_a_trip_stays_latched(changes):
    bench = plant()
    bench.plc.values[PV] = 300.0
    bench.run(5)
    trip = bench.loop.trip
    bench.reload(loops={"oven": changes})
    bench.plc.values[PV] = 130.0
    bench.run(10)
    cell = "holding", bench.loop.spec.output.point.address
    assert bench.loop.trip == trip and bench.plc.writes(cell, since=5)[-1] == bench.loop.spec.safe
    bench.change(acknowledge=True)
    bench.run(30)
    assert bench.plc.values[cell] > 15


@pytest.mark.parametrize("outer", [False, True])
def test_a_trip_stays_with_its_output_when_the_loop_is_renamed(outer):
    bench = Cascade() if outer else plant()
    bench.plc.values[PV] = 300.0
    bench.run(30)
    trip, safe = bench.loop.trip, bench.output
    bench.reload(loops={"oven": None, "kiln": bench.data["loops"]["oven"]})
    bench.plc.values[PV] = 100.0
    bench.run(30)
    assert bench.engine.loops["kiln"].trip == trip and bench.output == pytest.approx(safe, abs=0.01)


@pytest.mark.parametrize(
    ("names", "link"), [(["other", "oven"], "plc"), (["other", "third"], "plc"), (["kiln", "other"], "renamed")]
)
def test_a_trip_stays_with_its_output_when_names_are_swapped_or_the_link_is_renamed_too(names, link):
    bench = plant(other=other())
    bench.plc.values[PV] = 300.0
    bench.run(5)
    trip, bench.links[link], bench.plc.values[PV] = bench.loop.trip, bench.plc, 100.0
    loops = dict(zip(names, (oven(pv={"link": link}, output={"link": link}), other(link)), strict=True))
    bench.reload(links={"plc": None, link: bench.data["links"]["plc"]}, loops={"oven": None, "other": None} | loops)
    bench.run(30)
    assert bench.engine.loops[names[0]].trip == trip and bench.output == 0
    assert bool(bench.engine.loops[names[1]].trip) == (names[1] == "oven")


@pytest.mark.parametrize("names", [["c", "d"], ["a", "b"]])
@pytest.mark.parametrize("hot", [0, 1])
def test_a_tripped_override_still_limits_the_output_when_it_is_one_of_several(names, hot):
    output = {"loop": "oven", "select": "lower", "limits": [0, 100], "safe": 0}
    limiters = [oven(pv=point(at, "input"), setpoint=240.0) | {"output": output} for at in (4, 6)]
    bench = plant(a=limiters[0], b=limiters[1])
    bench.plc.values.update({("input", 6): 45.0, ("input", 4 + 2 * hot): 300.0})
    bench.run(10)
    bench.plc.values["input", 4 + 2 * hot] = 45.0
    loops = {"a": None, "b": None} | dict(zip(names, limiters, strict=True))
    bench.reload(loops=loops, links={"plc": {"host": "127.0.0.2"}})
    bench.run(30)
    assert bench.engine.loops[names[hot]].trip and bench.output == 0
    assert "c" in names or not bench.engine.loops[names[1 - hot]].trip


def test_a_loop_in_auto_cannot_lose_its_gains_since_nothing_would_bring_its_output_down():
    bench = plant(oven(setpoint=230.0))
    bench.run(30)
    with pytest.raises(JobError, match="oven is in auto, and would have no gains"):
        bench.reload(loops={"oven": {"gains": None}})
    bench.change(mode=Mode.MANUAL, output=10)
    bench.reload(loops={"oven": {"gains": None}})
    bench.run(2)
    assert bench.output == 10


@pytest.mark.parametrize("mode", list(Mode))
@pytest.mark.parametrize("cooling", [False, True])
@pytest.mark.parametrize(
    "changes",
    [{"output": {"limits": [0, 80]}}, {"second_output": {"limits": [0, 80]}}, {"second_output": {"gap": 20}}],
    ids=str,
)
def test_heater_and_cooler_stay_where_they_are_when_their_shares_of_the_demand_change(changes, cooling, mode):
    bench = plant(oven(second_output=point(2, limits=[0, 100], safe=0)))
    levels = {OUTPUT: 40.0 * (not cooling), ("holding", 2): 40.0 * cooling}
    bench.plc.values.update(levels | {PV: 140.0})
    bench.run(3)
    bench.change(mode=mode)
    bench.reload(loops={"oven": changes})
    bench.run(3)
    for cell, level in levels.items():
        assert bench.plc.writes(cell) == pytest.approx([level] * 6)


@pytest.mark.parametrize("silence", [50, 100])
def test_a_sensor_that_reports_in_its_own_time_is_waited_for_after_its_link_was_opened_again(silence):
    def slow(spec):
        loop = spec.loops["oven"]
        pv = replace(loop.pv, point=replace(loop.pv.point, max_age=60.0))
        return replace(spec, loops={"oven": replace(loop, pv=pv)})

    bench = Bench(adjust=slow)
    bench.run(5)
    bench.plc.values[PV] = NotYet("nothing has been published")
    for timeout in (0.3, 0.4):
        new = slow(Config.model_validate(merged(bench.data, {"links": {"plc": {"timeout": timeout}}})).spec)
        bench.engine.reload(new, Changes.between(bench.engine.spec, new), bench.links)
        bench.run(silence / 2)
    assert bench.output == (40 if silence < 60 else 0)


def test_a_link_that_is_removed_while_it_is_being_opened_is_closed_when_that_ends():
    bench, jobs, closed = plant(links=["plc", "io"], other=other("io")), [], []
    bench.engine.scanner_of("other").line._start_job = lambda _, job: jobs.append(job)
    bench.run(1)
    bench.reload(loops={"other": None}, links={"io": None})
    bench.links["io"].close = lambda: closed.append(len(bench.links["io"].log))
    jobs.pop()()
    assert closed[-1] == len(bench.links["io"].log) == 1


def test_reloads_give_a_fault_no_more_time_and_keep_an_alarm_that_lasts():
    bench = plant(oven(alarms={"high": 100, "low": 90}))
    bench.run(5)
    bench.plc.values[PV] = math.nan
    for number in range(5):
        bench.reload(loops={"oven": {"gains": {"kp": 2.0 + number}}})
        bench.run(1)
    assert bench.loop.trip.cause is Cause.BAD_READING and len(bench.events("alarm")) == 1
    assert list(bench.loop.alarms.active) == [Cause.HIGH]
    bench.reload(loops={"oven": {"alarms": None}})
    assert not bench.engine.events[-1].status.alarms


def test_a_cascade_is_changed_opened_and_closed_without_a_bump():
    bench = Cascade()
    bench.run(20)
    outer = bench.data["loops"]["oven"]
    for loops in ({"flow": {"gains": {"kp": 0.5}}}, {"oven": {"gains": {"kp": 1.0}}}, {"oven": None}, {"oven": outer}):
        bench.reload(loops=loops)
        bench.run(10)
        assert {loop.state for loop in bench.engine.loops.values()} == {State.AUTO}
    assert bench.plc.writes() == pytest.approx([40] * 120)


def test_a_tripped_outer_loop_keeps_its_inner_one_at_the_safe_setpoint():
    bench = Cascade()
    bench.plc.values[PV] = 300.0
    bench.run(30)
    bench.reload(loops={"flow": {"gains": {"kp": 0.5}}})
    bench.plc.values[PV] = 100.0
    bench.run(30)
    assert bench.loop.trip and bench.plc.writes(since=30) == pytest.approx([10] * 60, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"gains": {"kp": 1.0}}, "relay test"),
        (None, "relay test"),
        ({"gains": None}, "programme firing: it would have no gains"),
        ({"setpoint_limits": [20, 180]}, "programme firing: segment 1 goes to 200"),
    ],
)
def test_what_would_disturb_a_tune_or_a_programme_is_refused_whole(changes, words):
    bench = plant(other=other(), third=oven(pv=point(4, "input"), output=point(8)))
    bench.run(2)
    bench.engine.command(StartTune("oven", 10.0)) if words == "relay test" else fire(bench)
    loops = dict(bench.engine.loops)
    with pytest.raises(JobError, match=words):
        bench.reload(loops={"oven": changes, "other": None})
    bench.run(2)
    assert bench.engine.loops == loops and 7 not in bench.plc.writes(OTHER)
    bench.reload(loops={"other": None})
    assert bench.loop.test or bench.loop.program


def test_only_what_depends_on_a_change_is_renewed():
    def board(channel, **more):
        return oven(**more) | {
            "pv": {"link": "board", "channel": "A0"},
            "output": {"link": "board", "channel": channel, "limits": [0, 255], "safe": 0},
        }

    data = config({"oven": oven(), "other": other("twin"), "uno": board("D5")}, ["plc", "twin"])
    data["links"] |= {"twin": data["links"]["plc"] | {"device_id": 2}, "board": {"type": "serial", "port": "/dev/null"}}

    def renewed(**changes):
        found = Changes.between(*(Config.model_validate(each).spec for each in (data, merged(data, changes))))
        return set(found.links), set(found.carried), set(found.anew)

    assert renewed(loops={"oven": {"description": "new"}}) == (set(), set(), set())
    assert renewed(loops={"uno": {"gains": {"kp": 9.0}}}) == (set(), {"uno"}, set())
    assert renewed(loops={"due": board("D6")}) == (set(), set(), {"due"})
    assert renewed(links={"twin": {"device_id": 3}}) == ({"plc", "twin"}, {"oven"}, {"other"})


@pytest.mark.parametrize(
    ("link", "key", "changes"),
    [
        ({"type": "opcua", "url": "opc.tcp://127.0.0.1", "security": "none"}, "node", {"limits": [0, 80]}),
        ({"type": "mqtt", "host": "127.0.0.1"}, "topic", {"limits": [0, 80]}),
        ({"type": "mqtt", "host": "127.0.0.1"}, "topic", {"state_topic": "state", "state_changes_only": True}),
    ],
    ids=str,
)
def test_an_output_has_not_moved_if_only_its_limits_or_its_confirmation_have_changed(link, key, changes):
    points = {"pv": {"link": "plc", key: "s=PV"}, "output": {"link": "plc", key: "s=U", "limits": [0, 100], "safe": 0}}
    data = {"links": {"plc": link}, "loops": {"oven": oven() | points}}
    edited = merged(data, {"loops": {"oven": {"output": changes}}})
    found = Changes.between(*(Config.model_validate(each).spec for each in (data, edited)))
    assert found.carried == {"oven"} and not found.links


def test_an_adapter_that_has_come_back_under_another_name_is_no_change(tmp_path):
    def spec(**devices):
        for port, device in devices.items():
            (tmp_path / port).unlink(missing_ok=True)
            (tmp_path / port).symlink_to(tmp_path / device)
        links = {port: {"type": "modbus-rtu", "port": str(tmp_path / port)} for port in devices}
        return Config.model_validate({"links": links, "loops": {port: other(port) for port in devices}}).spec

    old = spec(first="ttyUSB0")
    new = with_lines_of(old, spec(first="ttyUSB1", second="ttyUSB0"))
    changes = Changes.between(old, new)
    assert changes.links == changes.loops == {"second"} and len(new.connections()) == 2


def test_flags_tell_the_device_of_a_trip_and_an_alarm_when_they_change_and_through_a_reload():
    flags = {"tripped": point(1, "coil", "io"), "in_alarm": point(20, type="int16"), "alarms": {"high": 200}}
    bench = plant(oven(**flags), ["plc", "io"])
    for pv in (140.0, 220.0, 300.0, None, 140.0):
        bench.plc.values.update({PV: pv}) if pv else bench.reload(loops={"oven": {"gains": {"kp": 1.0}}})
        bench.run(5)
    bench.change(acknowledge=True)
    bench.run(2)
    assert bench.links["io"].writes(("coil", 1)) == bench.plc.writes(("holding", 20)) == [0, 1, 1, 0]
    bench.plc.refused.add(("holding", 20))
    bench.run(100)
    assert [event.text for event in bench.events("warning")] == [
        "in_alarm cannot be written (link plc: illegal address)"
    ]
    assert bench.loop.state is State.AUTO
    with pytest.raises(ValueError, match=r"loops\.oven\.output already writes there"):
        Config.model_validate(config({"oven": oven(tripped=point(0))}))
