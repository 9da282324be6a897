"""Blocks, threads, devices, ranks and progress. Nothing here knows any statistics."""

from jaxiid.execution.compilation import compiled
from jaxiid.execution.errors import OutOfTimeError, SamplingError, StoppedError
from jaxiid.execution.node import STATIC, Array, Host, Node, PyTree, Rng, module_of, precision, representable
from jaxiid.execution.runner import Runner
from jaxiid.execution.seeds import Seed
from jaxiid.execution.settings import numerical_settings
