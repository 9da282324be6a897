"""The target as the pilot and the shells see it: one mode's share of it, in latent coordinates.

    latent z --transport--> base u --frame--> free coordinates x --density--> log π̃

The frame is fixed for the whole fit: the user's transport, or the hard bounds that the pilot found.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxiid.execution import STATIC, Array, Host, Node, module_of, precision
from jaxiid.execution.course import Course, host_device
from jaxiid.latent.belief import Home
from jaxiid.latent.effort import Effort, effort_for
from jaxiid.maps import Transport
from jaxiid.models.graph import Graph, Traced, factorises_in_batches
from jaxiid.models.guards import guarded
from jaxiid.models.logarithms import with_quick_logs
from jaxiid.symmetry.copy import Copy


def power_of_two(target: float, least: int, most: int) -> int:
    return min(max(2 ** math.floor(math.log2(max(target, 1))), least), most)


class Evaluated(NamedTuple):
    log_density: Any  # in latent space; -inf wherever it is not a finite number
    x: Any
    value: Any  # of the model's density at x or at its image, NaN and +inf included


@dataclass(frozen=True, eq=False)
class Base(Node):
    """The whole target in base coordinates, and how best to evaluate it."""

    density: Traced
    frame: Transport | None
    home: Home
    lanes: int = field(metadata=STATIC)  # points vmapped at once
    course: Course = field(metadata=STATIC)
    gradient: str = field(default="reverse", metadata=STATIC)  # or "forward", or "numeric"
    copy: Copy = field(default_factory=Copy)  # of a symmetric target

    @classmethod
    def of(cls, density: Traced, frame: Transport | None, course: Course) -> "Base":
        course = course.for_callbacks() if density.graph.calls_back else course
        fitting = course.working_set / max(density.graph.footprint, 1)  # of which a CPU's cache holds about an eighth
        lanes = power_of_two(min(fitting, max(fitting / 8, 8)) if course.cpu else fitting, 1, course.lanes)
        base = cls(density, frame, Home.everywhere(density.graph.dim), lanes, course)
        if density.graph.calls_back and not base.on_host and host_device() is None:
            raise ValueError(
                "The log-density calls back into Python, and JAX can do that only with its CPU back end, which was "
                "left out. Before JAX starts, set JAX_PLATFORMS=cuda,cpu, or call numpyro.set_platform('cuda,cpu')."
            )
        alone = density.graph.may_raise or (course.cpu and base.factorises_in_batches(2))
        return replace(base, lanes=1) if alone else base

    def factorises_in_batches(self, points: int) -> bool:
        shape = jax.ShapeDtypeStruct((points, self.dim), precision())
        return not self.on_host and factorises_in_batches(jax.vmap(self.evaluate), shape)

    @property
    def graph(self) -> Graph:
        return self.density.graph

    @property
    def dim(self) -> int:
        return self.graph.dim

    @cached_property
    def work(self) -> int:
        alone = self.graph.work + (self.frame.work if self.frame else 0) + 30 * self.dim + min(self.dim, 1000) ** 2 // 8
        return math.ceil(alone / self.course.speed)

    @property
    def gradient_work(self) -> float:
        return self.graph.gradient_work / self.course.speed

    @property
    def effort(self) -> Effort:
        return effort_for(self.work + self.surcharge, self.course)

    @property
    def surcharge(self) -> int:
        return self.graph.host.surcharge if self.graph.host else 0

    @property
    def on_host(self) -> bool:
        """Whether it is evaluated with no compiled program."""
        return self.graph.host is not None and (self.frame is None or self.frame.runs_on_host)

    def evaluate(self, u: Array) -> Evaluated:
        """Any further numbers after the point pick the image at which the density is taken."""
        u, member = (u[: self.dim], u[self.dim :]) if len(u) > self.dim else (u, None)
        x, log_det = (u, 0.0) if self.frame is None else self.frame.forward(u)
        value = self.density(x if member is None else self.copy.images(x[None], member[None])[0])
        return Evaluated(value + log_det, x, value)

    def score(self, u: Array) -> tuple[Evaluated, jax.Array]:
        def log_density(u: Array) -> tuple[jax.Array, Evaluated]:
            return (evaluated := self.evaluate(u)).log_density, evaluated

        both = (jax.jacfwd if self.gradient == "forward" else jax.grad)(log_density, has_aux=True)
        return (guarded(both) if self.graph.may_raise else both)(u)[::-1]

    def map(self, function: Callable[[Array], Any], rows: Array) -> Any:
        """So many lanes at a time. Where all of them are padding, that is NaN, they are skipped."""
        if self.course.cpu and not self.course.compiling:
            return with_quick_logs(functools.partial(self._mapped, function), least=32)(rows)
        return self._mapped(with_quick_logs(function) if self.course.cpu and self.graph.many_logs else function, rows)

    def _mapped(self, function: Callable[[Array], Any], rows: Array) -> Any:
        if self.lanes >= max(len(rows), 2):
            return jax.vmap(function)(rows)
        lanes = math.gcd(self.lanes, len(rows))  # a remainder would compile apart
        function = jax.jit(jax.vmap(function) if lanes > 1 else function)  # traced once for both uses
        parts = rows.reshape(-1, lanes, rows.shape[1]) if lanes > 1 else rows
        shapes = jax.eval_shape(function, jax.ShapeDtypeStruct(parts.shape[1:], parts.dtype))

        def blank(_: Array) -> Any:
            return jax.tree.map(lambda a: jnp.full(a.shape, jnp.nan, a.dtype), shapes)

        found = jax.lax.map(lambda part: jax.lax.cond(jnp.isnan(part[..., 0]).all(), blank, function, part), parts)
        return jax.tree.map(lambda a: a.reshape(len(rows), *a.shape[2:]), found) if lanes > 1 else found


@dataclass(frozen=True, eq=False)
class Share(Node):
    """One mode's share of each point. The shares sum to one everywhere, so nothing is counted twice.

    Each mode claims in proportion to a Student-t bump that matches its height, curvature and tails.
    """

    locs: Array  # (modes, dim)
    whiteners: Array  # (modes, dim, dim)
    heights: Array
    dofs: Array
    index: Array
    axes: Array | None = None  # the coordinates that it looks at, if not all: a target's hubs

    def log_shares(self, rows: Host) -> Host:
        """On the host, of points in those coordinates."""
        return replace(self, axes=None).on_host(rows)[0]

    def on_host(self, u: Host) -> tuple[Host, Host]:
        """`log_share` of each row, and its gradient."""
        axes, gradients = slice(None) if self.axes is None else self.axes, np.zeros(u.shape)
        white = np.einsum("kij,nkj->nki", self.whiteners, u[:, None, axes] - self.locs)
        power, squares = self.dofs + white.shape[2], (white**2).sum(axis=2)
        logs = special.log_softmax(self.heights - power / 2 * np.log1p(squares / power), axis=1)
        weights = ((np.arange(len(power)) == self.index) - np.exp(logs)) / (1 + squares / power)
        gradients[:, axes] = -np.einsum("nki,kij->nj", weights[..., None] * white, self.whiteners)
        return logs[:, self.index], gradients

    def log_share(self, u: Array) -> jax.Array:
        u = u if self.axes is None else u[self.axes]
        squares = (jnp.einsum("kij,kj->ki", self.whiteners, u - self.locs, precision="highest") ** 2).sum(axis=1)
        power = self.dofs + u.size
        return jax.nn.log_softmax(self.heights - power / 2 * jnp.log1p(squares / power))[self.index]


@dataclass(frozen=True, eq=False)
class Piece(Node):
    """The latent density of one mode's share. `share` is None when there is one mode."""

    base: Base
    transport: Transport
    share: Share | None = None

    def through(self, transport: Transport) -> "Piece":
        return replace(self, transport=transport)

    @cached_property
    def work(self) -> int:
        return (
            self.base.work + (self.transport.work + (self.share.whiteners.size // 8 if self.share else 0)) // self.speed
        )

    @property
    def speed(self) -> int:
        """Of whatever runs its map."""
        return self.base.course.speed if self.transport.compiles else 1

    @property
    def effort(self) -> Effort:
        return effort_for(self.work + self.base.surcharge, self.base.course)

    @property
    def compiles(self) -> bool:
        """Whether it is worth fusing into a larger program."""
        return self.transport.compiles and not self.base.on_host

    @property
    def compiling(self) -> float:
        """The work of that."""
        return self.base.course.compiling * (1 + self.transport.learned) * (1 + self.base.graph.many_logs / 2)

    @property
    def always_fused(self) -> bool:
        return self.compiles and not self.base.course.compiling

    @property
    def in_pieces(self) -> bool:
        """Whether JAX runs its rounds even where they are not fused."""
        return self.transport.compiles and self.base.course.chains > 0

    def _to_base(self, z: Array) -> tuple[jax.Array, jax.Array]:
        u, log_det = self.transport.forward_rows(z)
        return u, log_det if self.share is None else log_det + jax.vmap(self.share.log_share)(u)

    def evaluate(self, z: Array, members: Any = None) -> Evaluated:
        u, extra = self._to_base(z)
        log_density, x, value = self.base.map(self.base.evaluate, with_members(u, members))
        return Evaluated(or_zero_density(log_density + extra, x, self.base.copy), x, value)

    def score(self, z: Array) -> tuple[Evaluated, jax.Array]:
        (u, extra), transpose = jax.vjp(self._to_base, z)
        (log_density, x, value), gradient = self.base.map(self.base.score, u)
        (gradient,) = transpose((gradient, jnp.ones_like(extra)))
        return Evaluated(or_zero_density(log_density + extra, x, self.base.copy), x, value), gradient


def with_members(rows: Any, members: Any) -> Any:
    return rows if members is None or not members.shape[1] else module_of(rows).concatenate([rows, members], axis=1)


def or_zero_density(log_density: jax.Array, x: jax.Array, copy: Copy) -> jax.Array:
    return jnp.where(jnp.isfinite(log_density) & jnp.isfinite(x).all(axis=1) & ~copy.outside(x), log_density, -jnp.inf)
