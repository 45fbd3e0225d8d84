"""The two consoles. Markup is off, so that a name from a user's file is printed as it is."""

import json
from typing import Any

from rich.console import Console

from loopwright.plain import finite

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def warn(message: str) -> None:
    err.print(f"warning: {message}", style="yellow")


def print_json(value: dict[str, Any]) -> None:
    print(json.dumps(finite(value), indent=2, allow_nan=False))
