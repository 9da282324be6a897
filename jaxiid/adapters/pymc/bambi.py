"""A Bambi model: its PyMC model, with the draws that `Model.fit` would make of that."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from jaxiid.adapters.pymc.wrap import wrapped
from jaxiid.execution.errors import import_extra
from jaxiid.models.packaged import Natural, Packaged, Values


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
    likelihood = {model.components[each].alias or each for each in model.family.likelihood.params}
    hidden = [each.name for each in built.deterministics if each.name in likelihood]
    hidden += [rv.name for rv in built.free_RVs if rv.name.endswith("_offset") and rv.name[:-7] in built]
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
        return {n: a.transpose([old[n].index(axis) for axis in new[n]]) if n in old else a for n, a in values.items()}

    def constrain(free: Values, key: Any) -> Natural:
        point = inner.constrain(free, key)
        return point._replace(parameters=turned(moved(point.parameters, -1), inner.dims, dims))

    return replace(
        inner,
        constrain=constrain,
        pointwise=lambda draw: inner.pointwise(moved(turned(draw, dims, inner.dims), 1)),
        dims=dims,
        attrs={"modeling_interface": "bambi", "modeling_interface_version": bambi.__version__},
    )
