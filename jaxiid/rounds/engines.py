"""Three ways to run a round, which is a plain function of an engine and of arrays.

A round leaves its arithmetic to `piece`, its loops to `repeat` and the density to `scores`. `OnHost` runs it in NumPy.
`InPieces` queues small programs whose arrays stay on the device, and only `score` holds the density. `Whole` traces it
into one program, which takes longest to compile and least time to run.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Array, Host, PyTree, Rng, Runner, Seed, compiled, module_of, precision
from jaxiid.execution.compilation import blank_state
from jaxiid.execution.threads import aside
from jaxiid.latent.density import Evaluated, Piece, or_zero_density
from jaxiid.maps import Transport
from jaxiid.rounds.batching import chain_rows
from jaxiid.rounds.score import Latent, at_base, hold, mapped, pulled, pushed
from jaxiid.symmetry.copy import Copy

Function = Callable[..., Any]

HOT_WORK = 15_000  # of a density, from which a round runs for long enough to repay a slower compiler
STUDY_LANES = 8  # of a climb. More would waste a CPU's time, since none is skipped until all are done


class Engine:
    """Rows of NaN are idle lanes. They have zero density, and are not evaluated where that can be helped.

    A map with `hubs` is factored for each value of them. `hold` does that, and `force` then takes what it gave.
    For each point, `width` uniforms pick the member of a symmetric target's group at whose image it is evaluated.
    """

    hubs: int
    dim: int
    width: int

    def piece(self, function: Function, *arguments: Any) -> Any:
        """function(*arguments), which knows nothing of the density."""
        return function(*arguments)

    def repeat(self, going: Function, step: Function, state: Any) -> Any:
        while going(state):
            state = step(state)
        return state

    def evaluate(self, z: Array, members: Any) -> Evaluated:
        raise NotImplementedError

    def scores(self, z: Array) -> tuple[Any, Any]:
        """The latent log-density and its gradient, with zero where there is none."""
        raise NotImplementedError

    def blank(self, z: Array) -> Any:
        """In the place of what is held, until something is."""

    def hold(self, z: Array, anew: Any, held: Any) -> Any:
        return self._held(z) if self.hubs and anew else held

    def _held(self, z: Array) -> Any:
        raise NotImplementedError

    def force(self, z: Array, held: Any) -> tuple[Any, Any]:
        """The gradient, and whatever helps `marked` at the same points."""
        raise NotImplementedError

    def marked(self, z: Array, members: Any, held: Any, known: Any) -> Any:
        """The latent log-density, but NaN or +inf wherever the model's own is."""
        return self.piece(_marked, self.evaluate(z, members)) if self.width else known


def _marked(found: Evaluated) -> Any:
    xp = module_of(found.value)
    return xp.where(~(found.value < np.inf) & xp.isfinite(found.x).all(axis=1), found.value, found.log_density)


def _usable(found: Evaluated, gradient: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(gradient) & jnp.isfinite(found.log_density)[:, None], gradient, 0.0)


class OnHost(Engine):
    def __init__(self, latent: Any) -> None:
        """A climb needs of `latent` only its `scores`."""
        self._latent = latent

    hubs = property(lambda self: self._latent.piece.transport.hub_count)  # type: ignore[assignment]
    dim = property(lambda self: self._latent.dim)  # type: ignore[assignment]
    width = property(lambda self: self._latent.base.copy.width)  # type: ignore[assignment]

    def evaluate(self, z: Any, members: Any) -> Evaluated:
        return self._latent.evaluate(z, members)

    def scores(self, z: Any) -> tuple[Host, Host]:
        if (live := ~np.isnan(z[:, 0])).all():
            return self._latent.scores(z)
        values, gradients = np.full(len(z), -np.inf), np.zeros(z.shape)
        if live.any():
            values[live], gradients[live] = self._latent.scores(z[live])
        return values, gradients

    def _held(self, z: Any) -> Any:
        return self._latent.given(z)

    def force(self, z: Any, held: Any) -> tuple[Host, Host]:
        return (held or self._latent.scores)(z)[::-1]

    def marked(self, z: Any, members: Any, held: Any, known: Host) -> Host:
        if (rows := ((known == -np.inf) | bool(self.width)) & np.isfinite(z).all(axis=1)).any():
            known[rows] = _marked(self.evaluate(z[rows], members[rows]))
        return known


def _finished(edge: Copy, found: Evaluated, log_det: Array, pull: Any = None, gradient: Any = None) -> Any:
    found = found._replace(log_density=or_zero_density(found.log_density + log_det, found.x, edge))
    return found if pull is None else (found.log_density, _usable(found, pulled(pull, gradient)), _marked(found))


class InPieces(Engine):
    def __init__(self, run: Runner, piece: Piece) -> None:
        self._run, self._piece, self.hubs, self.dim = run, piece, piece.transport.hub_count, piece.base.dim
        self._transport, self.width = run.placed(piece.transport, type(piece.transport).padded), piece.base.copy.width

    def piece(self, function: Function, *arguments: Any) -> Any:
        return self._run.call(function, ("pieces", self.dim), *arguments)

    def evaluate(self, z: Array, members: Any) -> Evaluated:
        u, log_det = self.piece(mapped, self._transport, z)
        return self.piece(_finished, self._piece.base.copy, at_base(self._run, self._piece, u, False, members), log_det)

    def _scored(self, z: Array, held: Any) -> Any:
        (u, log_det), pull = self.piece(pushed, self._transport.holding(held), z)
        found, gradient = at_base(self._run, self._piece, u, True)
        return self.piece(_finished, self._piece.base.copy, found, log_det, pull, gradient)

    def scores(self, z: Array) -> tuple[Any, Any]:
        return self._scored(z, self.hold(z, True, None))[:2]  # by the programs that chains use

    def _held(self, z: Array) -> Any:
        return self.piece(hold, self._transport, z)

    def force(self, z: Array, held: Any) -> tuple[Any, Any]:
        return self._scored(z, held)[1:]


