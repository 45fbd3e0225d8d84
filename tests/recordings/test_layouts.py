"""Rows of tags, a time column for each tag and lines of fields all give the recording that a plain table gives."""

from datetime import timedelta
from itertools import zip_longest

import numpy as np
import pytest
from hypothesis import given, settings

from loopwright.errors import InputError
from loopwright.recordings.options import TimeUnit
from support.recordings import EVE, OUTPUT, PV, TIME, assert_same, commas, damaged, lines, write_and_read


def body(row):
    return lines(row, "")


def changes(row):
    """The rows in which the output is new."""
    return [body(row)[0], body(row)[5]]


def side_by_side(header, left, right, separator=",", blank=","):
    return [header, *(f"{a}{separator}{b}" for a, b in zip_longest(left, right, fillvalue=blank))]


HOME_ASSISTANT = [
    "entity_id,state,last_changed",
    *body("climate.attic,heat,{d:%FT%T}.000Z"),
    *changes("number.heater_power,{u},{d:%FT%T}.000Z"),
    *body("select.mode,eco,{d:%FT%T}.000Z"),
    *body("sensor.tank_temperature,{y},{d:%FT%T}.000Z"),
]
KLIPPER = lines(
    "Stats {t}: gcodein=0  mcu: mcu_awake=0.01 heater_bed: target=60 temp=59.2 pwm=0.2 print_time={i} "
    "extruder: target=210 temp={y} pwm={u}\nReceived 1.5: ping",
    "Starting Klippy...\n[extruder]\nmax_temp = 250\npwm = 1",
)
LAYOUTS = {
    "Home Assistant": HOME_ASSISTANT,
    "WinCC archive": commas(
        lines(
            '"Oven_PV";"{d}";{y};1;4568{i}\n"Oven_OP";"{d}";{u};1;4568{i}',
            '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        )
    ),
    "tags with units and quality": lines(
        "{d},TIC1.PV,{y},degC,Good\n{d},TIC1.SP,9,degC,Good\n{d},TIC1.OUT,{u},%,Good",
        "Timestamp,Tag,Value,Unit,Quality",
    ),
    "tags, newest first": ["Tag,Time,Value", *body("OP,{d},{u}")[::-1], *body("PV,{d},{y}")[::-1]],
    "tags with date and clock apart": lines("{d:%F},{d:%X},pv,{y}\n{d:%F},{d:%X},op,{u}", "Date,Time,Name,Value"),
    "tags without a header": body("{t},oven/pv,{y}\n{t},oven/op,{u}"),
    "tags in two columns": lines(
        "{d},{d},{y},temp,oven\n{d},{d},{u},duty,relay", "_start,_time,_value,_field,_measurement"
    ),
    "tags of a device": lines(
        "[PLC]TIC.PV,{y},17000000{t:02.0f}\n[PLC]TIC.CV,{u},17000000{t:02.0f}", "tagpath,floatvalue,t_stamp"
    ),
    "tags of OPC UA": lines("{d},ns=2;s=Oven.PV,{y}\n{d},ns=2;s=Oven.OP,{u}", "time,node,value"),
    "tags with clocks over midnight": ["tag,time,value", *body("pv,{d:%X},{y}"), *changes("op,{d:%X},{u}")],
    "Home Assistant with a thermostat's further columns": [
        "entity_id,state,last_changed,current_temperature,hvac_action",
        *body("climate.attic,heat,{d:%FT%T}.000Z,20,idle") * 2,
        *changes("number.heater_power,{u},{d:%FT%T}.000Z"),
        *body("sensor.tank_pv,{y},{d:%FT%T}.000Z"),
    ],
    "tags with a row's number": lines("{i},{d},temp,{y}\n{i},{d},heater,{u}", "id,ts,sensor,data"),
    "tags with a column for each type": lines("pv,,{y},{d}\nop,{u},,{d}", "tagpath,intvalue,floatvalue,t_stamp"),
    "tags with a quality and no header": body("TIC1.PV,{d},192,{y}\nTIC1.OP,{d},192,{u}"),
    "tags in JSON lines": body(
        '{{"t": {t}, "tag": "oven.pv", "value": {y}}}\n{{"t": {t}, "tag": "oven.op", "value": {u}}}'
    ),
    "tags in fields": body("{d} sensor=temp value={y}\n{d} sensor=heater value={u}"),
    "a time for each tag, whose names end in ValueY": side_by_side(
        "Temp Time,Temp ValueY,Heater Time,Heater ValueY", body("{d},{y}"), changes("{d},{u}")
    ),
    "a time for each tag, under its name": side_by_side("TIC1.PV,,TIC1.OP,", body("{d},{y}"), changes("{d},{u}")),
    "a time for each tag, and two rows of headings": [
        "Temp,,Heater,",
        *side_by_side("Timestamp,Value,Timestamp,Value", body("{d},{y}"), changes("{d},{u}")),
    ],
    "an X for each tag": side_by_side("X_Value,Temp,X_Value,Heater", body("{t},{y}"), changes("{t},{u}")),
    "a time for each tag": side_by_side(
        "PV Time;PV ValueY;OP Time;OP ValueY", commas(body("{d};{y}")), commas(changes("{d};{u}")), ";", ";"
    ),
    "seconds for each tag, the short one first": side_by_side("t,op,t,pv", changes("{t},{u}"), body("{t},{y}")),
    "a time for each tag, in rows cut short": [
        row.rstrip(",") for row in side_by_side("time,pv,time,op", body("{d},{y}"), changes("{d},{u}"))
    ],
    "a time after each tag": side_by_side("op,op time,pv,pv time", changes("{u},{d}"), body("{y},{d}")),
    "a date and a clock for each tag": side_by_side(
        "Date,Time,PV,Date,Time,OP", body("{d:%F},{d:%X},{y}"), changes("{d:%F},{d:%X},{u}"), blank=",,"
    ),
    "the output in lines of its own": [*changes("pwm: {t} {u}"), *body("{t} {y}")],
    "Arduino's plotter": body("Time:{t:g},Heater:{u},Temp:{y}"),
    "a serial monitor": lines("{d:%X}.120 -> Temp: {y} C  Heater: {u} %", "23:59:28.000 -> Ready. Kp=2"),
    "units and names that touch the numbers": body("{d} T={y}PWM={u}pct"),
    "milliseconds in front": body("[{t:.0f}000 ms] temp={y} pwm={u}"),
    "a stamp in a line of its own": body("{d}\ntemp={y}\npwm={u}\n"),
    "fields after a long start-up": [*(f"option{i} = 1" for i in range(3100)), *body("Stats {t}: temp={y} pwm={u}")],
    "numpy's numbers": body("{d} INFO State(temp=np.float64({y}), duty={u})"),
    "a day and a month in front": body("{d:%d %b %X} - [info] temp={y} duty={u}"),
    "a table's rows in PlatformIO": lines("{d:%X}.120 > {u},{y}", "23:59:29.000 > op,pv"),
    "a table's rows after a stamp in brackets": lines("[{d}] {u},{y}", "[2025-01-31 23:59:29] op,pv"),
    "a table's rows after a stamp and a tab": lines("{d}\t{u},{y}", "2025-01-31 23:59:29\top,pv"),
    "a garbled line": ["Tim@x Temp:7", *body("Time:{t:g},Heater:{u},Temp:{y}"), "TeTemp:8"],
    "a field a line": body("time = {t} s\ntemp = {y}\npwm = {u}\n-----"),
    "logging": lines("{d},120 INFO oven: temp={y} duty={u}\n{d},300 DEBUG wifi: signal -67", "Started"),
    "logging with commas throughout": body("{d},120,INFO,temp={y},pwm={u}"),
    "logging with semicolons throughout": body("{d:%X};120;temp:{y};pwm:{u}"),
    "logging of a table's rows": lines("{d},120 {u},{y}"),
    "logging of a table's rows, with a level": lines("{d},120 - oven - INFO - {u}, {y}"),
    "a table with an offset after the milliseconds": lines("{d}.120 -0500,{u},{y}"),
    "logging with a line for each signal": body("[{t:10.3f}] output={u}\n[{t:10.3f}] set temp=9 pv={y}"),
    "syslog": body("{d:%b %d %X} pi python3[412]: temp={y}°C power={u}%"),
    "logging in colour": body("\x1b[32m{d:%FT%T}+01:00\x1b[0m temp={y}, pwm={u}"),
    "fields with decimal commas": commas(body("Zeit={t}; Ventil={u}; Druck={y}")),
    "JSON lines": body('{{"ts": "{d:%FT%T}Z", "temp": {y}, "pwm": {u}, "ok": true}}'),
    "a count in front of the time": body("#{i} millis={t:.0f}000 Temp (°C): {y} PWM: {u}"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_is_read_without_options_or_warnings(read, name):
    recording = read(LAYOUTS[name])
    assert_same(recording)
    assert recording.warnings == ()


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (HOME_ASSISTANT, {"op": "heater_power", "pv": "sensor.tank_temperature"}),
        (HOME_ASSISTANT, {"step": 24.5, "step_at": 10.0, "output_before": 20.5}),
        (
            [
                "entity_id,state,time,current_temperature",
                *body("climate.a,heat,{d},{y}"),
                *changes("number.b,{u},{d},"),
            ],
            {"op": "b", "pv": "current_temperature"},
        ),
        (lines("{t},A,{y}\n{t},B,{u}", "time,sensor,measurement"), {"pv": "A", "op": "B"}),
        (KLIPPER, {"pv": "extruder.temp"}),
        (LAYOUTS["a time for each tag"], {"time": "1", "op": "4"}),
        (LAYOUTS["the output in lines of its own"], {"time": "1", "pv": "2", "op": "pwm"}),
        (LAYOUTS["tags without a header"], {"interval": 2.0}),
        (lines("{t},7,{y}\n{t},9,{u}", "time,tagid,value"), {"pv": "tagid 7", "op": "tagid 9"}),
        (
            lines("7;{d};{y};128\n9;{d};{u};128", "ValueID;Timestamp;RealValue;Flags"),
            {"pv": "ValueID 7", "op": "ValueID 9"},
        ),
        (side_by_side("A Time,A ValueY,B Time,B ValueY", body("{d},{y}"), changes("{d},{u}")), {"pv": "A", "op": "B"}),
        (
            [f"{a},{b}" for a, b in zip_longest(body("{t},{y}"), changes("{t},{u}"), fillvalue=",")],
            {"pv": "2", "op": "4"},
        ),
        (
            side_by_side("Tag,Time,Value,Tag,Time,Value", body("a,{d},{y}"), changes("b,{d},{u}"), blank=",,"),
            {"pv": "3", "op": "6"},
        ),
        (body("{d} upper tank temp: {y}\n{d} lower tank temp: 7\n{d} pwm: {u}"), {"pv": "upper tank temp"}),
        (body("{d} pi oven temp={y} duty={u}"), {"pv": "oven.temp"}),
        (lines("{t},7,{u},{y}", "time,CO (ppm),valve,temp"), {"pv": "temp"}),
        (body("{d} Recv: T:{y} /200.0 B:60.0 /60.0 @:{u} B@:0"), {"op": "@"}),
        (body("Temp:{y}\nHeater:{u}"), {"interval": 2.0}),
        (body("Temp: {y} Heater: {u}"), {"interval": 2.0, "pv": "2", "op": "4"}),
        (body("time={t}\nzone 1: temp=7 pwm=1\nzone 2: temp={y} pwm={u}"), {"pv": "zone 2 temp"}),
        (body("{d} zone 1 temp=7 pwm=1\n{d} zone 2 temp={y} pwm={u}"), {"pv": "zone 2 temp"}),
        (body("{d} water temp: {y}, oil temp: 7, valve: {u}"), {"pv": "water temp", "op": "valve"}),
    ],
)
def test_signals_are_chosen_by_name(read, content, options):
    assert_same(read(content, **options))


def test_output_keeps_its_own_times_and_holds_between_them(read):
    moves = [(-90_000, 1), (-5, 20.5), (9.25, 45), (20, 45), (500, 0)]
    rows = [f"op,{EVE + timedelta(seconds=t)},{u}" for t, u in moves]
    recording = read(["tag,time,value", *rows, *body("pv,{d},{y}")])
    np.testing.assert_allclose(recording.time, np.insert(TIME, 5, 9.25))
    np.testing.assert_array_equal(recording.output, np.insert(OUTPUT, 5, 45))
    np.testing.assert_array_equal(recording.pv, np.insert(PV, 5, np.nan))


@pytest.mark.parametrize("outage", [False, True])
def test_pv_that_is_logged_on_change_holds_but_not_through_an_outage(read, outage):
    time = np.arange(200.0)
    pv = 20 + np.clip(time - 100, 0, 40) + (time >= 199) / 4
    rows = [f"pv,{t},{y}" for t, y, new in zip(time, pv, np.diff(pv, prepend=0), strict=True) if new]
    rows[1:1] = ["pv,1,unavailable"] * outage
    recording = read(["tag,time,value", "op,0,0", "op,90,10", *rows])
    seen = ~np.isnan(recording.pv)
    known = (time == 0) | (time > 100) if outage else time >= 0
    np.testing.assert_allclose(recording.time[seen], time[known])
    np.testing.assert_array_equal(recording.pv[seen], pv[known])
    assert bool(recording.warnings) == outage


def test_rows_that_the_historian_marks_as_bad_are_left_out_aloud(read):
    rows = lines("pv,{d},{y},Good\nop,{d},{u},Good", "tag,time,value,quality")
    recording = read([*rows[:21], f"op,{EVE + timedelta(seconds=39)},0,Bad_NotConnected", *rows[21:]])
    assert_same(recording)
    assert 'tag "op": left out 1 row of bad quality (line 42' in recording.warnings[0]


def test_one_of_several_columns_of_values_is_named(read):
    recording = read(lines("PV,{d},0,{y}\nOP,{d},0,{u}", "Tag,Time,Min,Average"))
    assert_same(recording)
    assert 'the values of tag "PV" are those in column 4 "Average"' in recording.notes


def test_time_that_may_count_milliseconds_is_not_read_as_seconds_in_silence(read):
    log = body("I ({t:.0f}000) pid: temp={y} duty={u}")
    assert "--time-unit ms" in read(log).warnings[0]
    assert_same(recording := read(log, time_unit=TimeUnit.MS))
    assert recording.warnings == ()


def test_one_name_after_several_words_is_merged_only_when_asked_and_aloud(read):
    rows = [row.replace("@", "heating" if i < 20 else "holding") for i, row in enumerate(body("{d} @ pv={y}, op={u}"))]
    with pytest.raises(InputError, match=r'(?s)--pv FIELD.*"heating.pv".*"holding.pv".*"pv"'):
        read(rows)
    recording = read(rows, pv="pv")
    assert_same(recording)
    assert '"heating" and "holding"' in recording.warnings[0]


def test_column_of_values_of_several_tags_is_not_taken_for_one_signal_in_silence(read):
    assert "seems to hold 2 tags" in read(LAYOUTS["tags without a header"], pv="3", step=1.0).warnings[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (lines("{d},a,{y}\n{d},b,{u}", "time,tag,value"), {}, r'(?s)--op TAG.*--pv TAG.*The tags.*"a"  995.25.*"b"'),
        (HOME_ASSISTANT, {"pv": "tank"}, r'(?s)no tag "tank".*The tags[^\n]*\n *"sensor.tank_temperature"'),
        (HOME_ASSISTANT, {"pv": "select.mode"}, 'tag "select.mode" does not hold numbers'),
        (HOME_ASSISTANT, {"pv": "1"}, "names of tags|does not hold numbers"),
        (HOME_ASSISTANT, {"interval": 2.0}, "40 values and the output 2.*--time"),
        (KLIPPER, {}, r'(?s)--pv FIELD.*"heater_bed.temp".*"extruder.temp"'),
        (KLIPPER, {"pv": "temp"}, "several columns.*the whole name"),
        (LAYOUTS["Arduino's plotter"], {"pv": "3"}, "no column 3; give a name"),
        (body("Temp:{y},Heater:{u}"), {}, "--interval SECONDS"),
        (body("t={t} pv={y} pv=7 op={u}"), {}, 'line 1 has field "pv" twice'),
        (["tag,t,value", "op,500,1", "op,600,2", *body("pv,{t},{y}")], {}, "export both for the same period"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@settings(max_examples=50)
@given(damaged(LAYOUTS, 30, ',;\t "\n:=.-e019T'))
def test_damaged_file_gives_a_sound_recording_or_a_message(tmp_path_factory, content):
    try:
        recording = write_and_read(tmp_path_factory.getbasetemp(), [content])
    except InputError as error:
        assert "trend.csv: " in str(error)
    else:
        assert np.all(np.diff(recording.time) >= 0)
        assert np.all(np.isfinite(recording.output))
