"""Fit a normal to points, using their gradients as well as their positions."""

import numpy as np

from jaxiid.execution import Host
from jaxiid.maps.affine import Affine


def fit_affine(z: Host, scores: Host) -> Affine:
    """Exact for a normal, however few the points: the geometric mean of Cov(z) and the inverse of Cov(score).

    Far points and steep ones are weighted down, so that heavy tails do no harm.
    """
    dim = z.shape[1]
    weights = np.ones(len(z))
    for rows in (z - np.median(z, axis=0), scores):
        sizes = (rows**2).sum(axis=1) + 1e-30
        weights *= np.minimum(1, np.quantile(sizes, 0.9) / sizes)
    weights /= weights.sum()
    # Stein's identity makes this -1. It fails if the density is flat or cut off, and then gradients mislead.
    if not -2 < weights @ ((z - weights @ z) * scores).sum(axis=1) / dim < -0.4:
        shrinkage = dim / (dim + len(z) / 10)
        moments = _covariance(z, weights, 1e-6)
        return Affine(weights @ z, _power((1 - shrinkage) * moments + shrinkage * np.diag(np.diag(moments)), 0.5))
    return matched_normal(z, scores, weights, 1.0)


def matched_normal(z: Host, scores: Host, weights: Host, reach: float) -> Affine:
    """The normal with these gradients at these points. Its centre is within `reach` deviations of their mean."""
    weights = weights / weights.sum()
    root = _power(_covariance(z, weights, 1e-4), 0.5)
    scale = _power(root @ _power(root @ _covariance(scores, weights, 1e-4) @ root, -0.5) @ root, 0.5)
    return Affine(weights @ z + scale @ np.clip(scale @ (weights @ scores), -reach, reach), scale)


def _covariance(rows: Host, weights: Host, ridge: float) -> Host:
    centred = rows - weights @ rows
    return (centred.T * weights) @ centred + ridge * np.eye(rows.shape[1])


def _power(symmetric: Host, exponent: float) -> Host:
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T