class Whole(Engine):
    """A leap asks only for the gradient, so XLA leaves out what only the value needs, such as most logs."""

    def __init__(self, piece: Piece, for_forces: Transport | None) -> None:
        self._piece, self._forces = piece, for_forces or piece.transport
        self.hubs, self.dim, self.width = piece.transport.hub_count, piece.base.dim, piece.base.copy.width

    def repeat(self, going: Function, step: Function, state: Any) -> Any:
        return jax.lax.while_loop(going, step, state)

    def evaluate(self, z: Array, members: Any) -> Evaluated:
        return self._piece.evaluate(z, members)

    def scores(self, z: Array) -> tuple[Any, Any]:
        found, gradient = self._piece.score(z)
        return found.log_density, _usable(found, gradient)

    def blank(self, z: Array) -> Any:
        return blank_state(self._held, z) if self.hubs else None

    def hold(self, z: Array, anew: Any, held: Any) -> Any:
        return jax.lax.cond(anew, self._held, lambda _: held, z) if self.hubs else None

    def _held(self, z: Array) -> Any:
        return jax.jit(hold)(self._piece.transport, z)  # traced once for both uses

    def force(self, z: Array, held: Any) -> tuple[Any, Any]:
        gradient = self._piece.through(self._forces.holding(held)).score(z)[1]
        return jnp.where(jnp.isfinite(gradient), gradient, 0.0), z[:, 0]

    def marked(self, z: Array, members: Any, held: Any, known: Any) -> Any:
        return _marked(self._piece.through(self._piece.transport.holding(held)).evaluate(z, members))


@functools.cache
def whole(a_round: Function) -> Function:
    return lambda piece, for_forces, *arguments: a_round(Whole(piece, for_forces), *arguments)


def _for_forces(transport: Transport) -> Transport | None:
    return None if (cheaper := transport.for_forces()) is transport else cheaper


def played(latent: Latent, fused: bool, a_round: Function, *arguments: Any, key: Host | None = None) -> Any:
    """a_round(engine, *arguments), and last its source of random numbers, if it is given a `key` for one.

    Only NumPy charges for its own evaluations. The outcome is in NumPy too, unless the course keeps it on the device.
    """
    run, piece, keys = latent.run, latent.piece, [] if key is None else [key]
    if not (fused or piece.in_pieces):
        return a_round(OnHost(latent), *arguments, *map(np.random.default_rng, keys))
    arguments = jax.tree.map(lambda a: run.here(a) if isinstance(a, jax.Array) else _typed(a), (*arguments, *keys))
    with aside():
        if fused:
            own = Piece(run.placed(piece.base, copy.copy), run.placed(piece.transport, copy.copy), piece.share)
            forces, hot = run.placed(piece.transport, _for_forces), piece.base.work > HOT_WORK
            found = run.call(whole(a_round), piece.base.graph, own, forces, *arguments, hot=hot)
        else:
            found = a_round(InPieces(run, piece), *arguments)
        return jax.block_until_ready(found) if piece.base.course.resident else fetched(found)


def climb_lanes(latent: Any, lanes: int, rows: int = 1) -> int:
    """How many lanes one round of a climb takes on the device, if each has so many rows. 0 leaves it to NumPy.

    On a CPU a climb is a small call beside compiling it, unless a study of many data sets shares the program.
    """
    if not (type(latent) is Latent and latent.piece.in_pieces and latent.base.gradient != "numeric"):
        return 0
    if latent.base.course.slots:
        return STUDY_LANES
    return chain_rows(latent.base) // rows * (lanes * rows > latent.base.course.rows)


def in_groups(latent: Latent, a_round: Function, groups: list[tuple[Any, ...]], rng: Rng | None = None) -> list[Any]:
    """The round for each group of arguments, on the device, with its outcome on the host."""
    fused, seed = latent.piece.always_fused, rng and Seed.drawn_from(rng)

    def job(run: Runner, n: int) -> Any:
        return fetched(played(latent.on(run), fused, a_round, *groups[n], key=seed.child(n).key() if seed else None))

    return list(latent.run.jobs(job, range(len(groups))))


def in_lanes(rows: Host, lanes: int) -> Host:
    """In groups of so many, with the spare lanes idle."""
    spare = np.full((-len(rows) % lanes, *rows.shape[1:]), np.nan)
    return np.concatenate([rows, spare]).reshape(-1, lanes, *rows.shape[1:])


def _typed(leaf: Any) -> Host:
    """So that one compiled program serves every call."""
    kind = (array := np.asarray(leaf)).dtype.kind
    return array.astype(precision() if kind == "f" else np.int32 if kind == "i" else array.dtype, copy=False)


def fetched(arrays: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, arrays)


def beside(function: Function, dim: int, *arguments: Any) -> Any:
    """function(*arguments), on the device if any of its arrays lie there, and otherwise in NumPy."""
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))
    return (compiled(function, ("pieces", dim)) if on_device else function)(*arguments)
