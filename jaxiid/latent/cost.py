"""The one model of cost. Work is in rough nanoseconds of one core, from the sizes of programs and never the clock."""

from jaxiid.latent.density import Piece

CALL_WORK, HOST_AXIS_WORK = 1.5e5, 30  # that NumPy adds to a batch of evaluations, and to each of its numbers
PROPOSAL_WORK = 300  # of picking a shell and a radius, and of tallying
COMPILING_WORK = 2e9  # of a fused block of proposals or chains


def proposal_work(piece: Piece) -> float:
    return piece.work + PROPOSAL_WORK


def leap_work(piece: Piece) -> float:
    """Of one gradient, through the maps and back."""
    graph, frame = piece.base.graph, piece.base.frame
    return graph.gradient_work + 2 * (piece.transport.work + (frame.work if frame else 0)) + 6 * graph.dim


def move_work(piece: Piece, gradients: float, transitions: float, lanes: int, fused: bool) -> float:
    """Of one move of one chain. A transition draws and couples a random number for each coordinate."""
    dim, transport = piece.base.dim, piece.transport
    on_host = 0.0 if fused else (1.5 * CALL_WORK / lanes + HOST_AXIS_WORK * dim) * (gradients + transitions / 2)
    # A map with hubs is factored twice in a move, and a leap then takes about a fifth of that.
    maps = 2 + gradients / 5 if transport.hub_count else 2 * (gradients + transitions / 2)
    by_map = transport.work if fused else transport.work_on_host(lanes) / lanes
    by_density = (gradients + transitions / 2) * (leap_work(piece) - 2 * transport.work)
    return by_density + maps * by_map + 45 * transitions * dim + on_host
