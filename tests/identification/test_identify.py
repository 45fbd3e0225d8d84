"""Simulated processes, recorded as real ones are, must give back their model or be refused with the reason."""

import json
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import typer
from scipy.signal import lfilter
from typer.testing import CliRunner

from loopwright import PID, Autotuner, Gains, TuningError
from loopwright.cli.commands.identify import command
from loopwright.errors import InputError
from loopwright.identification.sampling import even_samples
from loopwright.recordings.options import ReadOptions
from loopwright.recordings.reader import read_recording
from loopwright_sim import LinearPlant
from support.commands import loopwright
from support.identification import HEATER, assert_heater, found, noise, recorded, response, step, warned

EXAMPLE = Path(__file__).parents[2] / "examples" / "step_test.csv"
LEVEL = (0.002,), (1.0, 0.0), 20.0


def closed_loop(setpoint, upset, load=0.0):
    """A PI loop round the heater. `upset` adds to the reading and `load` to the output."""
    plant, pid, rows = LinearPlant(*HEATER), PID(Gains(kp=2.5, ti=50.0), dt=1.0, limits=(-40, 60)), []
    for wanted, error, extra in zip(*np.broadcast_arrays(setpoint, upset, load), strict=True):
        pv = float(plant.pv + error)
        output = pid.step(float(wanted), pv)
        plant.advance(output + float(extra), 1.0)
        rows.append((40 + output, 50 + pv))
    return recorded(*zip(*rows, strict=True))


def from_text(tmp_path, rows, **options):
    (tmp_path / "trend.csv").write_text("\n".join(rows))
    return found(read_recording(tmp_path / "trend.csv", ReadOptions(**options)))


@pytest.mark.parametrize("at", [3, 100])
def test_step_test(at):
    result = found(recorded(step(at), response(step(at)) + noise(400)))
    assert_heater(result)
    assert result.design.warnings == ()


def test_step_during_a_warm_up_is_fitted_and_drawn_whole():
    pv = response(step(120), before=0.0) + noise(400)
    result = found(recorded(step(120), pv))
    assert_heater(result)
    trace = result.trace
    np.testing.assert_array_equal(trace.pv, pv)
    np.testing.assert_allclose(trace.fitted[40:], pv[40:], atol=0.5)


def test_without_dead_time_the_noise_limits_the_gains():
    result = found(recorded(step(60), response(step(60), ((0.8,), (60.0, 1.0), 0.0)) + noise(400, 0.3)))
    assert result.design.gains.kp * 0.3 < 2.0  # the output's shaking; the sample time alone would allow 5
    assert warned(result, "noise")
    narrow = found(replace(result.recording, limits=(40.0, 50.0)))
    assert narrow.design.gains.kp == pytest.approx(result.design.gains.kp / 5, rel=0.1)


def test_reverse_action_gives_a_negative_gain():
    result = found(recorded(step(60), 100 - response(step(60)) + noise(400))).design
    assert result.foptd.gain == pytest.approx(-0.8, rel=0.05)
    assert result.gains.kp < 0


def test_step_logged_as_two_rows_with_one_time_and_a_coarse_sensor(tmp_path):
    pv = np.round((response(np.full(400, 50.0), before=0.0) + noise(400)) / 0.32) * 0.32
    rows = [",Time,T1,T2,Q1", f"0,0.0,{pv[0]:.2f},21,0", *(f"{t + 1},{t},{y:.2f},21,50" for t, y in enumerate(pv))]
    assert_heater(from_text(tmp_path, rows))


def test_recording_that_never_settles_warns_of_its_gain(tmp_path):
    pv = response(np.ones(300), ((450.0,), (750.0, 1.0), 50.0), before=0.0, spans=2.0) + noise(300)
    result = from_text(tmp_path, ["time,temperature", *(f"{1.6e9 + 2 * k},{y}" for k, y in enumerate(pv))], step=1.0)
    assert result.design.foptd.gain / result.design.foptd.lag == pytest.approx(0.6, rel=0.03)
    assert warned(result, "the gain is an extrapolation")


def test_cold_start_is_recognised_when_nothing_else_shows_the_gain():
    output = np.repeat([70.0, 95, 40, 90, 30, 95, 0, 95, 0, 70], 20)
    pv = response(output, ((0.55,), (180.0, 1.0), 15.0), before=0.0, spans=3.0)
    result = found(recorded(output, pv + noise(200, 0.05) + noise(200, 0.5, 1, 0.98), time=3 * np.arange(200)))
    assert result.design.foptd.gain == pytest.approx(0.55, rel=0.1)
    assert warned(result, "--output-before")


