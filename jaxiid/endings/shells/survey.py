"""The mass, minimum and maximum of each shell, by Monte Carlo, and then by gradient ascent."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from jaxiid.endings.shells.blocks import blocking, rows_of, run_in_shells
from jaxiid.endings.shells.geometry import Geometry
from jaxiid.execution import Host, Rng, Runner, Seed
from jaxiid.latent import Piece
from jaxiid.rounds import Latent
from jaxiid.rounds.propose import Block

CLIMBERS, ASCENT_STEPS = 64, 24  # the shells that hold the mass; a bound goes only part way to a maximum anyway
MOST_KEPT = 2**20  # ratios kept over all shells


@dataclass(frozen=True)
class Survey:
    """For each shell, of the log of the ratio of the latent density to the shell's shape."""

    size: int
    log_mean: Host
    lowest: Host  # log ŝ
    highest: Host  # (shells, kept), falling; the first column is log Ŝ
    best_points: Host


def survey_shells(run: Runner, rng: Rng, piece: Piece, geometry: Geometry, size: int) -> Survey:
    count = len(geometry)
    kept = min(size, max(32, min(size // 8, MOST_KEPT // count)))
    total, lowest = np.full(count, -np.inf), np.full(count, np.inf)
    highest, best_points = np.full((count, kept), -np.inf), np.zeros((count, geometry.dim))

    def summarise(block: Block, wanted: int) -> list[tuple[Any, ...]]:
        shells, starts = np.unique(np.asarray(block.shell)[:wanted], return_index=True)
        parts = np.split(np.asarray(block.log_ratio)[:wanted], starts[1:])
        (points,) = rows_of(starts + [ratios.argmax() for ratios in parts], block.z)
        rows = zip(shells, parts, points, strict=True)
        return [
            (shell, logsumexp(ratios), ratios.min(), np.sort(ratios)[-kept:], point) for shell, ratios, point in rows
        ]

    sizes, blocks = np.full(count, size), blocking(piece, count * size)
    for rows in run_in_shells(run, piece, geometry.table(), blocks, Seed.drawn_from(rng), sizes, summarise):
        for shell, log_sum, low, high, point in rows:
            if high[-1] >= highest[shell, 0]:
                best_points[shell] = point
            total[shell], lowest[shell] = np.logaddexp(total[shell], log_sum), min(lowest[shell], low)
            highest[shell] = np.sort(np.r_[highest[shell], high])[::-1][:kept]
    return Survey(size, total - np.log(size), lowest, highest, best_points)


def ascend(latent: Latent, geometry: Geometry, survey: Survey) -> tuple[Host, Host]:
    """Climb the ratio within the heaviest shells, from their best points. Returns each shell's maximum and ratio."""
    maxima, ratios = survey.best_points.copy(), survey.highest[:, 0].copy()
    shells = np.argsort(-(geometry.log_volumes + ratios), kind="stable")[:CLIMBERS]
    z, dim = maxima[shells], geometry.dim
    inner, outer = np.exp(geometry.edges[shells] + 1e-6), np.exp(geometry.edges[shells + 1] - 1e-6)
    mean, square = np.zeros((2, *z.shape))  # Adam's moments
    for number, pace in enumerate(np.geomspace(0.2, 0.005, ASCENT_STEPS), start=1):
        values, gradients = latent.scores(z)
        found, ratio = geometry.locate(z, values)
        higher = (found == shells) & (ratio > ratios[shells])
        maxima[shells[higher]], ratios[shells[higher]] = z[higher], ratio[higher]
        radius = np.linalg.norm(z, axis=1, keepdims=True)
        gradients = np.nan_to_num(radius * gradients + (dim - geometry.rates[shells, None]) * z / radius)
        gradients = np.clip(gradients, -1e12, 1e12)
        mean, square = 0.5 * (mean + gradients), 0.9 * square + 0.1 * gradients**2
        z = z + pace * radius / dim**0.5 * mean / (1 - 0.5**number) / (np.sqrt(square / (1 - 0.9**number)) + 1e-8)
        radius = np.linalg.norm(z, axis=1)
        z *= (np.clip(radius, inner, outer) / radius)[:, None]
    return maxima, ratios
