"""The normal of the rest given the hubs, from Laplace's approximation at some design points."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxiid.execution import Host, precision
from jaxiid.maps.terms import FACTORS, Terms, fit_terms
from jaxiid.sparse.factor import Elimination
from jaxiid.transports.conditional.map import Features, Regressed
from jaxiid.transports.conditional.marginal import Solutions
from jaxiid.transports.conditional.selection import stepwise
from jaxiid.transports.triangular.importance import relevance

FEWEST_TERMS, MOST_TERMS, MOST_WEIGHTS = 32, 64, 200_000  # that may be chosen; every proposal pays for each weight
WIDE, MOST_WIDE = 0.15, 8  # a hub with so large a deviation may well be the log of a scale
FARTHEST = 1e-4  # the weight of a point with no mass, which still shows the terms of a neck
SKETCH = 24  # random combinations of the outputs, which show what a term explains as well as all of them would
MOST_BLAME, SELECTIONS = 0.1, 3  # a point with more than this share of the error is discounted, and terms chosen anew
FLOOR = 1e-6  # a squared error, in the units of the precision's diagonal, that no log weight would show


@dataclass(frozen=True)
class Design:
    hubs: Host
    weights: Host  # that make them a sample of the marginal
    solutions: Solutions

    @classmethod
    def joined(cls, designs: list["Design"]) -> "Design":
        hubs, weights = np.concatenate([d.hubs for d in designs]), np.concatenate([d.weights for d in designs])
        columns = zip(*(design.solutions for design in designs), strict=True)
        return cls(hubs, weights / weights.sum(), Solutions(*map(np.concatenate, columns)))


def _times(elimination: Elimination, entries: Host, vectors: Host) -> Host:
    """Each precision times its own vector. Points lie in columns."""
    size, rows, columns = elimination.size, np.asarray(elimination.rows), np.asarray(elimination.columns)
    product = entries[:size] * vectors
    for one, other in ((rows[size:], columns[size:]), (columns[size:], rows[size:])):
        sums = sparse.csr_array((np.ones(len(one)), (one, np.arange(len(one)))), (size, len(one)))
        product += sums @ (entries[size:] * vectors[other])
    return product


def constant(elimination: Elimination, design: Design) -> Regressed:
    """The same normal whatever the hubs."""
    weights = np.r_[np.zeros(elimination.size), np.median(design.solutions.entries, axis=0)][:, None]
    centre = (design.weights @ design.solutions.modes)[:, None]
    return Regressed(centre, Terms(np.zeros((1, FACTORS), np.int32), weights))


def regressed(elimination: Elimination, features: Features, design: Design) -> Regressed:
    found, size = design.solutions, elimination.size
    centre, powers = design.weights @ found.modes, features.powers(design.hubs.T, np)
    targets = np.r_[_times(elimination, found.entries.T, (found.modes - centre).T), found.entries.T]
    units = np.median(abs(found.entries[:, :size]), axis=0) ** -0.5
    scaled = targets * np.r_[units, units[elimination.rows] * units[elimination.columns]][:, None]
    # Deep in a neck the entries are huge, and so is their rounding.
    noise = (1e-6 if precision() == np.float64 else 1.0) * abs(scaled[size:]).max(axis=0)
    weights = np.maximum(relevance(design.weights) ** 2, FARTHEST) / (1 + noise) ** 2
    most = np.clip(MOST_WEIGHTS // len(scaled), FEWEST_TERMS, MOST_TERMS)
    if len(scaled) > SKETCH:
        scaled = np.random.default_rng(0).standard_normal((SKETCH, len(scaled))) @ scaled / SKETCH**0.5
    # A wide hub's negative powers are always in, since a prior's part that the diagonal hides can be all of a pivot.
    count, some = len(features.scales), slice(None, None, 1 + len(weights) // 600)
    given = [1 + count * n + hub for hub in np.flatnonzero(features.scales > WIDE)[:MOST_WIDE] for n in (1, 2)]
    for _ in range(SELECTIONS):
        factors = stepwise(powers[:, some], count, scaled[:, some], weights[some], given, most, FLOOR / 100)
        misses = ((fit_terms(powers, scaled, weights, factors, len(factors))(powers) - scaled) ** 2).sum(axis=0)
        allowed = MOST_BLAME * weights @ misses + FLOOR * weights.sum()
        if (weights * misses).max() <= allowed:
            break
        # One poor solve, which no term explains, would make every further term look like chance.
        weights = np.where(weights * misses > allowed, allowed**2 / weights / misses**2, weights)
    return Regressed(centre[:, None], fit_terms(powers, targets, weights, factors, -(-len(factors) // 8) * 8))