def test_historian_level_that_starts_out_of_balance_keeps_its_sign(tmp_path):
    output = np.repeat([5.0, 80, 50, 10, 70, 45, 20], [70, 15, 50, 70, 15, 100, 40])
    spans = np.random.default_rng(0).choice([2.0, 4.0, 10.0], len(output))
    pv = response(output, LEVEL, before=35.0, spans=spans) + noise(len(output), 0.05)
    stamps = [datetime(2025, 2, 27, 23, 45) + timedelta(seconds=time) for time in np.cumsum(spans) - spans]
    cells = np.where(np.diff(output, prepend=0) != 0, output.astype(str), "")
    rows = [f"{stamp},{y:.2f},{cell}" for stamp, y, cell in zip(stamps, pv, cells, strict=True)]
    result = from_text(tmp_path, ["Time,UNIT_1.LIC7.MEAS,UNIT_1.LIC7.OUT", *rows[10:]], output_before=5.0)
    assert result.design.foptd.gain / result.design.foptd.lag == pytest.approx(0.002, rel=0.05)
    assert result.design.foptd.delay == pytest.approx(20.0, rel=0.15)
    assert warned(result, "extrapolation")


def test_saturated_sensor_is_pointed_out():
    output = 40 + 10 * np.sin(np.arange(600) / 40) + 6 * np.sin(np.arange(600) / 11)
    result = found(recorded(output, np.minimum(response(output) + noise(600, 0.03), 54.5)))
    assert warned(result, "stops dead at 54.5")


@pytest.mark.parametrize("ramp", [1, 300])
def test_closed_loop_with_a_setpoint_move(ramp):
    assert_heater(found(closed_loop(np.interp(np.arange(700), (100, 100 + ramp), (0, 8)), noise(700, 0.05))))


def test_loop_started_at_the_first_row_needs_the_earlier_output():
    recording = closed_loop(5.0, noise(400))
    with pytest.raises(TuningError, match="--output-before"):
        found(recording)
    assert_heater(found(replace(recording, output_before=40.0)))


def test_exported_tune_gives_the_tuners_own_result(tmp_path):
    plant = LinearPlant((2.0,), (1080.0, 102.0, 1.0), 6.0, output=40.0, pv=80.0)
    tuner, readings = Autotuner(dt=0.5, output=40.0, amplitude=10.0), enumerate(noise(20_000, 0.03))
    while not tuner.done:
        k, error = next(readings)
        plant.advance(tuner.step(np.nan if k % 70 == 69 else plant.pv + error), 0.5)
    record, tuned = tuner.record(), tuner.result()
    pairs = enumerate(zip(record.output, record.pv, strict=True))
    rows = [f"{k * record.dt},{u},{'' if np.isnan(y) else y}" for k, (u, y) in pairs]
    refit = from_text(tmp_path, ["time,output,pv", *rows]).design
    assert (refit.ku, refit.pu, refit.gains.kp, refit.gains.ti) == pytest.approx(
        (tuned.ku, tuned.pu, tuned.gains.kp, tuned.gains.ti), rel=0.03
    )


