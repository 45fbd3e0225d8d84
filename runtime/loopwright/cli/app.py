"""The `loopwright` command: its subcommands, and the exit status for each kind of error."""

import io
import os
import pkgutil
import sys
from importlib import import_module

import typer

from loopwright.cli import commands
from loopwright.cli.terminal import err
from loopwright.errors import InputError, JobError
from loopwright_bridge import LinkError

app = typer.Typer(
    help="Run and relay-tune PID loops over Modbus or serial.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in pkgutil.iter_modules(commands.__path__):
    if len(sys.argv) < 2 or sys.argv[1] in (module.name, "--help"):
        app.command(module.name)(import_module(f"{commands.__name__}.{module.name}").command)
app.callback()(lambda: None)


def main() -> None:
    # The matrices are small, so threads only slow a fit, and would take the core that the scans need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal that cannot show a degree sign is no reason to stop
    try:
        app(prog_name="loopwright")
    except (InputError, JobError, LinkError) as error:
        err.print(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
