"""A PyMC model as a log-density on unconstrained space."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.adapters.angles import on_one_period
from jaxiid.adapters.pymc.audit import PymcAuditor
from jaxiid.adapters.pymc.survey import ancestors, doubts_in, is_flat, refuse_unfaithful
from jaxiid.adapters.pymc.translation import to_jax
from jaxiid.execution import Rng, numerical_settings
from jaxiid.execution.errors import import_extra
from jaxiid.models.bounds import bound_margins
from jaxiid.models.identity import digest
from jaxiid.models.packaged import Natural, Packaged, Pointwise, Values

UNTRANSLATABLE = (NotImplementedError, ValueError, TypeError, IndexError)  # in translating a graph, or in tracing it
_USE_FROM_BAMBI = "Pass the bambi.Model to jaxiid.from_bambi, which undoes the centring that shifts its intercept."


def from_pymc(model: Any = None) -> Packaged:
    """Wrap a PyMC model, or the one in context, to pass to `sample`, `fit` or `load` in place of a log-density.

    Draws come by name, constrained, with the deterministics, in float64. `log_evidence` is the marginal likelihood.
    `init` and `starts` are optional, and take dicts of constrained values for some or all of the variables.
    """
    pymc = import_extra("pymc", "pymc", "from_pymc()")
    if type(model).__module__.startswith("bambi"):
        raise TypeError(_USE_FROM_BAMBI)
    if not (model is None or isinstance(model, pymc.Model)):
        raise TypeError(f"from_pymc takes a pymc.Model, not {model!r}.")
    model = pymc.modelcontext(model)
    if "__obs__" in model.coords and any(rv.name.endswith("Intercept") for rv in model.free_RVs):
        raise TypeError(f"Bambi has built this model. {_USE_FROM_BAMBI}")
    packaged, state = wrapped(pymc, model), _state(model)
    return replace(
        packaged,
        current=lambda: None if _state(model) == state else from_pymc(model),  # as `pymc.sample`, when the fit begins
        data={each.name: each.get_value() for each in _shared(model.named_vars.values()) if each.name in model},
        with_data=lambda new: _with_data(pymc, model, new),
        cast=lambda new: {name: _cast(name, value, model[name].dtype) for name, value in new.items()},
    )


def wrapped(pymc: Any, model: Any, traced: Values | None = None, hidden: Collection[str] = ()) -> Packaged:
    """`traced` values stand for some of its data. The `hidden` variables are left out of the draws."""
    refuse_unfaithful(model)
    with numerical_settings(True):
        adapter = _Wrapped(pymc, model, traced or {}, hidden)
        angles = [adapter.free_names[rv.name] for rv in model.free_RVs if adapter.kind(rv) == "CircularTransform"]
        return on_one_period(adapter.packaged(), angles)


def _cast(name: str, value: Any, dtype: str) -> Any:
    if np.ma.is_masked(value):
        raise TypeError(f"{name!r} has masked entries, and pymc.Data cannot hold missing values. Drop those rows.")
    held = np.asarray(value).astype(dtype)
    if held.dtype.kind != "f" and not np.array_equal(held, value):
        raise TypeError(f"The model holds {name!r} as {dtype}, which cannot take these values. Build it on floats.")
    return held


def _with_data(pymc: Any, model: Any, new: Mapping[str, Any]) -> Packaged:
    """The user's model stays as it is. An axis that changes its length loses its labels."""
    bare, starts = object.__new__(type(model)), model.rvs_to_initial_values
    vars(bare).update(vars(model), rvs_to_initial_values={})  # PyMC clones no model that has any
    model = pymc.model.fgraph.clone_model(bare)
    model.rvs_to_initial_values |= {model[rv.name]: a for rv, a in starts.items() if not hasattr(a, "owner")}
    traced = {name: value for name, value in new.items() if isinstance(value, jax.core.Tracer)}
    for name, value in new.items():
        axes = zip(model.named_vars_to_dims.get(name, ()), np.shape(value), strict=False)
        coords = {axis: range(size) for axis, size in axes if len(model.coords.get(axis) or range(size)) != size}
        model.set_data(name, np.resize(model[name].get_value(), value.shape) if name in traced else value, coords)
    return wrapped(pymc, model, traced)


def _shared(variables: Iterable[Any]) -> list[Any]:
    """The data that `set_data` can change."""
    found = (v for v in ancestors(variables) if hasattr(v, "get_value") and hasattr(v, "dtype"))
    return sorted(found, key=lambda variable: variable.auto_name)


def _state(model: Any) -> tuple[Any, ...]:
    data = _shared([*model.named_vars.values(), *model.rvs_to_values.values()])
    return list(model.named_vars), dict(model.coords), digest([variable.get_value(borrow=True) for variable in data])


