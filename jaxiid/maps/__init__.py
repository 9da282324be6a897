"""The `Transport` protocol, the maps that need no fitting, and parts that fitted maps share."""

from jaxiid.maps.affine import Affine
from jaxiid.maps.base import Identity, Transport
from jaxiid.maps.box import Box
