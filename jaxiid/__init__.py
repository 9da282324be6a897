"""Independent draws from a JAX log-density, with an estimate of their error.

The names in `__all__` are the public interface. Every other module is private.
"""

from jaxiid import constraints
from jaxiid.errors import Interrupted, ReliabilityWarning, SamplingError
from jaxiid.report.report import Report
from jaxiid.report.result import Result
from jaxiid.sampler import Sampler, fit, load, sample
from jaxiid.shells.radii import Shells
from jaxiid.target.numpyro import from_numpyro
from jaxiid.transport.affine import Affine
from jaxiid.transport.radial import Radial
from jaxiid.version import __version__

__all__ = [
    "Affine",
    "Interrupted",
    "Radial",
    "ReliabilityWarning",
    "Report",
    "Result",
    "Sampler",
    "SamplingError",
    "Shells",
    "__version__",
    "constraints",
    "fit",
    "from_numpyro",
    "load",
    "sample",
]
