"""Independent draws from a JAX log-density, with an estimate of their error.

The names in `__all__` are the public interface. Every other module is private.
"""

from jaxiid import constraints
from jaxiid.across import across_models
from jaxiid.adapters.numpyro.wrap import from_numpyro
from jaxiid.adapters.pymc.bambi import from_bambi
from jaxiid.adapters.pymc.wrap import from_pymc
from jaxiid.adapters.stan.wrap import from_stan
from jaxiid.endings.shells.radii import Shells
from jaxiid.execution.errors import Interrupted, ReliabilityWarning, SamplingError
from jaxiid.many.call import sample_many
from jaxiid.maps.affine import Affine
from jaxiid.maps.radial import Radial
from jaxiid.models.numpy_density import from_numpy
from jaxiid.results.across import JointResult
from jaxiid.results.many import Results
from jaxiid.results.report import Report
from jaxiid.results.result import Result
from jaxiid.sampler import Sampler, fit, load, sample
from jaxiid.version import __version__

__all__ = [
    "Affine",
    "Interrupted",
    "JointResult",
    "Radial",
    "ReliabilityWarning",
    "Report",
    "Result",
    "Results",
    "Sampler",
    "SamplingError",
    "Shells",
    "__version__",
    "across_models",
    "constraints",
    "fit",
    "from_bambi",
    "from_numpy",
    "from_numpyro",
    "from_pymc",
    "from_stan",
    "load",
    "sample",
    "sample_many",
]
