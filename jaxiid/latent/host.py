"""Evaluate a latent density from the host, at any number of rows, through programs of one fixed shape.

The transport and the density are separate, so a new transport never compiles the density again. Only a flow needs a
program of its own.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Array, Host, Runner, compiled, precision, representable
from jaxiid.latent.batching import Batching
from jaxiid.latent.density import Base, Evaluated, Piece
from jaxiid.maps import Identity, Transport
from jaxiid.models.bounds import Pushed

VALUES_APART = 2000  # a density's work below which wasting its gradients costs less than compiling a second program
NUMBERS_AT_ONCE = 2**17  # in the rows that a transport maps together on the host, so that they stay in the cache


def _push(piece: Piece, z: Array) -> Any:
    """Base points and log-Jacobians, and the function that carries gradients back."""
    return jax.vjp(piece.transport.forward_rows, z)


def _pull(transpose: Any, gradients: Array) -> jax.Array:
    return transpose((gradients, jnp.ones_like(gradients[:, 0])))[0]


def _on_host(piece: Piece, scored: bool, u: Array) -> Any:
    """What `Piece.score` or `Piece.evaluate` gives with no transport, for a host density."""
    host, u = piece.base.graph.host, np.asarray(u, float)
    x, log_det, pull = (piece.base.frame or Identity()).on_host(u, None)
    log_share, slopes = piece.share.on_host(u) if piece.share else (0.0, 0.0)
    value, gradients, outside = np.empty(len(x)), np.empty(x.shape), piece.base.home.outside(x)
    for far in (False, True):
        if (rows := outside == far).any():
            value[rows], gradients[rows] = host.scores(x[rows], far) if scored else (host.values(x[rows], far), 0.0)
    evaluated = Evaluated(_or_nothing(value + log_det + log_share), x, value)
    return (evaluated, pull(gradients) + slopes) if scored else evaluated


class Latent:
    least_gain = 1e-5  # a gain in its value that is not worth another step of a climb
    is_cheap = True  # beside one whose every value takes a solve

    def __init__(self, run: Runner, piece: Piece) -> None:
        self.run, self.piece, self.base, self.dim = run, piece, piece.base, piece.base.dim
        self._placed: dict[Any, Piece] = {}  # on the device, when first needed: alone, and with the transport
        self._batching = Batching(self.base)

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

    def evaluate(self, z: Host) -> Evaluated:
        u, log_det = self._to_base(z)
        found = self._believed(self._evaluated(u, False)[0])
        return found._replace(log_density=_or_nothing(found.log_density + log_det))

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
        return self.piece.transport.pull_back(u, self.base_scores)[0]

    def given(self, hubs: Host) -> Callable[[Host], tuple[Host, Host]]:
        """`scores` along the rest of a conditional map, with one factor for each row of latent hubs."""
        self.run.charge(0, self.piece.transport.work_on_host(len(hubs)))
        push = self.piece.transport.given(hubs, self.base_scores)
        return lambda rest: _usable(*self._pulled(push(rest)))

    def _pulled(self, pushed: Pushed) -> tuple[Host, Host]:
        values, gradients = self.base_scores(pushed.x)
        return _or_nothing(values + pushed.log_det), pushed.pull(gradients)

    def free_points(self, z: Host) -> Host:
        return self.base_points(z) if self.base.frame is None else self.evaluate(z).x

    def raw_scores(self, z: Host) -> tuple[Host, Host]:
        """The log-density and its gradient, which may hold NaN."""
        transport = self.piece.transport
        if self.base.gradient == "numeric":
            return self._differences(z)
        if transport.runs_on_host:
            return self._in_parts(lambda alone, rows: alone._pulled(transport.on_host(rows, alone.base_scores)), z)
        push, score, pull = self._pusher(len(z)), self._program(Piece.score), compiled(_pull, self.base.graph)

        def chained(rows: Host) -> Any:
            (u, log_det), transpose = push(rows)
            evaluated, gradients = score(u)
            return *evaluated, log_det, pull(transpose, gradients)

        *evaluated, log_det, gradients = self._run(chained, z)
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

    @property
    def _values_apart(self) -> bool:
        return self.base.work >= VALUES_APART or self.base.on_host or self.base.gradient == "numeric"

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
        if transport.runs_on_host:
            return self._in_parts(lambda alone, rows: transport.on_host(rows, alone.base_scores)[:2], z)
        push = self._pusher(len(z))
        u, log_det = self._run(lambda rows: push(rows)[0], z, counted=False)
        return u, log_det

    def _at_base(self, u: Host, scored: bool) -> tuple[Host, Host]:
        """The log-density, and if `scored` its gradient."""
        found, gradients = self._evaluated(u, scored)
        return self._believed(found).log_density, gradients

    def _evaluated(self, u: Host, scored: bool) -> tuple[Evaluated, Host]:
        apart = self._values_apart and not scored
        program, framed = self._program(Piece.evaluate if apart else Piece.score), self.base.frame is not None

        def wanted(rows: Host) -> Any:
            found, gradients = (program(rows), None) if apart else program(rows)
            return found.log_density, found.value, *[found.x] * framed, *[gradients] * scored

        log_density, value, *rest = self._run(wanted, u)
        return Evaluated(log_density, rest[0] if framed else representable(u), value), rest[-1] if scored else u[:0]

    def phantoms(self, x: Host, values: Host) -> Host:
        """The rows of free coordinates at which these values of the model's density are only rounding."""

        def evaluate(x: Host) -> Host:
            bare = self if self.base.frame is None else Latent.plain(self.run, replace(self.base, frame=None))
            return bare._evaluated(x, False)[0].value

        return self.base.home.phantoms(x, values, evaluate)

    def _believed(self, found: Evaluated) -> Evaluated:
        for rows in (self.phantoms(found.x, found.value), self.base.copy.outside(found.x)):
            found.log_density[rows] = found.value[rows] = -np.inf
        return found

    def _program(self, method: Callable[[Piece, Array], Any]) -> Callable[[Array], Any]:
        if self.base.on_host:
            return functools.partial(_on_host, self.piece, method is Piece.score)
        return functools.partial(compiled(method, self.base.graph), self._at_rest)

    def _pusher(self, count: int) -> Callable[[Array], Any]:
        self.run.charge(0, count * self.piece.transport.work)
        if self.piece.transport not in self._placed:
            placed = Piece(self._at_rest.base, jax.device_put(self.piece.transport))
            self._placed = {None: self._at_rest, self.piece.transport: placed}
        return functools.partial(compiled(_push, self.base.graph), self._placed[self.piece.transport])

    @property
    def _at_rest(self) -> Piece:
        if None not in self._placed:
            base = replace(self.base, lanes=min(self.base.lanes, self._batching.batch))
            self._placed[None] = jax.device_put(Piece(base, Identity(), self.piece.share))
        return self._placed[None]

    def _run(self, program: Callable[[Host], Any], z: Host, counted: bool = True) -> list[Host]:
        return self._batching.map(self.run, self.piece, program, z, counted)


def _usable(values: Host, gradients: Host) -> tuple[Host, Host]:
    return values, np.where(np.isfinite(gradients) & np.isfinite(values)[:, None], gradients, 0.0)


def _or_nothing(log_density: Host) -> Host:
    return np.where(np.isfinite(log_density), log_density, -np.inf)


def difference(left: Host, middle: Host, right: Host) -> Host:
    """A central difference over one step, or a one-sided one beside a boundary."""
    one_sided = np.where(np.isfinite(right), right - middle, middle - left)
    return np.where(np.isfinite(right - left), (right - left) / 2, one_sided)
