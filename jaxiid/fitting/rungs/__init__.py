"""The kinds of transport, and the ladders made of them."""

from jaxiid.fitting.ladder import Rung
from jaxiid.fitting.rungs.affine import AffineRung
from jaxiid.fitting.rungs.conditional import ConditionalRung
from jaxiid.fitting.rungs.flow import FlowRung
from jaxiid.fitting.rungs.given import Given, Unmapped
from jaxiid.fitting.rungs.tilted import TiltedRung
from jaxiid.fitting.rungs.triangular import TriangularRung

__all__ = ["AUTOMATIC", "BY_NAME", "WITHIN_A_FRAME", "Given"]

AUTOMATIC: tuple[Rung, ...] = (ConditionalRung(), AffineRung(), TriangularRung(), TiltedRung(), FlowRung())
BY_NAME: dict[str | None, tuple[Rung, ...]] = {"affine": (AffineRung(),), "flow": (FlowRung(),)}
WITHIN_A_FRAME: tuple[Rung, ...] = (Unmapped(),)
