"""The round that gives the values and gradients of a batch, and `Latent`, which runs it on any number of rows.

The transport and the density are separate, so a new transport never compiles the density again.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Array, Host, Rng, Runner, precision, representable
from jaxiid.latent.belief import noisy
from jaxiid.latent.cost import CALL_WORK
from jaxiid.latent.density import Base, Evaluated, Piece, with_members
from jaxiid.maps import Identity, Transport
from jaxiid.models.bounds import Pushed
from jaxiid.rounds.batching import Batching, batch_rows, block_rows, chain_rows
from jaxiid.symmetry.copy import Copy

VALUES_APART = 200  # work for each operation, below which wasting gradients costs less than compiling a second program
NUMBERS_AT_ONCE = 2**17  # in the rows that a transport maps together on the host, so that they stay in the cache


def hold(transport: Transport, z: Array) -> Any:
    return transport.hold(z, None)


def mapped(transport: Transport, z: Array) -> Any:
    return transport.forward_rows(z)


def pushed(transport: Transport, z: Array) -> Any:
    """`mapped`, and the function that carries gradients back."""
    return jax.vjp(transport.forward_rows, z)


def pulled(pull: Any, gradients: Array) -> jax.Array:
    return pull((gradients, jnp.ones_like(gradients[:, 0])))[0]


def _batched(base: Base) -> Base:
    return replace(base, lanes=min(base.lanes, batch_rows(base)))


def _uncut(base: Base) -> Base:
    """Without its copy's edge, so that finding a symmetry does not compile it again."""
    return replace(_batched(base), copy=Copy())


def at_base(run: Runner, piece: Piece, u: Array, scored: bool, members: Any = None) -> Any:
    """The round itself: what `Piece.score` or `Piece.evaluate` gives with no transport."""
    imaged = [members] if members is not None and members.shape[1] else []
    if piece.base.on_host:
        return _on_host(piece, scored, u, *imaged)
    own = Piece(run.placed(piece.base, _batched if imaged else _uncut), Identity(), piece.share)
    return run.call(Piece.score if scored else Piece.evaluate, piece.base.graph, own, u, *imaged)


def _on_host(piece: Piece, scored: bool, u: Array, members: Any = None) -> Any:
    host, u = piece.base.graph.host, np.asarray(u, float)
    x, log_det, pull = (piece.base.frame or Identity()).on_host(u, None)
    log_share, slopes = piece.share.on_host(u) if piece.share else (0.0, 0.0)
    value, gradients, outside = np.empty(len(x)), np.empty(x.shape), piece.base.home.beyond(x) > 0
    at = x if members is None else piece.base.copy.images(x, members)
    for far in (False, True):
        if (rows := outside == far).any():
            value[rows], gradients[rows] = host.scores(at[rows], far) if scored else (host.values(at[rows], far), 0.0)
    evaluated = Evaluated(_or_nothing(value + log_det + log_share), x, value)
    return (evaluated, pull(gradients) + slopes) if scored else evaluated


