"""A Bambi model: its PyMC model, with the draws that `Model.fit` would make of that."""

from dataclasses import replace
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxiid.adapters.pymc.wrap import wrapped
from jaxiid.execution.errors import import_extra
from jaxiid.models.packaged import Natural, Packaged, Values


def _takes_no_tables(_: Any) -> NoReturn:
    raise TypeError(
        "A Bambi model takes its priors and its levels from its own table. So build one for each table, and pass "
        "each from_bambi(model) to jaxiid.sample."
    )


def from_bambi(model: Any) -> Packaged:
    """Wrap a `bambi.Model`, to pass to `sample`, `fit` or `load` in place of a log-density.

    The draws are those of `Model.fit`, so `model.predict` and `bambi.interpret` take the result's `to_arviz()`.
    """
    bambi = import_extra("bambi", "bambi", "from_bambi()")
    if not isinstance(model, bambi.Model):
        raise TypeError(f"from_bambi takes a bambi.Model, not {model!r}.")
    if not model.built:
        model.build()
    built, name = model.backend.model, bambi.utils.get_aliased_name
    parts = model.parameters if hasattr(model, "parameters") else model.components  # before Bambi 0.21
    likelihood = {parts[each].alias or each for each in model.family.likelihood.params}
    hidden = [each.name for each in built.deterministics if each.name in likelihood]
    hidden += [rv.name for rv in built.free_RVs if rv.name in {f"{made.name}_offset" for made in built.deterministics}]
    inner = wrapped(import_extra("pymc", "bambi", "from_bambi()"), built, hidden=hidden)
    centred = {
        name(part.intercept_term): (
            each.design_matrix_without_intercept.mean(0),
            [*map(name, part.common_terms.values())],
        )
        for each in model.backend.distributional_components.values()
        if model.center_predictors and (part := each.component).intercept_term and part.common_terms
    }
    # Bambi puts the axes in the order of the model's own, with those of groups last.
    ranks = {axis: (axis.endswith("__factor_dim"), place) for place, axis in enumerate(built.coords)}
    dims = {each: sorted(axes, key=ranks.__getitem__) for each, axes in inner.dims.items()}
    dims |= {rv.name: inner.dims[rv.name] for rv in built.observed_RVs if rv.name in dims}

    def moved(values: Values, sign: int) -> Values:
        """The intercepts, by the predictors at their means."""
        values = dict(values)
        for intercept, (means, terms) in centred.items():
            own = values[intercept]
            slopes = jnp.concatenate([values[term].reshape(-1, own.size) for term in terms])
            values[intercept] = own + sign * (means @ slopes).reshape(own.shape)
        return values

    def turned(values: Values, old: Any, new: Any) -> Values:
        whole = {name: a for name, a in values.items() if len(old.get(name, ())) == np.ndim(a) > 1}
        return values | {n: jnp.asarray(a).transpose([old[n].index(axis) for axis in new[n]]) for n, a in whole.items()}

    def constrain(free: Values, key: Any) -> Natural:
        point = inner.constrain(free, key)
        return point._replace(parameters=turned(moved(point.parameters, -1), inner.dims, dims))

    def unconstrain(values: Any) -> Values:
        """What is not given has PyMC's own start."""
        free = inner.unconstrain(given := turned(values, dims, inner.dims) if isinstance(values, dict) else values)
        whole = moved(inner.constrain(free, None).parameters, 1)
        return inner.unconstrain(given | {name: whole[name] for name in centred if name in given})

    return replace(
        inner,
        constrain=constrain,
        unconstrain=unconstrain,
        current=lambda: None if model.built and model.backend.model is built else from_bambi(model),
        with_data=_takes_no_tables,
        pointwise=lambda draw: inner.pointwise(moved(turned(draw, dims, inner.dims), 1)),
        dims=dims,
        attrs={"modeling_interface": "bambi", "modeling_interface_version": bambi.__version__},
    )
