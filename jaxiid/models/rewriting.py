"""Walk through a traced program, and swap some of its operations for others."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
from jax.extend.core import jaxprs_in_params

Rule: TypeAlias = Callable[[Any, bool], Any]  # of an equation and whether it lies in a branch: its replacement


def equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def rewritten(value: Any, rule: Rule, in_branch: bool = False) -> Any:
    """Of a program, or of a parameter that may hold some. What the rule leaves alone stays the same object."""
    if type(value) is tuple:
        items = tuple(rewritten(item, rule, in_branch) for item in value)
        return value if all(map(operator.is_, items, value)) else items
    if not hasattr(value, "eqns"):
        return value
    if getattr(value, "jaxpr", value) is not value:
        inner = rewritten(value.jaxpr, rule, in_branch)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)

    def equation(eqn: Any) -> Any:
        params = {key: rewritten(v, rule, in_branch or eqn.primitive.name == "cond") for key, v in eqn.params.items()}
        same = all(map(operator.is_, params.values(), eqn.params.values()))
        return rule(eqn if same else eqn.replace(params=params), in_branch)

    eqns = list(map(equation, value.eqns))
    return value if all(map(operator.is_, eqns, value.eqns)) else value.replace(eqns=eqns)


def under(rule: Rule, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the rule applied to all that it computes."""

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jax.core.eval_jaxpr(rewritten(closed.jaxpr, rule), closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def replaced(eqn: Any, function: Callable[..., Any]) -> Any:
    """An equation that gives function(*inputs) where `eqn` gave its one output."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def amended(eqn: Any, amend: Callable[..., Any]) -> Any:
    """Likewise, with amend(output, *inputs)."""
    return replaced(eqn, lambda *inputs: amend(eqn.primitive.bind(*inputs, **eqn.params), *inputs))


def live_part(jaxpr: Any) -> Any:
    """Without the equations on which no output depends."""
    needed, kept = set(map(id, jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            kept.append(eqn)
    return jaxpr.replace(eqns=kept[::-1])
