"""Which folder may import which, and that no files import each other in a circle."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
CLOCKS_AND_IO = {"time", "datetime", "socket", "sqlite3", "subprocess", "threading", "serial", "pathlib", "os"}

# From the bottom up. A module belongs to the longest name that it begins with, and imports only from there or below.
ORDER = [
    "loopwright_bridge",
    "loopwright_bridge.modbus",
    "loopwright_sim",
    *(
        f"loopwright.{name}"
        for name in (
            *("errors", "durations", "environment", "disk", "plain", "plugins", "terminal", "control"),
            *("tuning.models", "tuning.analysis", "tuning.rules", "tuning.design", "tuning.fit", "tuning.relay"),
            *("tuning", "recordings", "identification", "reports"),
            *(
                "engine.program",
                "engine.spec",
                "engine.changes",
                "engine.messages",
                "engine.words",
                "engine.points",
                "engine.stages",
            ),
            *(
                "engine",
                "config",
                "links",
                "store",
                "service",
                "web",
                "hil",
                "api",
                "cli",
                "cli.commands",
                "cli.app",
                "__main__",
            ),
        )
    ),
]
FILES = {
    ".".join(path.relative_to(ROOT / root).with_suffix("").parts).removesuffix(".__init__"): path
    for root in ("runtime", "sim", "firmware_bridge")
    for path in (ROOT / root).rglob("*.py")
}
KINDS = [module for module, path in FILES.items() if path.stem == "__init__" and path.parent.parent.name == "links"]
CONTROL_PROCESS = ["loopwright.engine.process", "loopwright_bridge.modbus.link", *KINDS]


def imports(module):
    """All of them, also those inside a function or for type checking alone."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            found |= {name if (name := f"{node.module}.{alias.name}") in FILES else node.module for alias in node.names}
    return found


def inside(module, folder):
    return f"{module}.".startswith(f"{folder}.")


def level(module):
    return ORDER.index(max((folder for folder in ORDER if inside(module, folder)), key=len))


def test_every_folder_has_its_place_in_the_order():
    folders = {module for module, path in FILES.items() if path.stem == "__init__"}
    assert folders - {*ORDER, *KINDS} == {"loopwright"}


def test_a_folder_imports_only_those_below_it():
    ours = FILES.keys() - {"loopwright"}  # which only gathers the public names
    assert [(m, other) for m in ours for other in imports(m) & ours if level(other) > level(m)] == []


def test_no_files_import_each_other_in_a_circle():
    graph = {module: imports(module) & FILES.keys() for module in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(
        FILES
    )  # a circle raises CycleError, which names it


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("loopwright_bridge", {"loopwright"}),
        ("loopwright_sim", {"loopwright"}),
        ("loopwright.control", CLOCKS_AND_IO | {"numpy", "scipy", "loopwright_bridge", "loopwright_sim"}),
        ("loopwright.tuning", CLOCKS_AND_IO | {"loopwright_bridge"}),
    ],
)
def test_a_layer_imports_nothing_that_it_must_not(folder, forbidden):
    used = {name.partition(".")[0] for module in FILES if inside(module, folder) for name in imports(module)}
    assert used and not used & forbidden


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [
        (
            "loopwright.engine.process, loopwright_bridge.modbus.link, " + ", ".join(KINDS),
            {"numpy", "scipy", "pydantic", "rich", "sqlite3"},
        ),
        ("loopwright.cli.app", {"numpy", "scipy", "pydantic", "plotly", "pymodbus", "starlette"}),
    ],
)
def test_the_control_process_and_the_help_stay_light(modules, heavy):
    code = f"import sys, {modules}; print({heavy} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
