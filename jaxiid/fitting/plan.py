"""The options of `fit` and `sample`, checked and read once, before any work is done."""

import difflib
import numbers
import operator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxiid.endings.shells.radii import Shells
from jaxiid.maps.base import Transport, as_transport
from jaxiid.maps.radial import Radial
from jaxiid.models.model import frozen_copy

MIN_TOLERANCE = 1e-6  # testing a tolerance takes some multiple of 1 / tolerance evaluations
MAX_OUTPUT_BYTES = 2**36  # more than nearly any machine holds; batches serve past it


def read_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool | np.bool_) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an int, such as 10_000, not {value!r}.")
    if (count := operator.index(value)) < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    return count


def check_output_size(num_draws: int, bytes_per_draw: int) -> None:
    if num_draws * bytes_per_draw > MAX_OUTPUT_BYTES:
        raise ValueError(
            f"{num_draws:,} draws would take {num_draws * bytes_per_draw / 2**30:,.0f} GiB, and the limit for one "
            f"result is {MAX_OUTPUT_BYTES // 2**30} GiB. Lower num_draws, or take them with Sampler.batches."
        )


def _check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


@dataclass(frozen=True)
class Plan:
    """The options, which `jaxiid.fit` lists, and what they mean."""

    method: str | None = None
    tolerance: float = 1e-3
    args: tuple[Any, ...] = ()
    constraints: Any = None
    transport: Any = None
    pilot: str | None = None
    shells: Shells | None = None
    starts: Any = None
    max_evaluations: float | None = None
    expected_draws: float = 10_000

    @classmethod
    def read(cls, given: dict[str, Any]) -> "Plan":
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:
                known += ["devices", "comm", "progress", "seed", "time_limit", "reuse"]
                close = difflib.get_close_matches(name, [*known, "num_draws"], 1)
                hint = f"Did you mean {close[0]!r}?" if close and close[0] != name else f"It takes: {', '.join(known)}."
                raise TypeError(f"This call has no option {name!r}. {hint}")
        options = cls(**given)
        return replace(options, args=frozen_copy(options.args))

    @cached_property
    def frame(self) -> Transport | None:
        """A transport that the user gave in full. `Radial` alone has no centre, so it goes inside a fitted map."""
        whole = not (self.transport is None or isinstance(self.transport, str | Radial))
        return as_transport(self.transport) if whole else None

    @property
    def automatic(self) -> bool:
        """Whether any map may be tried. Hand-set radii mean the paper's ellipsoids."""
        return self.transport is None and not self.shells

    @property
    def may_couple(self) -> bool:
        """Hand-set shells, or a transport, ask for an envelope."""
        return self.method == "coupling" or (self.method is None and self.automatic)

    def __post_init__(self) -> None:
        if self.method is not None:
            _check_choice(self.method, "method", ("coupling", "rejection", "minorization"))
        if self.method == "coupling" and (self.shells or isinstance(self.transport, str | Radial)):
            raise ValueError(
                "method='coupling' lays no shells, and fits a map of its own. Leave out shells= and transport=."
            )
        if self.pilot is not None:
            _check_choice(self.pilot, "pilot", ("hmc", "tmcmc"))
        if isinstance(self.transport, str):
            _check_choice(self.transport, "A transport given by name", ("affine", "flow"))
        elif self.transport is not None:
            as_transport(self.transport)
        for name in ("tolerance", "max_evaluations", "expected_draws"):
            value = getattr(self, name)
            if isinstance(value, numbers.Real) and not isinstance(value, bool):
                self.__dict__[name] = float(value)
            elif not (name == "max_evaluations" and value is None):
                raise TypeError(f"{name} must be a number, not {value!r}.")
        if not MIN_TOLERANCE <= self.tolerance < 1:
            raise ValueError(f"tolerance must be at least {MIN_TOLERANCE:g} and below 1, not {self.tolerance}.")
        if self.max_evaluations is not None and not 1 <= self.max_evaluations < np.inf:
            raise ValueError(f"max_evaluations must be finite and at least 1, not {self.max_evaluations}.")
        if not 1 <= self.expected_draws < np.inf:
            raise ValueError(f"expected_draws must be finite and at least 1, not {self.expected_draws}.")
        if not isinstance(self.args, tuple):
            raise TypeError(f"args must be a tuple, such as args=(data,), not a {type(self.args).__name__}.")
        if self.shells is not None and not isinstance(self.shells, Shells):
            raise TypeError(f"shells must be jaxiid.Shells(first, step, count), not {self.shells!r}.")
        if self.starts is not None and (isinstance(self.starts, dict | str) or not hasattr(self.starts, "__len__")):
            raise TypeError(f"starts must be a list of points, each shaped like init, not {self.starts!r}.")