class Latent:
    least_gain = 1e-5  # a gain in its value that is not worth another step of a climb
    is_cheap = True  # beside one whose every value takes a solve

    def __init__(self, run: Runner, piece: Piece) -> None:
        self.run, self.piece, self.base, self.dim = run, piece, piece.base, piece.base.dim

    @classmethod
    def plain(cls, run: Runner, base: Base) -> "Latent":
        return cls(run, Piece(base, Identity()))

    def through(self, transport: Transport) -> Self:
        other = copy.copy(self)
        other.piece = self.piece.through(transport)
        return other

    def on(self, run: Runner) -> Self:
        """For a job, which has a runner of its own."""
        other = copy.copy(self)
        other.run = run
        return other

    def evaluate(self, z: Host, members: Any = None) -> Evaluated:
        u, log_det = self._to_base(z)
        found = self._believed(self._evaluated(with_members(u, members), False)[0], members)
        return found._replace(log_density=_or_nothing(found.log_density + log_det))

    def proposed(self, z: Host, rng: Rng) -> Evaluated:
        """At random images, if the target is symmetric."""
        return self.evaluate(z, rng.random((len(z), self.base.copy.width)))

    def values(self, z: Host) -> Host:
        """The latent log-density at points of shape (..., dim)."""
        u, log_det = self._to_base(z.reshape(-1, self.dim))
        return _or_nothing(self._at_base(u, False)[0] + log_det).reshape(z.shape[:-1])

    def base_points(self, z: Host) -> Host:
        return self._to_base(z)[0]

    def at_home(self, z: Host) -> Piece:
        """Its piece, which from now on trusts the density around these points of the mass."""
        return replace(self.piece, base=replace(self.base, home=self.base.home.widened(self.free_points(z))))

    def latent_points(self, u: Host) -> Host:
        transport = self.piece.transport
        if transport.runs_on_host or not self.base.course.slots:
            return transport.pull_back(u, self.base_scores)[0]
        inverse, owner = type(transport).inverse_rows, ("pieces", self.dim)
        return self._run(lambda run, rows: run.call(inverse, owner, transport, rows), u, True, counted=False)[0]

    def nearest_points(self, u: Host) -> Host:
        """`latent_points`, but finite even where the map overflows."""
        return np.clip(np.nan_to_num(self.latent_points(u), nan=1e6), -1e6, 1e6)

    def given(self, z: Host) -> Callable[[Host], tuple[Host, Host]]:
        """`scores` through a conditional map, of points with the same hubs as these. Their factors are made once."""
        transport = self.piece.transport
        self.run.charge(0, transport.work_on_host(len(z)))
        held = transport.holding(transport.hold(z, self.base_scores))
        return lambda z: _usable(*self._pulled(held.on_host(z, None)))

    def _pulled(self, push: Pushed) -> tuple[Host, Host]:
        values, gradients = self.base_scores(push.x)
        return _or_nothing(values + push.log_det), push.pull(gradients)

    def free_points(self, z: Host) -> Host:
        return self.base_points(z) if self.base.frame is None else self.evaluate(z).x

    def raw_scores(self, z: Host) -> tuple[Host, Host]:
        """The log-density and its gradient, which may hold NaN."""
        transport = self.piece.transport
        if self.base.gradient == "numeric":
            return self._differences(z)
        if self._maps_on_host(len(z)):
            return self._in_parts(lambda alone, rows: alone._pulled(transport.on_host(rows, alone.base_scores)), z)

        def chained(run: Runner, rows: Host) -> Any:
            (u, log_det), pull = self._through(pushed, run, rows)
            evaluated, gradients = at_base(run, self.piece, u, True)
            return *evaluated, log_det, run.call(pulled, ("pieces", self.dim), pull, gradients)

        *evaluated, log_det, gradients = self._run(chained, z, True)
        return _or_nothing(self._believed(Evaluated(*evaluated)).log_density + log_det), gradients

    def scores(self, z: Host) -> tuple[Host, Host]:
        """The log-density and its gradient, with zero where there is none."""
        return _usable(*self.raw_scores(z))

    def base_scores(self, u: Host) -> tuple[Host, Host]:
        """`raw_scores` at points of the base space."""
        return self._at_base(u, True)

    def _differences(self, z: Host) -> tuple[Host, Host]:
        values, step = self.values(z), 1e-5 if precision() == np.float64 else 1e-2
        moves = step * np.eye(self.dim)
        rows = np.array_split(z, 1 + len(z) * self.dim**2 // 2**21)
        right, left = (np.concatenate([self.values(some[:, None] + s * moves) for some in rows]) for s in (1, -1))
        return values, difference(left, values[:, None], right) / step

    def _values_apart(self, rows: int) -> bool:
        """Whether values have a program of their own. A GPU has one for its blocks, and all but free gradients."""
        base = self.base
        costly = base.work >= VALUES_APART * base.graph.operations
        repays = rows == block_rows(base) if base.course.resident else costly or base.course.slots > 0
        return repays or base.on_host or base.gradient == "numeric"

    def _maps_on_host(self, count: int) -> bool:
        """A GPU takes over from NumPy for a large call through a costly map."""
        transport, large = self.piece.transport, self.base.course.resident and count > chain_rows(self.base) // 4
        return transport.runs_on_host and not (large and transport.compiles and count * transport.work > 10 * CALL_WORK)

    def _in_parts(self, work: Callable[[Self, Host], tuple[Host, Host]], z: Host) -> tuple[Host, Host]:
        step = max(16, NUMBERS_AT_ONCE // max(self.dim, self.piece.transport.numbers))
        self.run.charge(0, -(-len(z) // step) * self.piece.transport.work_on_host(min(len(z), step)))
        if len(z) <= step:
            return work(self, z)
        parts = self.run.jobs(lambda run, rows: work(self.on(run), rows), np.array_split(z, -(-len(z) // step)))
        first, second = map(np.concatenate, zip(*parts, strict=True))
        return first, second

    def _to_base(self, z: Host) -> tuple[Host, Host]:
        transport = self.piece.transport
        if self._maps_on_host(len(z)):
            return self._in_parts(lambda alone, rows: transport.on_host(rows, alone.base_scores)[:2], z)
        if self.base.course.slots:
            u, log_det = self._run(functools.partial(self._through, mapped), z, False, counted=False)
        else:  # by the program that gradients need anyway
            u, log_det = self._run(lambda run, rows: self._through(pushed, run, rows)[0], z, True, counted=False)
        return u, log_det

    def _at_base(self, u: Host, scored: bool) -> tuple[Host, Host]:
        """The log-density, and if `scored` its gradient."""
        found, gradients = self._evaluated(u, scored)
        return self._believed(found).log_density, gradients

    def _evaluated(self, u: Host, scored: bool) -> tuple[Evaluated, Host]:
        """Any further columns of u pick the images."""
        framed, dim = self.base.frame is not None, self.dim

        def wanted(run: Runner, rows: Host) -> Any:
            apart = not scored and (u.shape[1] > dim or self._values_apart(len(rows)))
            found = at_base(run, self.piece, rows[:, :dim], not apart, rows[:, dim:])
            found, gradients = (found, None) if apart else found
            return found.log_density, found.value, *[found.x] * framed, *[gradients] * scored

        log_density, value, *rest = self._run(wanted, u, scored)
        x = rest[0] if framed else representable(u[:, :dim])
        return Evaluated(log_density, x, value), rest[-1] if scored else u[:0]

    def phantoms(self, x: Host, values: Host, members: Any = None) -> Host:
        """The rows of free coordinates at which, or at whose images, these values of the density are only rounding."""

        def evaluate(x: Host) -> Host:
            bare = self if self.base.frame is None else Latent.plain(self.run, replace(self.base, frame=None))
            return bare._evaluated(x, False)[0].value

        home = self.base.home
        if not len(rows := np.flatnonzero(home.doubts(x, values))):
            return rows
        rows = rows[np.argsort(np.minimum(x[rows] - home.lower, home.upper - x[rows]).min(axis=1))]  # furthest first
        at = x[rows] if members is None else self.base.copy.images(x[rows], members[rows])
        return rows[noisy(at, values[rows], evaluate, self.base.density)]

    def _believed(self, found: Evaluated, members: Any = None) -> Evaluated:
        outside = self.base.copy.outside(found.x)
        found.log_density[outside] = found.value[outside] = -np.inf
        rows = self.phantoms(found.x, found.value, members)
        found.log_density[rows] = found.value[rows] = -np.inf
        return found

    def _through(self, program: Callable[..., Any], run: Runner, z: Host) -> Any:
        run.charge(0, len(z) * self.piece.transport.work / self.piece.speed)
        transport = run.placed(self.piece.transport, type(self.piece.transport).padded)
        held = run.call(hold, ("pieces", self.dim), transport, z) if transport.hub_count else None
        return run.call(program, ("pieces", self.dim), transport.holding(held), z)

    def _run(self, program: Callable[[Runner, Host], Any], z: Host, scored: bool, counted: bool = True) -> list[Host]:
        return Batching(self.base, len(z), scored).map(self.run, self.piece, program, z, counted)


def _usable(values: Host, gradients: Host) -> tuple[Host, Host]:
    return values, np.where(np.isfinite(gradients) & np.isfinite(values)[:, None], gradients, 0.0)


def _or_nothing(log_density: Host) -> Host:
    return np.where(np.isfinite(log_density), log_density, -np.inf)


def difference(left: Host, middle: Host, right: Host) -> Host:
    """A central difference over one step, or a one-sided one beside a boundary."""
    one_sided = np.where(np.isfinite(right), right - middle, middle - left)
    return np.where(np.isfinite(right - left), (right - left) / 2, one_sided)
