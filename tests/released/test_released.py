"""What was released keeps working, and what it stored opens whole. Later code may add to it, and nothing else.

The data in f587c60/ was made by running that commit, and is never edited to make a test pass. The TOML and Python
files are inputs that it accepted. `python.txt` and `commands.json` come from inspecting it, and the other JSON and CSV
files from what it answered. It wrote `history.sqlite` during one `run` of `plant.toml`, in which `oven` was tuned and
given gains, a setpoint and manual mode, and `kiln` was driven until it tripped.
"""

import csv
import inspect
import json
import math
import re
import shutil
from contextlib import closing, contextmanager
from datetime import datetime
from functools import partial
from http.client import HTTPConnection
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from pkgutil import resolve_name

import pytest
from prometheus_client.parser import text_string_to_metric_families
from typer.main import get_command
from typer.testing import CliRunner

from loopwright import FOPTD, PID, Autotuner, Gains, Model, design
from loopwright.cli.app import app
from loopwright.hil import run_scenario
from loopwright.tuning.autotuner import tune_record
from loopwright_bridge import Point, WriteRefused
from loopwright_sim import LinearPlant, Process, Valve
from loopwright_sim.plc import VirtualPLC, VirtualRtuPLC
from support.commands import PATIENCE, started, wait_for

DATA = Path(__file__).parent / "f587c60"
TOKEN = "a-token-for-the-tests"
OVEN, KILN, TANK = (f"/api/loops/{name}" for name in ("oven", "kiln", "tank"))
TYPES = {bool: "boolean", int: "number", float: "number", str: "string"}


def frozen(name):
    text = (DATA / name).read_text("utf-8")
    return json.loads(text) if name.endswith(".json") else text


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in a copy, because opening a history may change it."""
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def command(line):
    done = CliRunner().invoke(app, line, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def part(now, then):
    """`now` without the keys that were added since `then`."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {key: part(now[key], then[key]) for key in then if key in now}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(part, now, then))
    return now


def lost(shape, values, path=""):
    """The fields of `shape` that none of `values` has, or that have another type. A null in `shape` is any type."""
    given = [value for value in values if value is not None]
    if not values:
        yield f"{path} is gone"
    elif isinstance(shape, dict | list) and not (given and all(type(value) is type(shape) for value in given)):
        yield f"{path} is no longer a {type(shape).__name__}"
    elif isinstance(shape, dict):
        for key in shape:
            yield from lost(shape[key], [value[key] for value in given if key in value], f"{path}.{key}")
    elif isinstance(shape, list):
        for item in shape:
            yield from lost(item, [each for value in given for each in value], f"{path}[]")
    elif shape and any(TYPES.get(type(value)) != shape for value in given):
        yield f"{path} is no longer a {shape}"


def has_fields(name, *answers):
    assert not list(lost(frozen("fields.json")[name], answers, name))
    return answers[0]


@contextmanager
def instance():
    """Runs plant.toml, and gives a function that makes a request of it."""
    with started("run", "plant.toml", "--web", "0", env={"LOOPWRIGHT_TOKEN": TOKEN}) as process:
        said = ""
        while not (port := re.search(r"http://127\.0\.0\.1:(\d+)", said)):
            line = process.stdout.readline()
            assert line, said
            said += line

        def ask(method, path, expect=200, token=TOKEN, **body):
            headers = {"Authorization": f"Bearer {token}", "X-Operator": "Ada"}
            with closing(HTTPConnection("127.0.0.1", int(port[1]), timeout=PATIENCE)) as connection:
                connection.request(method, path, json.dumps(body) if body else None, headers)
                response = connection.getresponse()
                text = response.read().decode()
            assert response.status == expect, f"{method} {path}: {text}"
            return json.loads(text) if path.startswith("/api/") else text

        def is_scanning():
            now = ask("GET", "/api/loops")
            return now["timing"] and all(loop["state"] != "waiting" and loop["time"] for loop in now["loops"])

        wait_for(is_scanning)
        yield ask


# Python


def test_the_packages_export_their_names():
    for package, names in frozen("names.json")["exports"].items():
        assert set(names) <= set(import_module(package).__all__), package


def test_errors_are_caught_as_before():
    for name, base in frozen("names.json")["errors"].items():
        assert issubclass(resolve_name(name), resolve_name(base)), name


