"""One known recording, written in many ways, must read back the same or be refused with the cause."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings

from loopwright.errors import InputError
from loopwright.recordings import table, text
from loopwright.recordings.options import MAX_BYTES, MAX_ROWS, DateOrder, DecimalMark, ReadOptions, TimeUnit
from loopwright.recordings.reader import read_recording
from support.recordings import EVE, OUTPUT, PV, TIME, assert_same, commas, damaged, lines

BY_NUMBER = {"time": "1", "op": "2", "pv": "3"}


def edited(rows, changes):
    """`changes` are by line number."""
    return [changes.get(number, row) for number, row in enumerate(rows, 1)]


def timed(header, times):
    return [f"{header},output,pv", *(f"{t},{u},{y}" for t, u, y in zip(times, OUTPUT, PV, strict=True))]


LAYOUTS = {
    "plain": lines(),
    "semicolons and decimal commas": commas(lines("{t};{u};{y}", "Zeit;Stellgröße;Istwert")),
    "tabs and decimal commas": commas(lines("{t}\t{u}\t{y}", "t\tu\ty")),
    "spaces and decimal commas": commas(lines("{t} {u} {y}", "t u y")),
    "quoted decimal commas": [row.replace("|", ",") for row in commas(lines('"{t}"|"{u}"|"{y}"', "t|u|y"))],
    "bars": lines("{t}|{u}|{y}", "time|op|pv"),
    "aligned, with units": lines("{t:10}{u:10}{y:12}", "  Time (s)  Output [%]   PV"),
    "aligned, with stamps": lines("{d}  {u}  {y}", "Date Time  OP  PV"),
    "numpy's commented header": lines("{t:e} {u:e} {y:e}", "# time op pv"),
    "spaces after the commas": lines("{t}, {u}, {y}", "Time (sec), Heater 1, Temperature 1"),
    "quoted header and trailing comma": lines("{t},{u},{y},", '"time","uEst","yEst",'),
    "index columns": lines("{i},{i},{t},{y},21.5,{u}", ",Unnamed: 0,Time,T1,T2,Q1"),
    "thousands": lines('{t},{u},"{y:,.2f}"'),
    "thousands with decimal commas": commas(lines("{t};{u};{y:,.2f}", "time;op;pv")),
    "thousands with narrow spaces": [row.replace(".", "\u202f") for row in commas(lines("{t};{u};{y:,.2f}", "t;u;y"))],
    "units in the cells": lines("{t} s,{u}%,{y} °C"),
    "title and details": lines(header="Oven 3, trial 2\n\nExported,2025-02-01 08:00\nRate,2\nGain,1.5\ntime,op,pv"),
    "Excel's separator line": lines("{t};{u};{y}", "sep=;\ntime;op;pv"),
    "groups, names and units": lines(header="Logger,Oven,\ntime,op,pv\ns,%,°C"),
    "a heading of two lines": lines(header='"Time\n(s)",op,pv'),
    "quality flags": lines("{t},{u},Good,{y},Good,Auto", "time,op,op status,pv,pv status,mode"),
    "remarks in some rows": edited(lines("{t},{u},{y},ok", "time,op,pv,remark"), {3: "2,20.5,995.75"}),
    "blank rows": [row for line in lines() for row in (line, "", " ", ",,")],
    "totals": [*lines("x{i},{t},{u},{y}", "id,time,op,pv"), "Total,1560,1677.5,40200"],
    "newest first": lines()[:1] + lines()[:0:-1],
    "zeros after a power cut": [*lines(), "\0" * 500],
    "tags": lines("{d},{y},50,{u}", "Time,AREA_1.TEMP12.MEAS,AREA_1.TEMP12.SP,AREA_1.TEMP12.OUT"),
    "the export of a history": lines("{d},50,{y},{u},auto,{u},1", "time,setpoint,pv,output,mode,applied,confirmed"),
    "CV for the output": lines("{t};{y};{u};100", "Time;PV;CV;SP"),
    "CO beside a gas": lines("{t},{y},{u}", "Time,CO2,CO"),
    "an outlet beside the heater": lines("{t},{u},7,{y}", "Time,Heater,Water out,Temp"),
    "milliseconds after a semicolon": lines(
        "Data,{d:%m/%d/%Y},{d:%X};120,{u},{y}", "Header:,Date,Time,TIC1.CV,TIC1.PV"
    ),
    "milliseconds cut off by a comma": lines("{d},120,{u},{y}"),
    "milliseconds cut off by a semicolon": commas(lines("{d:%X};120;{u};{y}", "time;op;pv")),
    "a date, and a clock with dashes": lines("{d:%Y-%m-%d},{d:%H-%M-%S},{u},{y}", "date,time,op,pv"),
    "bars in the header only": lines("{t}\t{u}\t{y}", "t [s] || valve out [%] || tank level [cm]"),
    "microseconds cut off by a comma": lines("{d},120000,{u},{y}"),
    "dashes throughout the stamp": lines("{d:%F-%H-%M-%S},{u},{y}"),
    "underscores throughout the stamp": lines("{d:%Y_%m_%d_%H_%M_%S}_120,{u},{y}"),
    "DeltaV's names": lines("{t},{y},9,{u}", "Time,TIC1/PID1/PV.CV,TIC1/PID1/SP.CV,TIC1/PID1/OUT.CV"),
    "slashes in the header only": lines("{t} {u} {y}", "time / CO / PV"),
    "quotes in the header only": lines(header='"time (s)" "heater power" "tank temp"'),
    "commas in the header only": lines("{t} {u} {y}", "# time, op, pv"),
    "spaces in the header only": lines(header="Oven trial two\ntime op pv"),
    "semicolons in the header only": lines(header="Time (s);Heater power;Oven temp"),
    "a serial monitor's stamps": lines("{d:%X}.120 -> {u},{y}", "23:59:29.000 -> op,pv"),
    "a duration among the signals": lines("{d},{u},0.5,{y}", "time,op,cycle time,pv"),
    "date and clock apart": lines("{d:%d.%m.%Y},{d:%H:%M:%S},{u},{y}", "Datum,Uhrzeit,OP,PV"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_is_read_without_options_or_warnings(read, name):
    recording = read(LAYOUTS[name])
    assert_same(recording)
    assert recording.warnings == ()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(read, encoding, end):
    recording = read(end.join(lines(header="Zeit,Stellgröße,Ofen (°C)")).encode(encoding), pv="ofen")
    assert_same(recording)
    assert (recording.columns["pv"].unit, recording.columns["op"].name) == ("°C", "Stellgröße")


def test_code_page_is_guessed_aloud_and_can_be_named(read):
    content = "\n".join(lines(header="Время,Мощность нагревателя,Температура печи")).encode("cp1251")
    guessed = read(content, op="2")
    assert guessed.columns["pv"].name == "Температура печи"
    assert "cp1251" in guessed.notes[0]
    content = "\n".join(lines(header="čas,výkon,teplota")).encode("cp1250")
    assert read(content, encoding="cp1250", **BY_NUMBER).columns["time"].name == "čas"


@pytest.mark.parametrize(
    "stamp",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%dT%H:%M:%S-05:00",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%y %H:%M:%S,000",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M:%S",
        "%B %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S CET %Y",
        "%Y%m%d%H%M%S",
        "%Y%m%d_%H%M%S",
        "%H:%M:%S",
        "%H-%M-%S",
        "%H.%M.%S",
        "%H-%M-%S.250",
        "%Y-%m-%d_%H-%M-%S",
        "%d.%m.%Y %H.%M.%S",
        "%I:%M:%S %p",
        "%M:%S.0",
    ],
)
@pytest.mark.parametrize("start", [EVE, datetime(2025, 3, 4, 23, 59, 30), datetime(2025, 3, 4, 11, 59, 30)])
def test_stamps_over_midnight_and_noon(read, stamp, start):
    rows = lines(f"{{d:{stamp}}};{{u}};{{y}}", "time;op;pv", start)
    assert_same(read(rows))
    assert_same(read(rows[:1] + rows[:0:-1]))


def test_offsets_carry_the_time_across_the_end_of_summer_time(read):
    stamps = [datetime(2025, 10, 26, 2, 59, 30) + timedelta(seconds=t) for t in TIME]
    for prefix in ("", " GMT"):
        local = [f"{d}{prefix}+0200" if d.hour == 2 else f"{d - timedelta(hours=1)}{prefix}+0100" for d in stamps]
        assert_same(read(timed("time", local)))
    with pytest.raises(InputError, match=r"goes back by 3,598 s from line 16: .* to line 17"):
        read(timed("time", [stamp[:19] for stamp in local]))


def test_days_with_dashes_are_no_clock(read):
    days = [f"{datetime(2021, 8, 1) + timedelta(days=day):%y-%m-%d}" for day in range(40)]
    assert read(timed("time", days)).time[-1] == 39 * 86_400


def test_output_is_taken_within_its_limits(read):
    recording = read(lines(), limits=(25.0, 40.0), output_before=0.0)
    assert (set(recording.output), recording.output_before) == ({25.0, 40.0}, 25.0)


def test_refusal_names_the_columns_that_were_used(read):
    with pytest.raises(InputError, match=r'(?s)--start.*--op and --pv choose others.*output: column 2 "output"'):
        read(lines(), start=70.0)


def test_elapsed_days_are_counted(read):
    assert_same(read(timed("time", [f'"{timedelta(seconds=86_370 + t)}"' for t in TIME])))


def test_unclear_day_and_month_are_asked_for(read):
    rows = timed("time", [f"0{1 + 2 * (t // 16):.0f}/02/2025 10:{t // 2:02.0f}:00" for t in TIME])
    with pytest.raises(InputError, match="--date-order dmy or mdy"):
        read(rows)
    assert read(rows, date_order=DateOrder.DMY).time[-1] == 8 * 86_400 + 39 * 60


@pytest.mark.parametrize(
    ("header", "times", "unit"),
    [
        ("time", TIME + 1.7e9, None),
        ("time", TIME * 1e3 + 1.7e12, None),
        ("time", TIME * 1e9 + 1.7e18, None),
        ("Time (min)", TIME / 60, None),
        ("time_ms", TIME * 1e3, None),
        ("millis", TIME * 1e3, None),
        ("time,op,pv\n[h]", TIME / 3600, None),
        ("time", TIME / 60, TimeUnit.MIN),
        ("time", 45_700 + TIME / 86_400, TimeUnit.D),
        ("time", [f"{t // 60:.0f}:{t % 60:02.0f}" for t in TIME], TimeUnit.S),
    ],
)
def test_time_units(read, header, times, unit):
    rows = timed(header, times)
    rows[0] = rows[0].replace("[h],output,pv", "[h],[%],[K]")
    assert_same(read(rows, time_unit=unit))


def test_rows_that_share_a_coarse_stamp_are_spread(read):
    recording = read(timed("time", (TIME + 4) // 10 * 10))
    assert_same(recording)
    assert "resolution of 10 s" in recording.warnings[0]


def test_late_row_is_sorted_into_place(read):
    rows = lines()
    recording = read(edited(rows, {8: rows[8], 9: rows[7]}))
    assert_same(recording)
    assert "line 9" in recording.warnings[0]


@pytest.mark.parametrize("cell", ["Bad", "NaN", "inf", "#N/A", "I/O Timeout", "about 5", "3.4028235e38", "1_0"])
@pytest.mark.parametrize("line", [2, 12])
def test_bad_pv_is_a_missed_sample_and_is_reported(read, cell, line):
    recording = read(edited(lines(), {line: f"{TIME[line - 2]},{OUTPUT[line - 2]},{cell}"}))
    np.testing.assert_array_equal(recording.pv, np.where(np.arange(40) == line - 2, np.nan, PV))
    assert recording.warnings == (f'column 3 "pv": left out 1 cell without a number (line {line}: "{cell}")',)


@pytest.mark.parametrize("code", [-127, 0, 3276.7])
def test_a_failed_sensors_code_is_no_reading(read, code):
    recording = read(edited(lines(), {line: f"{2 * line - 4},45,{code}" for line in range(20, 28)}))
    np.testing.assert_array_equal(recording.pv, np.where((TIME >= 36) & (TIME < 52), np.nan, PV))
    assert f"8 readings of exactly {code}" in recording.warnings[0]


def test_no_flow_through_a_shut_valve_is_a_reading(read):
    assert read(edited(lines(), {line: f"{2 * line - 4},20.5,0" for line in range(2, 8)})).pv[0] == 0


def test_blank_output_means_unchanged(read):
    rows = lines("{t},,{y}")
    assert_same(read(edited(rows, {2: "0,20.5,995.25", 7: "10,45,997.75"})))
    late = edited(rows, {7: "10,45,997.75"})
    assert_same(read(late, output_before=20.5))
    assert read(late).time[0] == 10
    assert "5 rows before the output's first value" in read(late).warnings[0]


def test_switch_words_are_one_and_zero(read):
    rows = [row.replace("20.5", "OFF").replace("45.0", "On") for row in lines()]
    np.testing.assert_array_equal(read(rows).output, OUTPUT > 30)


def test_garbled_rows_are_left_out_and_reported(read):
    recording = read(edited(lines(), {10: "16,45,99918,45,999.75", 41: "78,4"}))
    np.testing.assert_array_equal(recording.pv, np.delete(PV, [8, 39]))
    assert "2 rows without the usual 3 cells (the first is line 10)" in recording.warnings[0]


def test_options_stand_in_for_the_time_and_the_output(read):
    assert_same(read(lines("{y}", ""), pv="1", interval=2.0, step=24.5, step_at=10.0, output_before=20.5))
    recording = read(lines("{t},{y}", "time,temperature"), step=1.0)
    assert (recording.output_before, set(recording.output)) == (0.0, {1.0})


def test_window_keeps_the_rest_state_only_until_the_output_moves(read):
    early, late = (read(lines(), start=start, end=70.0, output_before=20.5) for start in (4.0, 20.0))
    np.testing.assert_array_equal(late.pv, PV[10:36])
    assert (early.output_before, late.output_before) == (20.5, None)


def test_long_pause_is_reported(read):
    assert "from 38 s to 140 s at line 22" in read(timed("time", TIME + 100 * (TIME >= 40))).warnings[0]


def test_three_decimals_are_settled_by_option(read):
    rows = ["t;u;y", *(f"{i};{i // 9};{990 + i:,}" for i in range(40))]
    assert read(rows, decimal=DecimalMark.POINT).pv[-1] == 1029
    assert read(rows, decimal=DecimalMark.COMMA).pv[-1] == 1.029
    always = read(["t;u;y", *(f"{i};{i // 9};20,{i:03}" for i in range(40))])
    assert always.pv[-1] == 20.039
    assert "if it marks thousands" in always.warnings[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ([], {}, "the file is empty"),
        (["time,op,pv"], {}, "no rows of numbers"),
        (["Time (sec), Heater 1, Heater 2"], {}, "found 1 row of data"),
        (lines()[:6], {}, "found 5 rows of data"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9, {}, "neither a text file nor"),
        (b"\xd0\xcf\x11\xe0 and so on", {}, r"old \.xls"),
        (b"PK\x03\x04 cut short", {}, "workbook cannot be read"),
        (lines(header=""), {}, r"(?s)--time COLUMN.*--op COLUMN.*--pv COLUMN.*3  \(no name\)  995.25"),
        (lines("{t},{u},{y},{y}", "date,u,y1,y2"), {}, r'(?s)Give\n  --pv COLUMN.*4  "y2"'),
        (lines(header="time,Input,Output"), {}, "--op COLUMN"),
        (lines(header="time,Temp out,Temp in"), {}, "--op COLUMN"),
        (lines("{t},{u},{y},{y}", "Time,Heater,T_out,Temp"), {}, "Give\n  --pv COLUMN"),
        (lines(header="time,op,Temp setpoint"), {}, "--pv COLUMN"),
        (lines(), {"pv": "level"}, '--pv: there is no column "level"'),
        (lines(), {"pv": "0"}, "count from 1"),
        (lines(), {"pv": "3", "op": "pv"}, "must be different"),
        (lines(header="time,x,x"), {"pv": "x"}, "several columns"),
        (lines("{t},{u},"), {}, 'column 3 "pv" is empty'),
        (lines("{t},{u},high"), BY_NUMBER, 'does not hold numbers.*line 2: "high"'),
        ([row.replace(".", ",") for row in lines()], {}, "names 3 columns, but line 2 has 5"),
        (edited(lines("{t};{u};{y}", "t;u;y"), {9: "14;45.0;998,75"}), {}, "both decimal points.*line 9"),
        (["t;u;y", *(f"{i};{i // 9};{990 + i:,}" for i in range(40))], {}, "decimals or thousands.*--decimal"),
        (edited(lines("{t},{u},{y} C"), {9: "14,45,99 F"}), {}, 'mixes the units "C" and "F"'),
        (edited(lines(), {9: '14,45,"998'}), {}, "line 9 opens a quote"),
        (timed("time", 45_700 + TIME / 86_400), {}, "spreadsheet's dates.*--time-unit"),
        (timed("time (ticks)", TIME), {}, '"ticks", which is not a known unit'),
        (timed("time", [f"10:{i:02}" for i in range(40)]), {}, "minutes and seconds.*or hours and minutes"),
        (timed("time", [f"31 Okt 2025 10:00:{i:02}" for i in range(40)]), {}, "does not hold dates or times"),
        (timed("time", TIME * 0), {}, "same in every row"),
        (timed("time", TIME % 50), {}, "goes back by 48 s from line 26"),
        (timed("time", TIME + 1e6 * (TIME > 4)), {}, "jumps from 4 s to 1000006 s at line 5"),
        (lines(), {"start": 70.0}, r"5 samples .* \(the file spans 78 s\)"),
        (lines(), {"step": 1.0, "step_at": 99.0}, "outside the recording"),
        (lines(), {"encoding": "rot13"}, "is not known"),
        (lines(header="time,op,pv °C"), {"encoding": "ascii"}, "line 1 is not valid ascii"),
        (lines(), {"sheet": "1"}, "this is a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, options, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(content, **options)
    assert "trend.csv: " in str(refusal.value)


@pytest.mark.parametrize(
    "options",
    [
        {"interval": 0.0},
        {"interval": float("nan")},
        {"interval": 1.0, "time": "1"},
        {"interval": 1.0, "time_unit": TimeUnit.MIN},
        {"step": 1.0, "op": "2"},
        {"step": 0.0},
        {"step_at": 5.0},
        {"limits": (100.0, 0.0)},
        {"limits": (0.0, float("nan"))},
        {"start": 5.0, "end": 5.0},
    ],
)
def test_senseless_options_are_refused(options):
    with pytest.raises(InputError, match=f"--{next(iter(options)).replace('_', '-')}"):
        ReadOptions(**options)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_recording(tmp_path / "none.csv", ReadOptions())
    with pytest.raises(InputError, match="folder"):
        read_recording(tmp_path, ReadOptions())


def test_rows_keep_their_place_across_chunks(read, monkeypatch):
    monkeypatch.setattr(table, "CHUNK", 21)
    assert_same(read(LAYOUTS["thousands with decimal commas"]))
    assert "line 31" in read(edited(lines(), {31: "58,45,Bad"})).warnings[0]


def test_text_past_the_limits_is_refused_before_it_is_parsed(read, tmp_path, monkeypatch):
    monkeypatch.delattr(text, "_split")
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        read(b"1,2,3\n" * (MAX_ROWS + 1000))
    with pytest.raises(InputError, match="over a megabyte long"):
        read(b"1," * 1_000_000)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 300 MB"):
        read_recording(tmp_path / "huge.csv", ReadOptions())


@settings(max_examples=60)
@given(damaged(LAYOUTS, 9, ',;\t "\n:.-/e019T°\0'))
def test_damaged_file_gives_a_sound_recording_or_a_message(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(content, encoding="utf-8")
    try:
        recording = read_recording(path, ReadOptions())
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert np.all(np.diff(recording.time) >= 0)
        assert np.all(np.isfinite(recording.output))


def workbook(path, clock=lambda t: EVE + timedelta(seconds=t), others=()):
    book = openpyxl.Workbook()
    book.active.title = "Trend"
    for row in [[], [None, "Oven trial"], [], [None, "Time", "OP", "PV"], [None, None, "%", "°C"]]:
        book.active.append(row)
    for t, u, y in zip(TIME, OUTPUT, PV, strict=True):
        book.active.append([None, clock(t), u, y])
    book.create_sheet("Notes").append(["a remark", 1])
    for name in others:
        book.copy_worksheet(book.active).title = name
    book.save(path)
    return path


@pytest.mark.parametrize(
    "clock",
    [
        float,
        lambda t: EVE + timedelta(seconds=t),
        lambda t: (EVE + timedelta(seconds=t)).time(),
        lambda t: timedelta(seconds=86_370 + t),
    ],
)
def test_workbook(tmp_path, clock):
    recording = read_recording(workbook(tmp_path / "trend.XLSX", clock), ReadOptions(pv="4"))
    assert_same(recording)
    assert recording.columns["pv"].unit == "°C"
    assert recording.notes[:2] == ('sheet "Trend"', "the data start at line 6")


def test_sheet_is_asked_for_when_several_hold_data(tmp_path):
    path = workbook(tmp_path / "trend.xlsx", others=["Copy"])
    for options in (ReadOptions(), ReadOptions(sheet="Data")):
        with pytest.raises(InputError, match=r'--sheet.*1 "Trend", 2 "Notes", 3 "Copy"'):
            read_recording(path, options)
    assert_same(read_recording(path, ReadOptions(sheet="trend")))
    assert_same(read_recording(path, ReadOptions(sheet="1")))


def test_numbers_typed_as_text_do_not_change_a_workbooks_true_numbers(tmp_path):
    path = workbook(tmp_path / "trend.xlsx")
    book = openpyxl.load_workbook(path)
    book.active["D6"] = "995,25"
    book.save(path)
    with pytest.raises(InputError, match=r"both decimal points.*--decimal"):
        read_recording(path, ReadOptions())
    assert_same(read_recording(path, ReadOptions(decimal=DecimalMark.COMMA)))


def test_workbook_that_would_fill_the_memory_is_refused(tmp_path, monkeypatch):
    path = workbook(tmp_path / "trend.xlsx")
    book = openpyxl.load_workbook(path)
    book.active["ZZ20000"] = 1
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(InputError, match="limit of 10,000,000 cells"):
        read_recording(tmp_path / "stray.xlsx", ReadOptions())
    monkeypatch.setattr("loopwright.recordings.workbook.MAX_BYTES", 1_000_000)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", " " * 1_000_000)
    with pytest.raises(InputError, match="unpacks to over the limit of 1 MB"):
        read_recording(path, ReadOptions())
