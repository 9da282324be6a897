"""What a call has spent, against its limits: evaluations of the density, and time."""

import time
from dataclasses import dataclass

import numpy as np

from jaxiid.execution.errors import StoppedError
from jaxiid.execution.node import Host


@dataclass
class Deadline:
    """One for a whole call, so that moving it stops the jobs that are under way."""

    at: float = np.inf  # by `time.monotonic`
    began: float = 0.0  # the call

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls((now := time.monotonic()) + seconds, now)

    @property
    def used(self) -> float:
        return time.monotonic() - self.began

    @property
    def left(self) -> float:
        return self.at - time.monotonic()


@dataclass
class Ledger:
    """What one job has spent. Jobs' ledgers are added in order, so the totals do not depend on who ran them."""

    budget: float
    spent: int = 0
    nan_count: int = 0
    nan_example: Host | None = None
    work: float = 0.0  # rough nanoseconds, from the sizes of the programs and never from the clock

    def charge(self, evaluations: int, work: float) -> None:
        """A batch that would overrun the budget is refused, which leaves room for a few last draws."""
        if self.spent + evaluations > self.budget:
            raise StoppedError(
                f"The budget of {self.budget:,.0f} density evaluations is spent. Raise max_evaluations, "
                "loosen the tolerance, or reparametrise the model so that it is closer to a normal."
            )
        self.spent, self.work = self.spent + int(evaluations), self.work + work

    def note_nans(self, points: Host, values: Host) -> None:
        """Count the finite points at which the density is NaN."""
        points = points[np.isnan(values)]
        if len(points := points[np.isfinite(points).all(axis=1)]):
            self.count_nans(len(points), points[abs(points).max(axis=1).argmin()])

    def count_nans(self, count: int, example: Host | None) -> None:
        """The mildest example is kept, since a NaN at ordinary values says more than one from an overflow far out."""
        self.nan_count += count
        if example is not None and (self.nan_example is None or abs(example).max() < abs(self.nan_example).max()):
            self.nan_example = example.astype(float)