@pytest.mark.parametrize("line", frozen("python.txt").splitlines(), ids=lambda line: line.partition("(")[0])
def test_a_function_takes_its_parameters(line):
    name, _, parameters = line.removesuffix(")").partition("(")
    then = inspect.signature(eval(f"lambda {parameters}: None", {"inf": math.inf})).parameters
    now = inspect.signature(resolve_name(name)).parameters
    for place, old in enumerate(then.values()):
        if old.kind is old.VAR_KEYWORD:
            assert any(new.kind is new.VAR_KEYWORD for new in now.values())
            continue
        new = now[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD), old
        assert old.kind is old.KEYWORD_ONLY or list(now).index(old.name) == place, old
        if old.default is not old.empty:  # ... stands for a message, which may be reworded
            assert new.default is not new.empty and old.default in (..., new.default), old
    for new in (now[key] for key in now.keys() - then.keys()):
        assert new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD), new


def has_attributes(**objects):
    for name, each in objects.items():
        attrgetter(*frozen("names.json")["attributes"][name].split())(each)


def test_objects_have_their_attributes():
    model, process = Model([5], [10, 1], delay=0.6), Process(LinearPlant([2], [30, 1], delay=4), noise=0.05)
    has_attributes(Gains=Gains(2), PID=PID(Gains(2), 0.1), Model=model, FOPTD=FOPTD(5, 10, 0.6), design=design(model))
    has_attributes(Process=process, LinearPlant=process.plant, Valve=Valve())
    has_attributes(Point=Point(), WriteRefused=WriteRefused({Point(): "no"}))
    with VirtualPLC([process]) as plc:
        has_attributes(VirtualPLC=plc)
    with VirtualRtuPLC([process]) as plc:
        has_attributes(VirtualRtuPLC=plc)

    tuner = Autotuner(dt=0.5, output=0, amplitude=10)
    while not tuner.done:
        process.write(tuner.step(process.read()))
        process.advance(0.5)
    result = tuner.result()
    has_attributes(Autotuner=tuner, record=tuner.record(), tune=result, parameter=result.parameters[0])
    has_attributes(design=result, tune=tune_record(tuner.record(), "mann", headroom=2))


# Commands


@pytest.mark.parametrize("name", frozen("commands.json"))
def test_a_command_takes_its_arguments_and_flags(name):
    then, now = frozen("commands.json")[name], get_command(app).commands[name]
    arguments = [each for each in now.params if each.param_type_name == "argument"]
    present = {flag: each for each in now.params for flag in each.opts if flag.startswith("-")}
    present |= {f"argument {number}": each for number, each in enumerate(arguments, 1)}
    assert then.keys() <= present.keys()
    required = {key: old["takes"][0] for key, old in then.items() if old.get("required")}
    for key, old in then.items():
        default = str(present[key].default) if isinstance(present[key].default, Path) else present[key].default
        assert old.get("required") or default == old.get("default"), key
        assert not old.get("repeats") or present[key].multiple or present[key].nargs == -1, key
        for value in old.get("takes", [None]):
            pairs = (required | {key: value}).items()
            words = [word for pair in pairs for word in pair if word and not word.startswith("argument ")]
            now.make_context(name, words)  # parses, and runs nothing


@pytest.mark.parametrize(
    "line",
    [
        "design --num 5 --den 10,1 --delay 0.6 --dt 0.1 --compare --json",
        "identify tune.csv --json",
        "tune plant.toml oven --refit 1 --json",
    ],
    ids=lambda line: line.split()[0],
)
def test_a_command_prints_its_fields(folder, line):
    has_fields(f"{line.split()[0]} --json", json.loads(command(line)))


# Configurations, scenarios and the saved model


def test_a_configuration_with_every_key_is_accepted(folder):
    command("history every_key.toml")  # unlike `check`, it opens no link


@pytest.mark.parametrize("name", ["every_action", "every_plant", "controller_link", "controller_listen"])
def test_a_scenario_passes(folder, name):
    result = run_scenario(f"{name}.toml")
    assert result.passed, str(result)
    has_attributes(scenario=result, check=result.checks[0], event=result.events[0], trend=result.trends["oven"])


# The history


def rows(text):
    """The header, and the rows. A date is compared as a moment, since it is printed in the local time zone."""
    header, *body = csv.reader(text.splitlines())
    return header, [[datetime.fromisoformat(cell) if "T" in cell else cell and float(cell) for cell in r] for r in body]