class _Wrapped:
    def __init__(self, pymc: Any, model: Any, traced: Values, hidden: Collection[str]) -> None:
        from pytensor.graph.replace import clone_replace

        self._pymc, self._model, self._traced = pymc, model, traced
        self._open = {model[name]: model[name].type.clone(shape=a.shape)(name=name) for name, a in traced.items()}
        if traced:  # this raises if the data's values set a shape
            pymc.pytensorf.constant_fold(list(self._frozen({rv: rv.shape for rv in model.free_RVs}).values()))
        self.free_names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
        named = [each for each in (*model.free_RVs, *model.deterministics) if each.name not in hidden]
        free, self._shapes = model.value_vars, model.eval_rv_shapes() | {name: a.shape for name, a in traced.items()}
        self._origin = {value.name: np.zeros(self._shapes[value.name]) for value in free}
        factors = model.basic_RVs + model.potentials
        logps = model.logp(factors, sum=False)
        self._factors = self._frozen({rv.name: term.sum() for rv, term in zip(factors, logps, strict=True)})
        self._logps = self._function(free, self._factors)
        self._natural = self._of_values({variable.name: variable for variable in named})
        mapped = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv]]
        self._kinds, maps = {rv.name: self.kind(rv) for rv in mapped}, model.rvs_to_transforms
        jacobians = {rv.name: maps[rv].log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs) for rv in mapped}
        self._log_dets = self._of_values(jacobians)
        lost = {rv for rv in model.free_RVs if rv.name in hidden}  # what is made of one stands in for it
        plain = {
            v: v.type(name=v.name) for v in named if v in model.free_RVs or (lost and lost & ancestors([v]).keys())
        }
        made = plain if lost else {}  # these go into the graph, and the others are left to PyMC
        seen = clone_replace(model.observed_RVs, made) if made else model.observed_RVs
        values = {new: model.rvs_to_values[old] for new, old in zip(seen, model.observed_RVs, strict=True)}
        self._shapes |= {name: a.shape for name, a in jax.eval_shape(self._natural, self._origin).items() if made}
        values |= {v: given for v, given in plain.items() if v not in made}
        terms = list(seen) and pymc.logprob.basic.transformed_conditional_logp(
            seen, rvs_to_values=values, rvs_to_transforms=dict.fromkeys(values)
        )
        rows = [term for term in model.potentials if term.ndim and not hidden]  # they may hold data, as censored ones
        terms += rows and pymc.logprob.utils.replace_rvs_by_values(rows, rvs_to_values=values)
        self._terms = self._function(list(plain.values()), dict(zip((v.name for v in seen + rows), terms, strict=True)))
        observed = {name: np.array(seen) for name, seen in pymc.backends.arviz.find_observations(model).items()}
        replaced = {name: model.rvs_to_values[model[name]] for name in observed if traced}
        self._observed = observed | self._function([], replaced)({})

    def _of_values(self, outputs: Values) -> Any:
        """Graphs of the random variables, as a function of their free values."""
        graphs = self._model.replace_rvs_by_values(list(outputs.values()))
        return self._function(self._model.value_vars, dict(zip(outputs, graphs, strict=True)))

    def _frozen(self, outputs: Values) -> Values:
        """With the data as they are now, or else open."""
        from pytensor.graph.replace import clone_replace

        data = {v: self._open.get(v, v.type.constant_type(v.type, v.get_value())) for v in _shared(outputs.values())}
        return dict(zip(outputs, clone_replace(list(outputs.values()), data), strict=True))

    def kind(self, rv: Any) -> str:
        return type(self._model.rvs_to_transforms[rv]).__name__

    def _function(self, inputs: list[Any], outputs: Values) -> Any:
        """From a dict by the names of `inputs` to one like `outputs`."""
        inputs = [*inputs, *self._open.values()]
        names, outputs = [variable.name for variable in inputs], self._frozen(outputs)
        shapes = [jax.ShapeDtypeStruct(self._shapes[variable.name], variable.dtype) for variable in inputs]

        def translated(some: Iterable[Any]) -> Any:
            try:
                call = to_jax(inputs, list(some), self._model.check_bounds)
                jax.eval_shape(call, *shapes)
            except UNTRANSLATABLE as error:
                return error
            return call

        call = translated(outputs.values()) if outputs else lambda *_: ()
        if isinstance(call, Exception):
            culprit = next((n for n in outputs if isinstance(translated([outputs[n]]), Exception)), ", ".join(outputs))
            raise ValueError(f"PyTensor cannot translate {culprit!r} into JAX: {call}") from call
        return lambda values: dict(zip(outputs, call(*map((self._traced | values).get, names)), strict=True))

    def packaged(self) -> Packaged:
        model = self._model
        flat = [rv for rv in model.free_RVs if is_flat(model, rv)]
        named_start = any(value is not None for value in model.rvs_to_initial_values.values())
        return Packaged(
            logdensity=lambda free: sum(self._logps(free).values()),
            init=self._origin,
            constrain=self._constrain,
            unconstrain=self._unconstrain,
            prior=lambda rng, count: self._prior(rng, count, flat),
            pointwise=lambda draw: Pointwise(self._observed, self._terms(draw)),
            doubts=doubts_in(self._pymc, model),
            auditor=lambda split, _: PymcAuditor(self._in_python, self._factors, self._logps, split, self._traced),
            start=self._unconstrain({}) if named_start else None,
            constants={name: np.array(data) for name, data in self._pymc.backends.arviz.find_constants(model).items()},
            dims={name: tuple(dims) for name, dims in model.named_vars_to_dims.items()},
            coords={name: list(labels) for name, labels in model.coords.items() if labels is not None},
            float64=True,
        )

    def _in_python(self, outputs: list[Any]) -> Any:
        import pytensor

        mode = pytensor.compile.mode.Mode("py", "fast_compile").including("stabilize")
        with self._model:  # which says whether parameters are checked
            return self._pymc.pytensorf.compile(
                [*self._model.value_vars, *self._open.values()], outputs, mode=mode, on_unused_input="ignore"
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
