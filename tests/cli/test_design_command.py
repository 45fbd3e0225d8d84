"""`loopwright design`, and loading a user's own code."""

import json
import sys

import pytest
import typer

from loopwright.cli import app as cli
from loopwright.cli.commands.design import command
from loopwright.cli.rule_options import RULE_HELP
from loopwright.errors import InputError
from loopwright.plugins import load_object
from loopwright.tuning.rules.catalogue import RULES

PLANT = "--num 5 --den 10,1 --delay 0.6"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, and gives its exit status, stdout and stderr."""
    app = typer.Typer(pretty_exceptions_enable=False)
    app.command()(command)
    monkeypatch.setattr(cli, "app", app)
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["loopwright", *arguments.split()])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_json_is_one_object_with_the_contracts_fields(run):
    status, out, _ = run(f"{PLANT} --rule jasim --option lam=1.5 --json")
    result = json.loads(out)
    assert (status, result["rule"], result["warnings"]) == (0, "jasim", [])
    assert result["foptd"] == {"gain": 5, "lag": 10, "delay": 0.6}
    assert result["gains"] == pytest.approx(
        {"kp": 1.5306, "ti": 3.184, "td": 0, "b": 0.4711, "c": 0, "n": 10}, rel=1e-3
    )
    assert (result["ku"], result["pu"], result["margins"]["ms"]) == pytest.approx((5.364, 2.344, 1.6375), rel=1e-3)


def test_the_stages_come_in_order_and_warnings_go_to_stderr(run):
    status, out, err = run(f"{PLANT} --rule zn")
    places = [out.index(word) for word in ("Ultimate point", "FOPTD", "Rule", "Gains", "Margins", "parallel", "band")]
    assert (status, places) == (0, sorted(places))
    assert "warning: Ms is 2.69" in err


def test_compare_accounts_for_every_rule(run):
    _, out, _ = run(f"{PLANT} --dt 0.1 --compare --json")
    result = json.loads(out)
    assert {row["rule"] for row in result["comparison"]} == set(RULES)
    assert list(result["refusals"]) == ["error-integral load"]


def test_the_help_names_every_rule():
    assert all(name in RULE_HELP for name in RULES)


def test_limits_turn_manns_pid_into_a_pi_that_just_reaches_them(run):
    _, out, _ = run(f"{PLANT} --rule mann --limits 0,100 --output 80 --step 25 --json")
    result = json.loads(out)
    assert result["gains"]["td"] == 0
    assert result["setpoint"]["peak_output"] == pytest.approx(20, rel=0.01)


def test_a_rule_comes_from_the_users_file(run, tmp_path):
    (tmp_path / "mine.py").write_text("from loopwright import Gains\ndef half(m): return Gains(0.5 / m.gain, m.lag)")
    _, out, _ = run(f"{PLANT} --rule mine.py:half --json")
    assert json.loads(out)["gains"]["kp"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (f"{PLANT} --rule lamda", 2, 'did you mean "lambda"'),
        (f"{PLANT} --option mss=2", 2, 'did you mean "ms"'),
        (f"{PLANT} --option ms", 2, "KEY=VALUE"),
        (f"{PLANT} --option ms=2 --option ms=3", 2, "twice"),
        (f"{PLANT} --rule math:pi", 2, "must be a function"),
        (f"{PLANT} --dt 0", 2, "dt must be"),
        (f"{PLANT} --limits 0,100", 2, "go together"),
        (f"{PLANT} --limits 0,100 --output 120", 2, "from 0 to 100"),
        (f"{PLANT} --report data.csv", 2, ".html"),
        (f"{PLANT} --report no/where.html", 2, "folder"),
        ("--num 5 --den 10s+1", 2, "--den takes"),
        ("--num 0 --den 1,1", 2, "not all 0"),
        ("--num 1,1,1 --den 1,1", 2, "higher order"),
        ("--num 1 --den 1,1 --delay -1", 2, "delay must be"),
        ("--num 1e300 --den 1e-300,1 --delay 1", 2, "between"),
        ("--num 1 --den 1,0", 1, "--dt"),
        (f"{PLANT} --rule error-integral --option mode=load", 1, "from 0.1 to 0.8"),
    ],
)
def test_a_failure_has_its_exit_status_and_a_message(run, arguments, status, message):
    found, out, err = run(f"{arguments} --json")
    assert (found, out) == (status, "")
    assert message in err


def test_a_users_file_runs_once_and_shadows_no_library(tmp_path):
    (tmp_path / "json.py").write_text("import dataclasses\n@dataclasses.dataclass\nclass Oven:\n    mass: 'float' = 1")
    assert load_object("json.py:Oven", tmp_path) is load_object(f"{tmp_path}/json.py:Oven")
    assert load_object("json:loads") is json.loads


@pytest.mark.parametrize(
    ("spec", "source", "message"),
    [
        ("own.py", "", "must be FILE.py:NAME"),
        ("other.py:f", "", "there is no file"),
        ("own.py:f", "def g(): ...", 'has no "f"; it defines g'),
        ("own.py:f", "\n1 / 0", "at line 2: ZeroDivisionError"),
        ("own.py:f", "def f(:", "SyntaxError"),
        ("own.py:f", "raise SystemExit", "SystemExit"),
        ("loopwright.absent:f", "", "No module named"),
    ],
)
def test_code_that_cannot_be_loaded_is_bad_input(tmp_path, spec, source, message):
    (tmp_path / "own.py").write_text(source)
    with pytest.raises(InputError, match=message):
        load_object(spec, tmp_path)
