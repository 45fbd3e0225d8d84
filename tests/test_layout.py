"""Which package may import which."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
CLOCKS_AND_IO = {"time", "datetime", "socket", "sqlite3", "subprocess", "threading", "serial", "pathlib", "os"}


def imports(folder):
    nodes = [node for path in (ROOT / folder).rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    assert nodes
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("firmware_bridge", {"loopwright", "loopwright_sim"}),
        ("sim", {"loopwright"}),
        ("runtime/loopwright/control", CLOCKS_AND_IO | {"numpy", "scipy", "loopwright_bridge", "loopwright_sim"}),
        ("runtime/loopwright/tuning", CLOCKS_AND_IO | {"loopwright_bridge"}),
    ],
)
def test_a_layer_imports_nothing_that_it_must_not(folder, forbidden):
    assert not {name.partition(".")[0] for name in imports(folder)} & forbidden


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [
        ("loopwright.engine.process, loopwright_bridge.modbus.link", {"numpy", "scipy", "pydantic", "rich", "sqlite3"}),
        ("loopwright.cli.app", {"numpy", "scipy", "pydantic", "plotly", "pymodbus", "starlette"}),
    ],
)
def test_the_control_process_and_the_help_stay_light(modules, heavy):
    code = f"import sys, {modules}; print({heavy} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
