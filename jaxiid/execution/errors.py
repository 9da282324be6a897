"""What jaxiid raises and warns of."""

import importlib
from types import ModuleType
from typing import Any


class SamplingError(RuntimeError):
    """No draws could be made, or the budget of evaluations is spent. Then `result` may hold flagged draws."""

    result: Any = None


class ImproperError(SamplingError):
    """The target has no draws, so no other way of fitting it is tried."""


class StoppedError(SamplingError):
    """A limit that the user set has been reached."""


class OutOfTimeError(StoppedError):
    """The time for the call, or for one step of it, is up."""


class ReliabilityWarning(UserWarning):
    """The draws came back, but a check failed. `result.report.problems` says which."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C arrived. `result` holds the draws made so far, marked as partial."""

    def __init__(self, result: Any, kept: str = "") -> None:
        super().__init__(
            f"stopped after {kept or f'{result.report.num_draws:,} draws'}. They are in this exception's `result`; "
            "at a prompt or in a notebook, that is `sys.last_value.result`."
        )
        self.result = result


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, which could not be imported. "
            f'Install it with `pip install {module.split(".")[0]}`, or `pip install ".[{extra}]"` in a clone of jaxiid.'
        ) from error
