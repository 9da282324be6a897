"""A PyMC model as a log-density on unconstrained space."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.errors import import_extra
from jaxiid.execution.node import Rng
from jaxiid.execution.settings import numerical_settings
from jaxiid.models.angles import on_one_period
from jaxiid.models.bounds import bound_margins
from jaxiid.models.packaged import Natural, Packaged, Pointwise, Values

_FLAT = ("FlatRV", "HalfFlatRV")


def from_pymc(model: Any = None) -> Packaged:
    """Wrap a PyMC model, or the one in context, to pass to `sample`, `fit` or `load` in place of a log-density.

    Draws come by name, constrained, with the deterministics, in float64. `log_evidence` is the marginal likelihood.
    `init` and `starts` are optional, and take dicts of constrained values for some or all of the variables.
    """
    pymc = import_extra("pymc", "pymc", "from_pymc()")
    if not (model is None or isinstance(model, pymc.Model)):
        raise TypeError(f"from_pymc takes a pymc.Model, not {model!r}.")
    to_jax, model = _jax_compiler(), pymc.modelcontext(model)
    _refuse_unfaithful(model)
    with numerical_settings(True):
        wrapped = _Wrapped(pymc, model, to_jax)
        angles = [wrapped.free_names[rv.name] for rv in model.free_RVs if wrapped.kind(rv) == "CircularTransform"]
        return on_one_period(wrapped.packaged(), angles)


def _jax_compiler() -> Any:
    """Importing it would turn on float64 and ask for a hundred devices, for the whole process."""
    flags, x64 = os.environ.get("XLA_FLAGS"), jax.config.read("jax_enable_x64")
    try:
        return import_extra("pymc.sampling.jax", "pymc", "from_pymc()").get_jaxified_graph
    finally:
        if jax.config.read("jax_enable_x64") != x64:
            jax.config.update("jax_enable_x64", x64)
        os.environ.pop("XLA_FLAGS", None) if flags is None else os.environ.update(XLA_FLAGS=flags)


def _ancestors(variables: Any) -> set[Any]:
    seen, waiting = set(), list(variables)
    while waiting:
        if (variable := waiting.pop()) not in seen:
            seen.add(variable)
            waiting += variable.owner.inputs if variable.owner else []
    return seen


def _refuse_unfaithful(model: Any) -> None:
    if not model.free_RVs:
        raise ValueError("The model has no free random variables, so there is nothing to draw.")
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float"):
            raise ValueError(
                f"The variable {rv.name!r} is discrete, and jaxiid samples only continuous ones from PyMC. Sum it out, "
                "for instance with pymc.Mixture, or leave out the missing counts that it stands for."
            )
    for rv in model.observed_RVs:
        kinds = {type(v.owner.op).__name__ for v in _ancestors([rv, model.rvs_to_values[rv]]) if v.owner}
        if any("Minibatch" in kind or "Simulator" in kind for kind in kinds):
            raise ValueError(f"The variable {rv.name!r} has a random density, from a minibatch or a simulator.")


class _Wrapped:
    def __init__(self, pymc: Any, model: Any, to_jax: Any) -> None:
        self._pymc, self._model, self._to_jax = pymc, model, to_jax
        self.free_names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
        shapes, free = model.eval_rv_shapes(), model.value_vars
        self._origin = {value.name: np.zeros(shapes[value.name]) for value in free}
        self._logp = self._function(free, {"the log-density": model.logp()})
        named = [*model.free_RVs, *model.deterministics]
        self._natural = self._function(
            free, dict(zip((v.name for v in named), model.replace_rvs_by_values(named), strict=True))
        )
        mapped = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv]]
        jacobians = [
            model.rvs_to_transforms[rv].log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs) for rv in mapped
        ]
        self._kinds = {rv.name: self.kind(rv) for rv in mapped}
        self._log_dets = self._function(
            free, dict(zip(self._kinds, model.replace_rvs_by_values(jacobians), strict=True))
        )
        plain = pymc.model.transform.conditioning.remove_value_transforms(model)
        terms = plain.logp(vars=plain.observed_RVs, sum=False) if plain.observed_RVs else []
        self._terms = self._function(
            plain.value_vars, dict(zip((rv.name for rv in plain.observed_RVs), terms, strict=True))
        )
        self._observed = {name: np.array(seen) for name, seen in pymc.backends.arviz.find_observations(model).items()}

    def kind(self, rv: Any) -> str:
        return type(self._model.rvs_to_transforms[rv]).__name__

    def _function(self, inputs: list[Any], outputs: Values) -> Any:
        """From a dict by the names of `inputs` to one like `outputs`."""
        try:
            call = self._to_jax(inputs=inputs, outputs=list(outputs.values())) if outputs else lambda *_: ()
        except (NotImplementedError, ValueError) as error:
            terms = {rv.name: self._model.logp(rv) for rv in self._model.basic_RVs + self._model.potentials}
            culprits = [name for name, term in (terms | outputs).items() if not self._translates(inputs, term)]
            raise ValueError(f"PyTensor cannot translate {culprits[0]!r} into JAX: {error}") from error
        names = [variable.name for variable in inputs]
        return lambda values: dict(zip(outputs, call(*(values[name] for name in names)), strict=True))

    def _translates(self, inputs: list[Any], output: Any) -> bool:
        try:
            return bool(self._to_jax(inputs=inputs, outputs=[output]))
        except (NotImplementedError, ValueError):
            return False

    def packaged(self) -> Packaged:
        model = self._model
        flat = [rv for rv in model.free_RVs if type(rv.owner.op).__name__ in _FLAT]
        improper = [rv.name for rv in flat if rv not in _ancestors(model.potentials)]
        return Packaged(
            logdensity=lambda free: self._logp(free)["the log-density"],
            init=self._origin,
            constrain=self._constrain,
            unconstrain=self._unconstrain,
            prior=lambda rng, count: self._prior(rng, count, flat),
            pointwise=lambda draw: Pointwise(self._observed, self._terms(draw)),
            improper=lambda: improper,
            dims={name: tuple(dims) for name, dims in model.named_vars_to_dims.items()},
            coords={name: list(labels) for name, labels in model.coords.items() if labels is not None},
            float64=True,
        )

    def _constrain(self, free: Values, _: Any) -> Natural:
        values, log_dets, margins = self._natural(free), self._log_dets(free), {}
        for name, kind in self._kinds.items():
            if kind in ("LogTransform", "SimplexTransform"):
                margins[name] = bound_margins(values[name], 0.0, np.inf)
            elif kind in ("LogOddsTransform", "Interval", "IntervalTransform"):  # near a bound, the slope is the gap
                spacing = jnp.maximum(abs(values[name]) * np.finfo(float).eps, np.finfo(float).tiny)
                margins[name] = log_dets[name] - jnp.log(spacing)
        return Natural(jax.tree.map(jnp.asarray, values), sum(map(jnp.sum, log_dets.values()), 0.0), margins)

    def _points(self, **options: Any) -> Any:
        return self._pymc.initial_point.make_initial_point_fn(model=self._model, return_transformed=True, **options)

    def _unconstrain(self, values: Any) -> Values:
        if not isinstance(values, dict) or values.keys() - self.free_names.keys():
            raise ValueError(
                f"A start for this model must be a dict of values for some of: {', '.join(self.free_names)}."
            )
        free = self._points(overrides={name: np.asarray(value, float) for name, value in values.items()})(0)
        for name in values:
            if not np.isfinite(free[self.free_names[name]]).all():
                raise ValueError(f"The start of {name} must lie inside its support, but it is {values[name]}.")
        return free

    def _prior(self, rng: Rng, count: int, flat: list[Any]) -> list[Values]:
        strategies = {rv.name: "support_point" if rv in flat else "prior" for rv in self._model.free_RVs}
        try:
            draw = self._points(overrides=strategies)
            return [draw(seed) for seed in rng.integers(2**30, size=count).tolist()]
        except (NotImplementedError, ValueError, np.linalg.LinAlgError):  # no sampler, or one that overflows
            return []
