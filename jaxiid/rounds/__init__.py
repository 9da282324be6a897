"""The four rounds that make every evaluation of the density, and the engines that run them."""

from jaxiid.rounds.score import Latent
