"""`vmap`, with the chains kept on the last axis throughout.

A model's arrays are short, and its chains are many. With the chains last, every inner loop runs over them and fills
the processor's vector lanes, which makes a sweep up to three times as fast. `jax.vmap` moves them to the front at each
reshape, broadcast and loop, so this walks the jaxpr itself. An operation with no rule here is left to `jax.vmap`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jgibbs._core.graph import bind
from jgibbs._core.lanes.rules import ARRAY_RULES, spread, varies
from jgibbs.dist import _linalg

_LARGEST_IN_LANES = 12
_LOOK_UPS = ("dynamic_slice", "gather")


def over_last_axis(function: Callable[[Any, Any], Any], own: Any, shared: Any) -> Any:
    """`jax.vmap(function, (-1, None), -1)(own, shared)`."""
    width = jax.tree.leaves(own)[0].shape[-1]
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), own)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(one, shared)
    # Older JAX leaves idle steps in a loop, and with them the shapes of data that the result does not need.
    jaxpr, are_used = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
    results = _evaluate(ClosedJaxpr(jaxpr, closed.consts), width, *compress(jax.tree.leaves((own, shared)), are_used))
    return jax.tree.unflatten(jax.tree.structure(shapes), _spread_all(results, closed.jaxpr.outvars, width))


def _evaluate(closed: Any, width: int, *arguments: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = _apply(equation, width, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, results if equation.primitive.multiple_results else [results], strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, width: int, operands: list[Any]) -> Any:
    flags = list(map(varies, operands, equation.invars))
    if not any(flags):
        return bind(equation, *operands)
    rule = _RULES.get(equation.primitive.name)
    results = rule(equation, width, *operands) if rule else None
    if results is None:
        results = jax.vmap(partial(bind, equation), tuple(-1 if flag else None for flag in flags), -1)(*operands)
        return lax.optimization_barrier(results) if equation.primitive.name in _LOOK_UPS else results
    return results


def _spread_all(values: Any, variables: Any, width: int, flags: Sequence[bool] | None = None) -> list[Any]:
    flags = flags or [True] * len(values)
    return [spread(x, v, width) if flag else x for x, v, flag in zip(values, variables, flags, strict=True)]


def _reached(closed: Any, flags: Sequence[bool]) -> list[bool]:
    """Which outputs may differ between chains, if the flagged inputs do."""
    varying = {variable for variable, flag in zip(closed.jaxpr.invars, flags, strict=True) if flag}

    def is_varying(variable: Any) -> bool:
        return not isinstance(variable, Literal) and variable in varying

    for equation in closed.jaxpr.eqns:
        if any(map(is_varying, equation.invars)):
            varying.update(equation.outvars)
    return list(map(is_varying, closed.jaxpr.outvars))


def _settled(body: Any, flags: list[bool], carried: slice) -> list[bool]:
    """Which of a loop's carried values come to differ between chains."""
    flags = list(flags)
    while (new := [a or b for a, b in zip(flags[carried], _reached(body, flags), strict=False)]) != flags[carried]:
        flags[carried] = new
    return flags[carried]


def _while(equation: Any, width: int, *operands: Any) -> list[Any]:
    """It runs as long as any chain needs. Those that have finished keep their values."""
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    first, second = equation.params["cond_nconsts"], len(operands) - len(equation.outvars)
    flags = list(map(varies, operands, equation.invars))
    carried = _settled(body, flags[first:], slice(second - first, None))
    (uneven,) = _reached(test, flags[:first] + carried)
    tidy = partial(_spread_all, variables=equation.outvars, width=width, flags=None if uneven else carried)

    def tested(values: list[Any]) -> tuple[Any, list[Any]]:
        return _evaluate(test, width, *operands[:first], *values)[0], values

    def step(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        running, old = carry
        new = tidy(_evaluate(body, width, *operands[first:second], *old))
        return tested([jnp.where(running, a, b) for a, b in zip(new, old, strict=True)] if uneven else new)

    return lax.while_loop(lambda carry: jnp.any(carry[0]), step, tested(tidy(operands[second:])))[1]


def _scan(equation: Any, width: int, *operands: Any) -> list[Any]:
    body = equation.params["jaxpr"]
    # Ranks tell what is carried from what is stacked. The parameters that say so differ between versions of JAX.
    count = sum(v.aval.ndim == aval.ndim for v, aval in zip(equation.outvars, body.out_avals, strict=True))
    end = sum(v.aval.ndim == aval.ndim for v, aval in zip(equation.invars, body.in_avals, strict=True))
    flags = _settled(body, list(map(varies, operands, equation.invars)), slice(end - count, end))
    tidy = partial(_spread_all, variables=equation.outvars[:count], width=width, flags=flags)

    def step(carry: list[Any], rows: Any) -> tuple[list[Any], list[Any]]:
        results = _evaluate(body, width, *operands[: end - count], *carry, *rows)
        return tidy(results[:count]), results[count:]

    settings = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, tidy(operands[end - count : end]), operands[end:], **settings)
    return [*carry, *stacked]


