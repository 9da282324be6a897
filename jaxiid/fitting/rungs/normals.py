"""The normal of the rest given the hubs, from Laplace's approximation at some design points."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxiid.execution.node import Host, precision
from jaxiid.pilot.marginal import Solutions
from jaxiid.transport.conditional import Features, Regressed
from jaxiid.transport.sparse import Elimination
from jaxiid.transport.terms import FACTORS, Terms, choose_factors, fit_terms

MOST_TERMS, WIDE = 32, 0.15
MOST_MONOMIALS, MOST_WEIGHTS = 45, 150_000  # the second bounds them times the coordinates, and so their work
HELD_BACK = 4  # one design point in this many judges the regression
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


def degree_within(hubs: int, most: float) -> int:
    """The highest at which there are at most so many monomials, and at least 1."""
    return max(n for n in range(1, 5) if n == 1 or math.comb(hubs + n, n) <= most)


def features_for(hubs: Host, weights: Host, size: int) -> Features:
    """Polynomials of the highest degree that stays cheap for `size` coordinates. `hubs` are a weighted sample."""
    count, loc = hubs.shape[1], weights @ hubs
    centred = hubs - loc
    scales = np.sqrt(weights @ centred**2) + 1e-300
    values, vectors = np.linalg.eigh((centred / scales).T * weights @ (centred / scales))
    whitener = (vectors / np.sqrt(np.maximum(values, 1e-8))) @ vectors.T / scales
    most = np.clip(MOST_WEIGHTS // size, 21, MOST_MONOMIALS)
    degree = degree_within(count, most)
    # The features are 1, the hubs and their squares, so three factors make any monomial of degree four but abcd.
    degrees, monomials = np.r_[np.zeros((1, count)), np.eye(count), 2 * np.eye(count)], {}
    for factors in itertools.combinations_with_replacement(range(len(degrees)), min(degree, FACTORS)):
        if (powers := degrees[list(factors)].sum(axis=0)).sum() <= degree:
            monomials[powers.sum(), powers.tobytes()] = (0,) * (FACTORS - len(factors)) + factors
    return Features(
        loc[:, None], whitener, scales[:, None], np.array([monomials[key] for key in sorted(monomials)], np.int32)
    )


def regression_matrix(smooth: Host, weights: Host | float = 1.0) -> Host:
    """Targets with points in columns, times this, are the weights of the features."""
    weighted = smooth * weights
    gram = weighted @ smooth.T
    return np.linalg.solve(gram + 1e-6 * np.diag(np.diag(gram)), weighted).T


def _precision(elimination: Elimination, entries: Host) -> sparse.csc_array:
    lower = sparse.csc_array((entries, (elimination.rows, elimination.columns)))
    return lower + sparse.tril(lower, -1).T


def constant(elimination: Elimination, design: Design) -> Regressed:
    """The same normal whatever the hubs."""
    weights = np.r_[np.zeros(elimination.size), np.median(design.solutions.entries, axis=0)][:, None]
    return Regressed(
        (design.weights @ design.solutions.modes)[:, None], Terms(np.zeros((1, FACTORS), np.int32), weights)
    )


def regressed(elimination: Elimination, features: Features, design: Design) -> tuple[Regressed, Host, Host]:
    """And, at held-back points, their weights and the variances that its errors would add to the log weights."""
    found, size = design.solutions, elimination.size
    centre, powers = design.weights @ found.modes, features.powers(design.hubs.T, np)
    pairs = zip(found.entries, found.modes, strict=True)
    targets = np.c_[[_precision(elimination, entries) @ (mode - centre) for entries, mode in pairs], found.entries].T
    units = np.median(abs(found.entries[:, :size]), axis=0) ** -0.5
    scaled = targets * np.r_[units, units[elimination.rows] * units[elimination.columns]][:, None]
    # Deep in a neck the entries are huge, and so is their rounding.
    noise = (1e-6 if precision() == np.float64 else 1.0) * abs(scaled[size:]).max(axis=0)
    weights, held = 1 / (1 + noise) ** 2, np.arange(len(design.hubs)) % HELD_BACK == 0
    if len(scaled) > len(weights):  # as many combinations of the outputs as there are points say the same
        scaled = np.linalg.qr(scaled, mode="r")
    # A wide hub's negative powers are always in, since a prior's part that the diagonal hides can be all of a pivot.
    partners, count = np.arange(len(powers)), len(features.scales)
    given = [1 + count * n + hub for hub in np.flatnonzero(features.scales > WIDE)[: MOST_TERMS // 4] for n in (1, 2)]
    factors = choose_factors(powers[:, ~held], scaled[:, ~held], weights[~held], MOST_TERMS, partners, FLOOR, given)

    def fit(which: Host) -> Terms:
        return fit_terms(powers[:, which], targets[:, which], weights[which], factors, -(-len(factors) // 8) * 8)

    errors = []
    for n, miss in zip(np.flatnonzero(held), (fit(~held)(powers[:, held]) - targets[:, held]).T, strict=True):
        slopes = miss[:size] - _precision(elimination, miss[size:]) @ (found.modes[n] - centre + found.deviates[n])
        try:
            errors.append(abs(slopes @ splu(_precision(elimination, found.entries[n]).tocsc()).solve(slopes)))
        except RuntimeError:  # a curvature that underflowed to 0
            errors.append(np.inf)
    return Regressed(centre[:, None], fit(held | ~held)), design.weights[held], np.array(errors)
