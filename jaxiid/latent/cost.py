"""The one model of cost. Work is in rough nanoseconds, from the sizes of programs and never the clock.

On a GPU lanes are all but free, so the price of a step is mostly that of its calls: its serial length.
"""

from jaxiid.latent.density import Piece

CALL_WORK, HOST_AXIS_WORK = 1.5e5, 30  # that the host adds to a batch of evaluations, and NumPy to each of its numbers
PROPOSAL_WORK = 300  # of picking a shell and a radius, and of tallying


def proposal_work(piece: Piece) -> float:
    return piece.work + PROPOSAL_WORK / piece.speed


def leap_work(piece: Piece) -> float:
    """Of one gradient, through the maps and back."""
    base = piece.base
    by_maps = 2 * (piece.transport.work + (base.frame.work if base.frame else 0)) + 6 * base.dim
    return base.gradient_work + by_maps / piece.speed


def move_work(piece: Piece, gradients: float, transitions: float, lanes: int, fused: bool) -> float:
    """Of one move of one chain. A transition draws and couples a random number for each coordinate."""
    dim, transport, steps = piece.base.dim, piece.transport, gradients + transitions / 2
    in_numpy = not (fused or piece.in_pieces)
    launches = 0.2 * piece.base.course.resident if fused else 3 if in_numpy else 4
    calls = launches * CALL_WORK / lanes + HOST_AXIS_WORK * dim * in_numpy
    # A map with hubs is factored twice in a move, and a leap then takes about a fifth of that.
    maps = 2 + gradients / 5 if transport.hub_count else 2 * steps
    by_map = transport.work_on_host(lanes) / lanes if in_numpy else transport.work
    by_density = leap_work(piece) - 2 * transport.work / piece.speed
    return steps * (by_density + calls) + (maps * by_map + 45 * transitions * dim) / piece.speed