def _cond(equation: Any, width: int, index: Any, *operands: Any) -> list[Any]:
    """The first branch always runs. Any other runs only if some chain takes it."""

    def run(branch: Any) -> list[Any]:
        return _spread_all(_evaluate(branch, width, *operands), equation.outvars, width)

    def patch(number: int, old: list[Any]) -> list[Any]:
        new = run(equation.params["branches"][number])
        return [jnp.where(index == number, a, b) for a, b in zip(new, old, strict=True)]

    if not varies(index, equation.invars[0]):
        return lax.switch(index, [partial(run, branch) for branch in equation.params["branches"]])
    results = run(equation.params["branches"][0])
    for number in range(1, len(equation.params["branches"])):
        results = lax.cond(jnp.any(index == number), partial(patch, number), lambda old: old, results)
    return results


def _matrices(by_loop: Callable[..., Any], equation: Any, width: int, *operands: Any) -> Any:
    """LAPACK would be handed the chains as one batch, which is slow for small matrices and can deadlock."""
    avals, flags = [variable.aval for variable in equation.invars], list(map(varies, operands, equation.invars))
    if avals[0].shape[-1] <= _LARGEST_IN_LANES or avals[0].ndim > 2:
        return _evaluate(jax.make_jaxpr(partial(by_loop, equation.params))(*avals), width, *operands)[0]

    def of_one(own: list[Any]) -> Any:
        return bind(equation, *(x if flag else shared for x, shared, flag in zip(own, operands, flags, strict=True)))

    by_chain = [jnp.moveaxis(x, -1, 0) if flag else None for x, flag in zip(operands, flags, strict=True)]
    return jnp.moveaxis(lax.map(of_one, by_chain), 0, -1)


def _triangular_solve(params: Any, matrix: Any, known: Any) -> Any:
    is_transposed = params["transpose_a"] == params["left_side"]
    if not params["lower"]:
        matrix, is_transposed = matrix.mT, not is_transposed
    matrix = jnp.tril(matrix, -1) + jnp.eye(matrix.shape[-1]) if params["unit_diagonal"] else jnp.tril(matrix)
    solved = _linalg.solve(matrix[..., None, :, :], known.mT if params["left_side"] else known, is_transposed)
    return solved.mT if params["left_side"] else solved


# A function that is called in many places is then traced and lowered once.
_evaluate_once = jax.jit(_evaluate, static_argnums=(0, 1))

_RULES: dict[str, Callable[..., Any]] = {
    **ARRAY_RULES,
    "jit": lambda equation, width, *operands: _evaluate_once(equation.params["jaxpr"], width, *operands),
    "custom_jvp_call": lambda equation, width, *operands: _evaluate(equation.params["call_jaxpr"], width, *operands),
    "cholesky": partial(_matrices, lambda params, matrix: _linalg.cholesky(matrix)),
    "triangular_solve": partial(_matrices, _triangular_solve),
    "while": _while,
    "scan": _scan,
    # A choice of platform is also a cond, and must stay one.
    "cond": lambda equation, *rest: None if "branches_platforms" in equation.params else _cond(equation, *rest),
}
