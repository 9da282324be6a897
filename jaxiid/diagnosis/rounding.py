"""How much floating point alone moves the law of the draws."""

from typing import NamedTuple

import jax
import numpy as np

from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner, compiled, precision
from jaxiid.latent import Decoder, Piece
from jaxiid.maps import Box
from jaxiid.models.bounds import bound_margins
from jaxiid.models.graph import Traced
from jaxiid.models.wording import TURN_ON_FLOAT64
from jaxiid.rounds import Latent
from jaxiid.search.probes import with_traceable_gradient

STEP = 0.002  # in the target's own deviations: too short for a smooth density to show in a fourth difference
STENCIL = np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / np.sqrt(70)  # unit variance on independent noise
SLOPE_STEP = 0.01  # likewise for the trapezoid rule, and long enough to show a stair that matters
CLEAR = 1.0  # a margin above which rounding has not yet moved a point by much
NEGLIGIBLE = 1e-7  # by the few typical points; anything more is measured on many
EDGE_POINTS = 2048  # an eighth of them fix a tail's rate to 6%


class Rounding(NamedTuple):
    """Total variations."""

    noise: float  # from rounding in the log-density, and from parameters with too few digits
    at_bounds: dict[str, float]  # the mass that rounds onto a bound, by parameter

    @property
    def total(self) -> float:
        return min(1.0, self.noise + sum(self.at_bounds.values()))


def rounding_error(run: Runner, rng: Rng, source: Source, decoder: Decoder) -> Rounding:
    latent, z = Latent(run, source.piece), source.typical
    z = z[: latent.base.effort.rounding_points]
    spread = np.median(abs(z - np.median(z, axis=0)), axis=0) / 0.67
    moves = spread * rng.standard_normal((3, *z.shape)) / latent.dim**0.5
    noise = _noise(latent, z, moves)
    if precision() == np.float32:
        precise = decoder.model.precise
        noise = max(noise, _against_float64(latent, z, precise) if precise else _against_slopes(latent, z, moves[0]))
    return Rounding(noise + _frozen(latent, z, spread, rng, decoder), _at_bounds(run, rng, source, decoder))


def _noise(latent: Latent, z: Host, moves: Host) -> float:
    """Three stencils apart from one another, so that a true step or kink, which spoils one, is outvoted."""
    # They are straight in base space, since a transport need not be smooth.
    u, moved = latent.base_points(z), latent.base_points((z + 12 * STEP * moves).reshape(-1, latent.dim))
    places = u + (np.arange(5) + 8.0)[:, None, None, None] / 12 * (moved.reshape(moves.shape) - u)
    log_density, _, value = Latent.plain(latent.run, latent.base).evaluate(places.reshape(-1, latent.dim))
    values = log_density.reshape(5, 3, -1)
    differences = abs(np.tensordot(STENCIL, values - values[0], 1))
    noise = np.minimum(np.median(np.nan_to_num(differences, nan=0.0, posinf=0.0), axis=0), 1.0)
    # Very coarse values do not change at all over a stencil, so they show no noise.
    grain = np.median(np.spacing(abs(value[np.isfinite(value)]).astype(precision()))) / 4
    return float(max(_trimmed_mean(noise), grain) / 2)


def _against_float64(latent: Latent, z: Host, precise: Traced) -> float:
    """Rounding inside the density can make a staircase, which looks smooth between its steps."""
    _, x, value = latent.evaluate(z)
    return _gap(_in_float64(latent.run, precise, x), value)


