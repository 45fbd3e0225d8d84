"""Arguments that several commands take."""

import getpass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ConfigArgument = Annotated[Path, Argument(metavar="CONFIG", help="The configuration file.", show_default=False)]
LoopArgument = Annotated[str, Argument(metavar="LOOP", help="The name of a loop in it.", show_default=False)]
JsonFlag = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]


def operator() -> str:
    """Who is at the command line, for the audit trail."""
    try:
        return f"{getpass.getuser()} on the command line"
    except (KeyError, OSError):
        return "the command line"
