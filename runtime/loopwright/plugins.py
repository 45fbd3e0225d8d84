"""Loading a user's own rule, link or plant from a file or an installed package."""

import hashlib
import sys
import traceback
from importlib import import_module, util
from pathlib import Path
from types import ModuleType
from typing import Any

from loopwright.errors import InputError


def load_object(spec: str, base_dir: Path | str = ".") -> Any:
    """The object that `FILE.py:NAME` or `package.module:NAME` names. A relative FILE is looked for in `base_dir`.

    Loading runs the module's code, once in a process.
    """
    source, _, name = spec.rpartition(":")
    is_file = source.endswith(".py")
    if not name.isidentifier() or not (is_file or all(part.isidentifier() for part in source.split("."))):
        raise InputError(f'"{spec}" must be FILE.py:NAME or package.module:NAME')
    path = (Path(base_dir) / Path(source).expanduser()).resolve()
    if is_file and not path.is_file():
        raise InputError(f"{spec}: there is no file {path}")
    try:
        module = _load_file(path) if is_file else import_module(source)
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"{spec}: loading {source} failed{place}: {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise InputError(f'{spec}: {source} has no "{name}"' + (f"; it defines {', '.join(own)}" if own else ""))
    return getattr(module, name)


def pinned(spec: str, base_dir: Path) -> str:
    """`spec` with the file that it leads to now, so that it stays the same if a symlink changes."""
    source, _, name = spec.rpartition(":")
    path = (base_dir / Path(source).expanduser()).resolve()
    return f"{path}:{name}" if source.endswith(".py") and path.suffix == ".py" else spec


def _load_file(path: Path) -> ModuleType:
    # Named after its whole path, so that a user's serial.py does not replace the library of that name.
    name = f"loopwright_plugin_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    if name not in sys.modules:
        spec = util.spec_from_file_location(name, path)
        assert spec and spec.loader  # true of every path that ends in .py
        sys.modules[name] = util.module_from_spec(spec)  # dataclasses look their module up while it runs
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