def rounding_near(run: Runner, rng: Rng, piece: Piece, precise: Traced) -> float:
    """A forecast of `_against_float64`, given only a normal near the mass. Its lower half may lie far outside it."""
    z = rng.standard_normal((piece.effort.rounding_points, piece.base.dim))
    _, x, value = Latent(run, piece).evaluate(z)
    true = _in_float64(run, precise, x)
    higher = np.argsort(-np.where(np.isfinite(true), true, -np.inf))[: np.isfinite(true).sum() // 2]
    return _gap(true[higher], value[higher]) if len(higher) > 2 else 0.0


def _in_float64(run: Runner, precise: Traced, x: Host) -> Host:
    run.charge(len(x))
    with jax.enable_x64(True):
        call = compiled(Traced.__call__, precise.graph, light=True)
        return np.array([call(precise, point) for point in x])


def _gap(true: Host, rounded: Host) -> float:
    gaps = true - rounded
    gaps = abs(gaps - np.median(gaps[np.isfinite(gaps)] if np.isfinite(gaps).any() else 0.0))
    return _trimmed_mean(np.where(gaps < 2, gaps, 2.0)) / 2


def _against_slopes(latent: Latent, z: Host, moves: Host) -> float:
    """Where there is no float64 to compare with: autodiff sees through a staircase that rounding made."""
    base = with_traceable_gradient(latent.base)  # the pilot drops a gradient that disagrees with differences
    if base.gradient == "numeric":
        return 0.0
    u, moved = latent.base_points(z), latent.base_points(z + SLOPE_STEP * moves)
    (before, slopes), (after, later_slopes) = map(Latent.plain(latent.run, base).raw_scores, (u, moved))
    misses = abs(after - before - ((slopes + later_slopes) * (moved - u)).sum(axis=1) / 2)
    return float(np.nan_to_num(misses, posinf=0.0).mean()) / 2


def _frozen(latent: Latent, z: Host, spread: Host, rng: Rng, decoder: Decoder) -> float:
    """The share of points at which a parameter has too few digits to move."""
    far = z + 0.03 * spread * rng.standard_normal((4, *z.shape))
    rows = decoder.rows(latent.evaluate(far.reshape(-1, latent.dim)).x)[0].reshape(4, len(z), -1)
    # Some entries never move at all, such as the zeros of a Cholesky factor, or the ones of a correlation matrix.
    anywhere = decoder.rows(np.geomspace(1, 8, 16)[:, None] * rng.standard_normal((16, latent.dim)))[0]
    movable = (abs(anywhere - anywhere[0]) > 64 * np.finfo(precision()).eps * abs(anywhere)).any(axis=0)
    movable &= decoder.model.outputs_named(decoder.model.layout.names)
    # A share of a simplex may round to 1, since the other shares hold its digits. The margins judge those.
    whole = decoder.model.outputs_named(decoder.margins(latent.free_points(z[:1]))) & (abs(rows[0] - 1) < 1e-3)
    return float(((rows == rows[0]).all(axis=0) & movable & ~whole).any(axis=1).mean())


def _at_bounds(run: Runner, rng: Rng, source: Source, decoder: Decoder) -> dict[str, float]:
    """A density cannot be evaluated nearer to a bound than floats reach, so no test sees the mass there.

    Beside a bound that mass falls as a power of the gap, so the lowest margins have an exponential tail to carry on.
    """
    frame = source.piece.base.frame

    def shares_at(z: Host) -> dict[str, float]:
        margins = decoder.margins(x := Latent(run, source.piece).free_points(z))
        if isinstance(frame, Box):
            walls = bound_margins(x.astype(precision()), frame.lower, frame.upper).T[..., None]
            for name, column in zip(decoder.model.layout.coordinate_names, walls, strict=True):
                margins[name] = np.c_[margins.get(name, x[:, :0]), column]
        return {name: float(_below_zero(np.clip(np.nan_to_num(some), 0, 1e4)).sum()) for name, some in margins.items()}

    if sum((found := shares_at(source.typical)).values()) <= NEGLIGIBLE:
        return found
    return shares_at(source.resample(run, rng, min(EDGE_POINTS, max(256, 2**22 // decoder.model.dim))))


def _below_zero(margins: Host) -> Host:
    """For each column, an upper estimate from the truncated exponential that fits its lowest eighth."""
    lowest = np.sort(margins, axis=0)[: max(len(margins) // 8, 1)]
    clear, span = lowest > CLEAR, np.maximum(lowest[-1] - CLEAR, 1e-9)
    counts = np.maximum(clear.sum(axis=0), 1)
    depth = ((lowest[-1] - lowest) * clear).sum(axis=0) / counts / span * (1 + 1.5 / counts**0.5)
    falls = np.geomspace(100, 0.01, 200)  # of the log-density across the span
    fall = np.interp(depth, 1 / falls - 1 / np.expm1(falls), falls)
    lost = counts / len(margins) / np.expm1(fall) * np.exp(-fall * CLEAR / span)
    return np.minimum(np.maximum(lost, 1 - (margins > CLEAR).mean(axis=0)), 1.0)


def bounds_problem(at_bounds: dict[str, float], x64: bool) -> str:
    """Name the parameters whose mass lies nearer to a bound than floats can show."""
    names = [name for name, share in at_bounds.items() if share > max(at_bounds.values()) / 10]
    remedy = "Write" if x64 else f"To use float64, {TURN_ON_FLOAT64}; or write"
    return (
        f"About {min(1.0, sum(at_bounds.values())):.1g} of the mass lies where {', '.join(names[:6])} rounds onto its "
        f"bound in float{64 if x64 else 32}, and the density cannot be evaluated there. {remedy} the density in terms "
        "of the log or logit of that parameter, or use a prior that piles less mass on the bound."
    )


def _trimmed_mean(values: Host) -> float:
    return float(np.sort(values)[: -1 - len(values) // 64].mean())
