"""`loopwright init`: write a starter configuration."""

from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument

from loopwright.errors import InputError
from loopwright.terminal import out


def command(
    path: Annotated[Path, Argument(metavar="[FILE]", help="The file to create.")] = Path("loopwright.toml"),
) -> None:
    """Write a commented starter configuration, which fits `loopwright sim` as it stands."""
    try:
        with path.open("xb") as file:
            file.write(resources.files("loopwright.config").joinpath("starter.toml").read_bytes())
    except FileExistsError:
        raise InputError(f"{path}: this file exists, and was left alone; name another") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    out.print(
        f"Wrote {path}. Edit it for your device, or start `loopwright sim` in another terminal. Then:\n"
        f"  loopwright check {path}\n"
        f"  loopwright tune {path} oven --apply\n"
        f"  loopwright run {path}"
    )
