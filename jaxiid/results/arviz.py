"""Hand the draws to ArviZ, whose `from_dict` changed between 0.x and 1.x."""

from typing import Any

import jax

from jaxiid.execution.errors import import_extra
from jaxiid.execution.node import Host
from jaxiid.results.report import Report
from jaxiid.version import __version__


def to_arviz(draws: dict[str, Host], log_density: Host, report: Report) -> Any:
    arviz = import_extra("arviz", "arviz", "to_arviz()")
    for reserved in {"chain", "draw"} & draws.keys():
        raise ValueError(f"ArviZ reserves the name {reserved!r} for a dimension. Rename that parameter.")
    groups: dict[str, Any] = {
        "posterior": {name: leaf[None] for name, leaf in draws.items()},
        "sample_stats": {"lp": log_density[None]},
    }
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    # NetCDF has no booleans, and the attributes must survive being saved.
    fields = report.scalars() | {"reliable": report.reliable, "problems": "\n".join(report.problems)}
    attributes = {name: int(value) if isinstance(value, bool) else value for name, value in fields.items()}
    attributes |= {
        "inference_library": "jaxiid",
        "inference_library_version": __version__,
        "jax_version": jax.__version__,
    }
    for holder in (data, data["posterior"], data["sample_stats"]):
        holder.attrs.update(attributes)
    return data
