"""Where the mass lies: walls, hubs, and a first normal for each mode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxiid.execution import Host, Rng, Runner
from jaxiid.fitting.copies import folded_in
from jaxiid.fitting.reach import Reach
from jaxiid.latent import Base, Piece
from jaxiid.latent.belief import Home
from jaxiid.maps import Affine
from jaxiid.maps.matching import fit_affine
from jaxiid.rounds import Latent
from jaxiid.search.laplace import Mode
from jaxiid.search.outside import Lead
from jaxiid.search.peaks import PeakSearch, mattering
from jaxiid.symmetry.copy import Copy
from jaxiid.symmetry.groups import Labels, Mirror
from jaxiid.transports.conditional.marginal import Marginal, Solver
from jaxiid.transports.conditional.structure import Structure

LOG_SCALES = np.geomspace(16, 710, 32)  # moves of one, from where it may begin to cost digits to where it overflows


@dataclass(frozen=True, eq=False)
class Terrain:
    """Modes lie among the hubs alone, or in all the coordinates; and then their normals are dense or diagonal."""

    base: Base
    seen: list[Mode]  # negligible ones too
    tolerance: float
    structure: Structure | None = None
    groups: Sequence[Labels | Mirror] = ()  # that leave the density unchanged
    top: Host | None = None  # the best peak of a mixture, in free coordinates
    prior: Host | None = None  # base points for the search outside: high draws from the prior, and covered tops
    reach: Reach | None = None  # where there are chains
    rugged: bool = False  # whether the search stopped while peaks still came
    explored: bool = True  # whether it had the time to end

    @property
    def modes(self) -> list[Mode]:
        return mattering(self.seen, self.tolerance)

    @property
    def axes(self) -> Host | None:
        """Those of the modes, if not all."""
        among_hubs = self.structure and len(self.seen[0].peak.loc) < self.base.dim
        return np.asarray(self.structure.partition.hubs) if self.structure and among_hubs else None

    def space(self, run: Runner) -> Latent:
        """The density whose modes they are."""
        if self.structure is None or self.axes is None:
            return Latent.plain(run, self.base)
        return Marginal(Solver(run, self.base, self.structure))

    def whole(self, run: Runner, points: Host) -> Host:
        """In all the base coordinates. Given the hubs, the rest lie at their mode."""
        if self.structure is None or self.axes is None:
            return points
        rest = Solver(run, self.base, self.structure).solve(points).modes
        return np.c_[points, rest][:, self.structure.partition.places]

    def normal(self, run: Runner, mode: Mode) -> Affine:
        """Near the mode's mass, in all the base coordinates."""
        if self.structure is None or self.axes is None:
            return mode.bulk
        centre = self.whole(run, mode.bulk.loc[None])[0]
        return Affine(np.where(np.isfinite(centre), centre, self.structure.loc), self.structure.scales)

    def peaks(self, run: Runner, modes: list[Mode]) -> Host:
        """In free coordinates."""
        return Latent.plain(run, self.base).free_points(self.whole(run, np.array([mode.peak.loc for mode in modes])))

    def search(self, run: Runner, rng: Rng) -> PeakSearch:
        """Climbs pass freely between the copies, and their ends are folded into one."""

        def reached(mode: Mode, points: Host) -> Host:
            assert self.reach
            return self.reach.covers(run, rng, mode, Piece(uncut, self.normal(run, mode)), self.whole(run, points))

        covers, uncut = reached if self.reach else None, replace(self.base, copy=Copy())
        if self.axes is not None or not self.base.copy:
            return PeakSearch(self.space(run), rng, self.seen, self.tolerance, covers)
        whole = Latent.plain(run, uncut)
        return PeakSearch(whole, rng, self.seen, self.tolerance, covers, lambda u: folded_in(run, self.base, u))

    def own(self, u: Host) -> Host:
        """Points of the base space, in the coordinates of the modes."""
        return u if self.axes is None else u[:, self.axes]

    def climbed_from(self, run: Runner, rng: Rng, u: Host, most: int = 0) -> "Terrain":
        if not self.seen[0].peak.dense:
            return self
        (search := self.search(run, rng)).search_from(self.own(u)[: most or self.base.effort.restart_points])
        return replace(self, seen=search.seen)

    def with_lead(self, run: Runner, rng: Rng, lead: Lead, log_mass: float) -> "Terrain":
        """With the peak that a lead climbs to; or else, unless the modes lie among the hubs, with a normal over it."""
        u = lead.points[np.argsort(-lead.shares)[: max(16, (lead.shares > 0).sum())]]
        if self.seen[0].peak.dense:
            (search := self.search(run, rng)).add_guesses(self.own(u.mean(axis=0)[None]))
            if len(search.seen) > len(self.seen) or self.axes is not None:
                return replace(self, seen=search.seen)
        latent, normal = Latent.plain(run, self.base), Affine(u.mean(axis=0), u.std(axis=0) + 1e-300)
        if self.seen[0].peak.dense:
            normal = normal.refined(fit_affine(z := normal.whiten(lead.points), latent.through(normal).scores(z)[1]))
        log_mass += np.log(lead.shares.sum())
        height = log_mass - normal.log_volume - latent.dim * np.log(2 * np.pi) / 2
        return replace(self, seen=[*self.seen, Mode(normal, height, normal, log_mass)])

    def far_tops(self, run: Runner, given: Host) -> Host:
        """In free coordinates: the peaks that lie where a host density gives up."""
        if not (host := self.base.graph.host):
            return given[:0]
        noise = np.random.default_rng(0).standard_normal((32, self.base.dim)).repeat(2, axis=0)
        sizes = np.geomspace(2, 3000, len(noise)) * np.resize([1, -1], len(noise))
        u = self.normal(run, self.modes[0]).colour(np.r_[0 * noise[:1], sizes[:, None] * noise])
        x = self.base.frame.on_host(u, None).x if self.base.frame and self.base.on_host else u
        return host.far_tops(np.r_[given, x[1:]], x[0], float(self.base.home.floor))

    def at_home(self, run: Runner, rng: Rng) -> "Terrain":
        """With a box around its modes, within which the density is believed. Heavy tails stretch it."""
        latent, corners, heights = Latent.plain(run, self.base), [], []
        noise = rng.standard_normal((5, latent.dim))
        for mode in self.modes:
            heights.append(latent.values((normal := self.normal(run, mode)).loc))
            reach, falls = 1.0, 0.0
            while reach < 1e6 and falls < 30 + latent.dim * (np.log(reach) + 2):
                falls = heights[-1] - np.median(latent.values(normal.colour((reach := 4 * reach) * noise)))
            # Noise misleads only past a deep valley. A diagonal normal is far too narrow along a ridge, though.
            near = np.minimum((20 if normal.dense else 1000) * normal.deviations, 8)
            widths = np.maximum(normal.deviations * max(10, reach / 4), near)
            corners += [normal.loc + _while_falling(latent, normal.loc, side * widths) for side in (-1, 1)]
        home = Home.around(latent.free_points(np.array(corners)), 0.0, min(heights))
        return replace(self, base=replace(self.base, home=home)) if np.isfinite(home.lower + home.upper).all() else self


def _while_falling(latent: Latent, centre: Host, offsets: Host) -> Host:
    """Cut short along the axes where the density stops falling, as where a log scale has left it no digits."""
    wide = np.flatnonzero(abs(offsets) > LOG_SCALES[0])
    axes = wide[np.argsort(abs(offsets[wide]))[: 2**16 // latent.dim + 8]]
    points, signs = np.tile(centre, (len(axes), len(LOG_SCALES), 1)), np.sign(offsets)
    points[np.arange(len(axes)), :, axes] += signs[axes, None] * np.minimum(LOG_SCALES, abs(offsets[axes, None]))
    broken = axes[~(np.diff(latent.values(points)) < 1).all(axis=1)] if len(axes) else axes
    return np.where(np.isin(np.arange(latent.dim), broken), signs * LOG_SCALES[0], offsets)


def single(base: Base, normal: Affine, tolerance: float, log_mass: float = 0.0) -> Terrain:
    """One diagonal normal, and no search."""
    return Terrain(base, [Mode(normal, 0.0, normal, log_mass)], tolerance, explored=False)
