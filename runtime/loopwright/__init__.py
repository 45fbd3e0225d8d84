"""A real-time PID runtime with a relay auto-tuner.

The names exported here are the public interface; the modules below are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from loopwright.control.gains import Gains
from loopwright.control.pid import PID
from loopwright.errors import TuningError

if TYPE_CHECKING:
    from loopwright.tuning.autotuner import Autotuner
    from loopwright.tuning.design.from_model import design
    from loopwright.tuning.models.plant import FOPTD, Model

__all__ = ["FOPTD", "PID", "Autotuner", "Gains", "Model", "TuningError", "design"]

# Loaded on first use, so that a program that only controls does not pay for numpy and scipy.
_LAZY = {
    "Autotuner": "tuning.autotuner",
    "design": "tuning.design.from_model",
    "FOPTD": "tuning.models.plant",
    "Model": "tuning.models.plant",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