@pytest.mark.parametrize("busy", [True, False], ids=["moves throughout", "one bump"])
def test_long_recording_of_a_quick_process_is_fitted_closely(busy):
    count, pole = 40_000, np.exp(-1 / 60)
    moves = np.repeat(np.random.default_rng(0).uniform(-10, 10, count // 100), 100)
    if not busy:
        moves = np.where(abs(np.arange(count) - 30_000) < 200, 10.0, 0.0)
    pv = lfilter([0] * 9 + [0.8 * (1 - pole)], [1, -pole], moves) + noise(count)
    result = found(recorded(40 + moves, 50 + pv))
    assert_heater(result)
    assert "fitted from" in result.as_dict()["recording"]["notes"][0]


REFUSALS = {
    "still output": (lambda: recorded(step(0), 50 + noise(400)), "output stays at 50.*--output-before"),
    "dead sensor": (lambda: recorded(step(100), np.full(400, 21.5)), "PV stays at 21.5"),
    "noise": (lambda: recorded(step(100), 50 + noise(400)), "not enough excitation"),
    "noise in both": (lambda: recorded(40 + noise(400, seed=1), 50 + noise(400)), "not enough excitation"),
    "drift": (lambda: recorded(step(150), np.linspace(50, 54, 400) + noise(400)), "beyond its drift"),
    "wander": (lambda: recorded(step(150), 50 + noise(400, 2.0, 1, 0.999)), "no valid model|not enough excitation"),
    "loop and noise": (lambda: closed_loop(0.0, noise(300)), "reacts to the PV"),
    "loop and slow noise": (lambda: closed_loop(0.0, noise(500) + noise(500, 0.5, 1, 0.98)), "reacts to the PV"),
    "loop and a load": (lambda: closed_loop(0.0, noise(500), 5 * np.sin(np.arange(500) / 40)), "reacts to the PV"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_recording_without_excitation_is_refused(name):
    make, reason = REFUSALS[name]
    with pytest.raises(TuningError, match=reason):
        found(make())


def test_sign_that_depends_on_the_start_is_refused():
    output = np.concatenate([np.full(40, 90.0), np.repeat(np.random.default_rng(0).uniform(10, 50, 23), 20)])
    pv = 80 * (1 - np.exp(-np.arange(500) / 12)) + noise(500, 6.0, 2, 0.97)
    with pytest.raises(TuningError, match="sign of the gain depends on the assumed start"):
        found(recorded(output, pv))


def test_uneven_rows_keep_the_timing_of_a_move_and_invent_no_readings():
    time = np.array([*range(10), 9.25, *range(10, 15), *range(20, 30)])
    pv = np.where(time == 9.25, np.nan, 2.0 * time)
    samples = even_samples(recorded(np.where(time < 9.25, 0.1, 4.1), pv, time=time))
    assert samples.dt == 1
    np.testing.assert_allclose(samples.output, [0.1] * 9 + [3.1] + [4.1] * 20)
    np.testing.assert_allclose(samples.pv, [np.nan if 15 <= t < 20 else 2 * t for t in range(30)])


def run(*arguments):
    """The command in this process, which saves importing scipy again."""
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False).stdout


def test_command_prints_json_and_writes_a_report_in_which_names_stay_text(tmp_path):
    path = tmp_path / "trend.csv"
    path.write_text(EXAMPLE.read_text("utf-8").replace("Heater", "<b>Heater"), "utf-8")
    flags = "--json", "--dt", "0.5", "--rule", "simc", "--option", "tc=30", "--report", tmp_path / "report.html"
    result = json.loads(run(path, *flags))
    foptd = result["foptd"]
    assert (foptd["gain"], foptd["lag"] + foptd["delay"]) == pytest.approx((2.5, 108.0), rel=0.03)
    assert (result["rule"], result["dt"], result["recording"]["columns"]) == (
        "simc",
        0.5,
        {"time": 1, "op": 2, "pv": 3},
    )
    assert result["gains"]["kp"] == pytest.approx(96 / (2.5 * (30 + 12)), rel=0.1)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;Heater" in page
    assert "<b>Heater" not in page


def test_command_says_how_it_read_the_file():
    shown = run(EXAMPLE)
    assert 'PV: column 3 "Temperature (°C)"' in shown
    assert "sampled every 3 s" in shown


def test_refusal_is_exit_status_1_with_nothing_on_stdout():
    refused = loopwright("identify", EXAMPLE, "--start", "100", "--json", expect=1)
    assert (refused.stdout, "the output stays at 45" in refused.stderr) == ("", True)
    assert 'output: column 2 "Heater (%)"' in refused.stderr


def test_limits_are_two_numbers_and_cut_the_output_off():
    assert json.loads(run(EXAMPLE, "--json", "--limits", "0,40"))["foptd"]["gain"] == pytest.approx(5.0, rel=0.03)
    with pytest.raises(InputError, match="--limits takes LOW,HIGH"):
        run(EXAMPLE, "--limits", "100")


def test_report_never_replaces_the_recording(tmp_path):
    path = tmp_path / "trend.csv"
    path.write_bytes(EXAMPLE.read_bytes())
    with pytest.raises(InputError, match="would overwrite"):
        run(path, "--report", path)
    assert path.read_bytes() == EXAMPLE.read_bytes()


def test_response_that_is_buried_in_the_noise_is_refused():
    output = np.tile(step(200), 12)
    with pytest.raises(TuningError, match="the response is buried"):
        found(recorded(output, response(output) + noise(len(output), 7.0)))
