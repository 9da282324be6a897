"""A density seen through a map, and the way back to the user's parameters."""

from jaxiid.latent.cost import leap_work, proposal_work
from jaxiid.latent.decoding import Decoder
from jaxiid.latent.density import Base, Piece, power_of_two
