"""Choose the products of `Features.powers` that make up the precision of the rest.

Where the rest are normal given the hubs, a dozen products are exact, and hold however far out the hubs go. Over the
posterior's narrow range many others look much the same, and forward selection alone ends with dozens of those. So each
step searches among the neighbours of its best candidates, and a term that later ones have made needless is dropped.
"""

import numpy as np

from jaxiid.execution import Host
from jaxiid.maps.terms import products
from jaxiid.transports.conditional.map import BOUNDED, SECH, TANH

Term = tuple[int, ...]  # rows of the features; the first is 1, and pads shorter terms

PRODUCT = 4  # features in a term: two scales, their correlation, and the precision of the noise
# What one hub may bring, by the kinds of its features: any one, its bounded square, or a correlation's squares.
FORMS = ((), *((kind,) for kind in range(SECH + 1)), (BOUNDED, BOUNDED), (TANH, SECH), (SECH, SECH))


def _neighbours(terms: list[Term], hubs: int) -> set[Term]:
    """With the part of one hub replaced."""
    stems = {(hub, tuple(n for n in term if n and (n - 1) % hubs != hub)) for term in terms for hub in range(hubs)}
    found = ((*stem, *(1 + hubs * kind + hub for kind in form)) for hub, stem in stems for form in FORMS)
    return {(0,) * (PRODUCT - len(term)) + tuple(sorted(term)) for term in found if len(term) <= PRODUCT}


def stepwise(powers: Host, hubs: int, targets: Host, weights: Host, given: list[int], most: int, floor: float) -> Host:
    """The `given` features, and then terms for as long as the best explains more than the best of so many would by
    chance, or until the mean squared residual is down to `floor`. `targets` has a row for each output."""
    root, gain = np.sqrt(weights / weights.sum()), 0.0
    chosen = fixed = [(0,) * (PRODUCT - 1) + (n,) for n in (0, *given)]
    fresh, targets = _neighbours(chosen[:1], hubs), targets * root

    def columns(terms: list[Term]) -> Host:
        rows = products(powers, np.array(terms)) * root
        return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)

    for _ in range(3 * most):
        basis, upper = np.linalg.qr(columns(chosen).T)
        residuals, inverse = targets - targets @ basis @ basis.T, np.linalg.pinv(upper, rcond=0)
        losses = (((targets @ basis @ inverse.T) ** 2).sum(axis=0) / (inverse**2).sum(axis=1))[len(fixed) :]
        if losses.min(initial=np.inf) < 0.7 * gain:  # the last step still gains after this, so the search must end
            needless, gain = chosen[len(fixed) + losses.argmin()], gain - losses.min() / 0.7
            chosen, fresh = [term for term in chosen if term != needless], fresh | _neighbours([needless], hubs)
            continue
        if (total := (residuals**2).sum()) <= floor or len(chosen) >= most:
            break
        gains = dict[Term, float]()
        while fresh:
            rows = columns(terms := sorted(fresh))
            sizes = np.vecdot(rows := rows - rows @ basis @ basis.T, rows)
            gains |= zip(terms, np.where(sizes > 1e-18, ((rows @ residuals.T) ** 2).sum(1) / sizes, 0), strict=True)
            best = sorted(gains, key=gains.__getitem__, reverse=True)
            fresh = _neighbours(best[:4], hubs) - gains.keys()
        if not (gain := gains[best[0]]) > total * (2 + 2 * np.log(len(gains) + 1)) * (root**4).sum():
            break
        chosen = [*chosen, best[0]]
        fresh = _neighbours(chosen[:1] + chosen[-3:], hubs) | set(best[1:100])
    return np.array(chosen, np.int32)