@pytest.mark.parametrize(("which", "name"), [("oven", "oven.csv"), ("kiln", "kiln.csv"), ("--tune 1", "tune.csv")])
def test_the_history_exports_the_same_columns_and_rows(folder, which, name):
    (header, body), (new_header, new_body) = rows(frozen(name)), rows(command(f"history plant.toml {which} --csv -"))
    assert new_header[: len(header)] == header
    assert [row[: len(header)] for row in new_body] == body


def test_a_stored_tune_gives_the_same_plant(folder):
    then, now = frozen("model.json"), json.loads(command("tune plant.toml oven --refit 1 --apply --json"))
    assert (now["ku"], now["pu"]) == pytest.approx((then["ku"], then["pu"]), rel=0.1)


def test_a_run_resumes_from_the_history(folder):
    then = frozen("stored.json")
    with instance() as ask:
        for path, old in then["answers"].items():
            assert part(ask("GET", path), old) == old, path
        events = ask("GET", "/api/events?limit=1000")["events"]
        assert part(events[-len(then["events"]) :], then["events"]) == then["events"]

        first = then["answers"][f"{OVEN}/gains"]["earlier"][-1]
        command(f"history plant.toml oven --rollback --to {first['number']}")
        assert part(ask("GET", OVEN)["gains"], first["gains"]) == first["gains"]
        command("set plant.toml kiln --acknowledge")
        wait_for(lambda: ask("GET", KILN)["trip"] is None)
    kept = rows(command("history plant.toml oven --csv -"))[1]
    assert all(row in [each[: len(row)] for each in kept] for row in rows(frozen("oven.csv"))[1])


# HTTP


def test_the_routes_answer_with_their_fields(folder):
    with instance() as ask:
        get, changed = partial(ask, "GET"), partial(has_fields, "a changed loop")

        # The tank is too slow for its test to end, so there is a loop of each kind: tuning, tripped and neither.
        changed(ask("POST", f"{TANK}/test", amplitude=10, setpoint=55, timeout=3600))
        wait_for(lambda: any(loop["tune"] for loop in get("/api/loops")["loops"]))
        has_fields("GET /api/loops", get("/api/loops"))
        has_fields("status --json", json.loads(command("status plant.toml --json")))
        has_fields("GET LOOP", get(OVEN), get(KILN), get(TANK))
        changed(ask("DELETE", f"{TANK}/test"))

        def relay_test():
            """A stalled machine can spoil one, and it is then repeated."""
            ask("POST", f"{OVEN}/test")
            wait_for(lambda: get(OVEN)["state"] != "tuning")
            return not wait_for(lambda: get(f"{OVEN}/test")["last"])["failure"]

        wait_for(relay_test)
        has_fields("GET LOOP/test", get(f"{OVEN}/test?amplitude=5&setpoint=51&timeout=60"))
        proposal = ask("POST", f"{OVEN}/proposals", rule="simc", options={"tc": 2})
        changed(ask("POST", f"{OVEN}/gains", proposal=has_fields("POST LOOP/proposals", proposal)["id"]))
        has_fields("GET LOOP/gains", get(f"{OVEN}/gains"))
        changed(ask("POST", f"{OVEN}/rollback", number=1))
        changed(ask("PATCH", OVEN, setpoint=52, mode="manual", output=21))
        changed(ask("PATCH", KILN, acknowledge=True))
        has_fields("GET LOOP/trend", get(f"{OVEN}/trend?since=0&until=9999999999&points=100"))
        for path in ("/api/events", f"{OVEN}/events"):
            has_fields("events", get(f"{path}?limit=5"))

        rules = {rule["name"]: rule["options"] for rule in has_fields("GET /api/rules", get("/api/rules"))["rules"]}
        assert part(rules, frozen("rules.json")) == frozen("rules.json")

        families = text_string_to_metric_families(get("/metrics"))
        samples = [(family.type, sample) for family in families for sample in family.samples]
        for name, old in frozen("metrics.json").items():
            labels = [sample.labels for kind, sample in samples if (sample.name, kind) == (name, old["type"])]
            assert labels, name
            for label, values in old["labels"].items():
                assert set(values) <= {each[label] for each in labels}, name

        assert "<html" in get("/")
        has_fields("a refusal", ask("PATCH", OVEN, 401, token="wrong", setpoint=50))
        has_fields("a refusal", get("/api/loops/none", 404))
        has_fields("a refusal", ask("PATCH", OVEN, 409, mode="auto", output=21))
        has_fields("a refusal", ask("PATCH", OVEN, 422, setpoint="high"))
