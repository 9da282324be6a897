"""Shells with their bounds, and how they are built."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxiid.chains.visits import Visits
from jaxiid.endings.shells.blocks import Blocking, blocking
from jaxiid.endings.shells.bounds import first_bounds
from jaxiid.endings.shells.geometry import Geometry
from jaxiid.endings.shells.radii import MAX_LOG_RADIUS, Profile, Shells, automatic_edges, doubled, shape_shells
from jaxiid.endings.shells.survey import Survey, ascend, survey_shells
from jaxiid.execution import Host, Rng, Runner, SamplingError
from jaxiid.latent import Piece
from jaxiid.rounds import Latent
from jaxiid.rounds.propose import Table

UNCONTAINED = 0.1  # a tail share that shows the mass to lie beyond the reach of any shell
DRAWS_PER_POINT, LEAST_SURVEY = 50, 256  # for each shell: the survey then costs about half of what the draws do


@dataclass(frozen=True, eq=False)
class Envelope:
    """In shell j the envelope is exp(bounds[j]) times the shell's shape."""

    piece: Piece
    geometry: Geometry
    bounds: Host  # log S
    lowest: Host  # log s
    log_masses: Host  # of the target in each shell, from the survey
    block_size: int
    fused: bool = True

    @property
    def blocks(self) -> Blocking:
        return Blocking(self.block_size, self.fused)

    def for_draws(self, count: float) -> "Envelope":
        """With the blocks that suit so many draws."""
        size, fused = blocking(self.piece, count * self.cost, len(self.bounds))
        return replace(self, block_size=size, fused=fused)

    def blocks_for(self, proposals: float) -> Blocking:
        """Its own, unless so many more proposals would repay better ones."""
        return max(self.blocks, blocking(self.piece, proposals, len(self.bounds)), key=lambda blocks: blocks.fused)

    def locate(self, z: Host, values: Host) -> tuple[Host, Host]:
        """The shell of each latent point, and the log of the density over the envelope there."""
        shell, log_ratio = self.geometry.locate(z, values)
        return shell, log_ratio - self.bounds[shell]

    def above(self, z: Host, values: Host) -> Host:
        """The share of the density at each that stands above the envelope."""
        return -np.expm1(-np.fmax(self.locate(z, values)[1], 0))

    @cached_property
    def log_weights(self) -> Host:
        """The envelope's own mass in each shell."""
        return self.geometry.log_volumes + self.bounds

    @cached_property
    def log_weight(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights))

    @cached_property
    def shares(self) -> Host:
        """Of the proposals, for each shell."""
        return np.exp(self.log_weights - self.log_weight)

    @cached_property
    def log_mass(self) -> float:
        """Of the target, by the survey."""
        return float(np.logaddexp.reduce(self.log_masses))

    @cached_property
    def table(self) -> Table:
        return self.geometry.table(self.log_weights)

    @property
    def cost(self) -> float:
        """Proposals for each accepted draw."""
        return float(np.exp(min(self.log_weight - self.log_mass, 200)))

    @property
    def tail_share(self) -> float:
        """Of the target's mass, in the last two shells."""
        return _tail_share(self.log_masses)


def _tail_share(log_masses: Host) -> float:
    return float(np.exp(np.logaddexp.reduce(log_masses[-2:]) - np.logaddexp.reduce(log_masses)))


def _lay_shells(
    run: Runner, rng: Rng, piece: Piece, visits: Visits, hand_set: Shells | None, tolerance: float, draws: float
) -> tuple[Geometry, Survey]:
    """Survey shells, doubling their reach while a draw could land in the last of them or beyond."""
    size = int(np.clip(draws / DRAWS_PER_POINT, LEAST_SURVEY, piece.effort.survey_points))
    size = hand_set.size if hand_set else size
    directions = rng.integers(2**63)
    uniform = len(hand_set.log_radii) if hand_set else 0

    def profile() -> Profile:
        return Profile(Latent(run, piece), np.random.default_rng(directions))

    def survey(edges: Host, size: int) -> tuple[Geometry, Survey]:
        geometry = shape_shells(profile(), piece.base.dim, edges, uniform)
        return geometry, survey_shells(run, rng, piece, geometry, size)

    edges = automatic_edges(profile(), hand_set, visits.points)
    while True:
        geometry, found = survey(edges, size)
        heavy = _tail_share(geometry.log_volumes + found.log_mean) > min(tolerance / 30, 1e-4)
        if not heavy or edges[-1] > MAX_LOG_RADIUS - 0.5:
            return geometry, found
        edges = doubled(edges)


def build_envelope(
    run: Runner, rng: Rng, piece: Piece, visits: Visits, hand_set: Shells | None, tolerance: float, draws: float
) -> tuple[Envelope, Host]:
    """The envelope, and the latent points at which the density stands highest above the shells' shapes.

    `draws` is how many it is expected to make, its test included.
    """
    geometry, survey = _lay_shells(run, rng, piece, visits, hand_set, tolerance, draws)
    log_masses = geometry.log_volumes + survey.log_mean
    if not np.isfinite(log_masses).any():
        raise SamplingError(
            "The density is zero at every point of the survey, so its support has no volume near the start. "
            "If the parameters obey an equation, such as summing to one, remove one, or declare a simplex."
        )
    maxima, ratios = ascend(Latent(run, piece), geometry, survey)
    bounds = first_bounds(geometry, survey, ratios, geometry.locate(visits.points, visits.values), tolerance)
    envelope = Envelope(piece, geometry, bounds, survey.lowest, log_masses, *blocking(piece, 0, len(bounds)))
    return envelope, maxima[np.argsort(-(ratios + geometry.log_volumes), kind="stable")]
