"""Finding an index that is out of range. JAX clamps or drops it without a word, where NumPy would raise.

A program may look beyond an array and then mask what it found. So the test is whether the result changes when such a
look-up is made to give something else.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jgibbs._core.graph import bind

UNDISTURBED = -1


class Overrun(NamedTuple):
    """An index, and the length of its axis. A length of 0 means that none was out of range."""

    position: Any = 0
    length: Any = 0

    def or_else(self, other: "Overrun") -> "Overrun":
        return Overrun(*(jnp.where(self.length > 0, mine, its) for mine, its in zip(self, other, strict=True)))


class Watcher:
    """Evaluates jaxprs, and disturbs the look-up with the number `chosen` wherever it is out of range."""

    def __init__(self, chosen: Array) -> None:
        self._chosen = chosen
        self.lookups: list[Any] = []  # the equation to blame for each

    def evaluate(self, jaxpr: Any, constants: Any, *arguments: Any, caller: Any = None) -> tuple[list[Any], Overrun]:
        """The results, and an overrun of the chosen look-up, or of any if none is chosen."""
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
        overrun = Overrun(np.int64(0), np.int64(0))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else values[variable]

        for equation in jaxpr.eqns:
            results, found = self._apply(equation, [read(x) for x in equation.invars], caller or equation)
            overrun = overrun if found is None else overrun.or_else(found)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars], overrun

    def _apply(self, equation: Any, operands: list[Any], blamed: Any) -> tuple[list[Any], Overrun | None]:
        name, parameters = equation.primitive.name, equation.params
        if _looks_up(equation):
            if name in ("jit", "custom_jvp_call"):
                inner = parameters["jaxpr" if name == "jit" else "call_jaxpr"]
                return self.evaluate(inner.jaxpr, inner.consts, *operands, caller=blamed)
            if name == "scan":
                return self._scan(equation, operands)
            if name == "while":
                return self._while(equation, operands)
            if name == "cond":
                branches = [lambda b=b: self.evaluate(b.jaxpr, b.consts, *operands[1:]) for b in parameters["branches"]]
                return lax.switch(operands[0], branches)
            if _is_unguarded_lookup(equation):
                return self._look_up(equation, operands, blamed)
        results = bind(equation, *operands)
        return results if equation.primitive.multiple_results else [results], None

    def _scan(self, equation: Any, operands: list[Any]) -> tuple[list[Any], Overrun]:
        body = equation.params["jaxpr"]
        # What is stacked has one more axis outside the loop than inside.
        whole = [x.aval.ndim == aval.ndim for x, aval in zip(equation.invars, body.in_avals, strict=True)]
        carried = sum(x.aval.ndim == aval.ndim for x, aval in zip(equation.outvars, body.out_avals, strict=True))
        first, last = sum(whole) - carried, sum(whole)

        def step(carry: tuple[list[Any], Overrun], rows: list[Any]) -> Any:
            results, found = self.evaluate(body.jaxpr, body.consts, *operands[:first], *carry[0], *rows)
            return (results[:carried], carry[1].or_else(found)), results[carried:]

        start, length = (operands[first:last], Overrun()), equation.params["length"]
        (carry, overrun), stacked = lax.scan(step, start, operands[last:], length, equation.params["reverse"])
        return [*carry, *stacked], overrun

    def _while(self, equation: Any, operands: list[Any]) -> tuple[list[Any], Overrun]:
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        first, last = equation.params["cond_nconsts"], len(operands) - len(equation.outvars)

        def goes_on(carry: tuple[list[Any], Overrun]) -> Array:
            # Once it is disturbed, a loop might never end.
            is_disturbed = (carry[1].length > 0) & (self._chosen != UNDISTURBED)
            return jax.core.eval_jaxpr(test.jaxpr, test.consts, *operands[:first], *carry[0])[0] & ~is_disturbed

        def step(carry: tuple[list[Any], Overrun]) -> tuple[list[Any], Overrun]:
            results, found = self.evaluate(body.jaxpr, body.consts, *operands[first:last], *carry[0])
            return results, carry[1].or_else(found)

        return lax.while_loop(goes_on, step, (operands[last:], Overrun()))

    def _look_up(self, equation: Any, operands: list[Any], blamed: Any) -> tuple[list[Any], Overrun]:
        name, result = equation.primitive.name, bind(equation, *operands)
        starts, lengths, widths = _windows(equation, operands)
        is_outside = (starts < 0) | (starts > lengths - widths)
        if not is_outside.size:
            return [result], Overrun()
        is_chosen = self._chosen == len(self.lookups)
        self.lookups.append(blamed)

        if name == "gather":
            wrong = jnp.expand_dims(is_outside.any(-1), equation.params["dimension_numbers"].offset_dims)
            other = jnp.where(wrong, _something_else(result), result)
        elif name.startswith("scatter"):
            other = bind(equation, *operands, mode=lax.GatherScatterMode.CLIP, unique_indices=False)
        else:
            other = jnp.where(is_outside.any(), _something_else(result), result)
        worst = jnp.argmax(is_outside.ravel())
        start, length, width = (jnp.broadcast_to(x, starts.shape).ravel()[worst] for x in (starts, lengths, widths))
        # JAX has already added the length to a negative index.
        position = jnp.where(start < 0, start - length, start + width - 1)
        counts = is_outside.any() & (is_chosen | (self._chosen == UNDISTURBED))
        return [jnp.where(is_chosen, other, result)], Overrun(position, jnp.where(counts, length, 0))


def _looks_up(equation: Any) -> bool:
    inner = [x for value in equation.params.values() for x in (value if isinstance(value, tuple) else [value])]
    jaxprs = [getattr(x, "jaxpr", x) for x in inner if hasattr(x, "eqns")]
    return _is_unguarded_lookup(equation) or any(_looks_up(e) for jaxpr in jaxprs for e in jaxpr.eqns)


def _is_unguarded_lookup(equation: Any) -> bool:
    """Not one that the program has told what to do beyond the ends."""
    name, mode = equation.primitive.name, equation.params.get("mode")
    if name not in ("gather", "dynamic_slice", "dynamic_update_slice") and not name.startswith("scatter"):
        return False
    dtype = equation.outvars[0].aval.dtype
    if mode == lax.GatherScatterMode.CLIP or jnp.issubdtype(dtype, jax.dtypes.extended):
        return False
    if name == "gather" and mode == lax.GatherScatterMode.FILL_OR_DROP:
        fill = equation.params["fill_value"]
        return fill is None or bool(np.isnan(fill) or (dtype.kind == "i" and fill == np.iinfo(dtype).min))
    # JAX's own `repeat`, `nonzero` and the like count by dropping integers.
    return not name.startswith("scatter") or jnp.issubdtype(dtype, jnp.floating)


def _windows(equation: Any, operands: list[Any]) -> tuple[Array, np.ndarray, np.ndarray]:
    """Along a last axis, for each axis that is indexed: where the windows start, its length, and their width."""
    name, shape = equation.primitive.name, np.array(jnp.shape(operands[0]), int)
    numbers = equation.params.get("dimension_numbers")
    if name == "dynamic_slice":
        return jnp.array(operands[1:], int), shape, np.array(equation.params["slice_sizes"], int)
    if name == "dynamic_update_slice":
        return jnp.array(operands[2:], int), shape, np.array(jnp.shape(operands[1]), int)
    if name == "gather":
        axes, widths = list(numbers.start_index_map), np.array(equation.params["slice_sizes"], int)
    else:
        axes, widths = list(numbers.scatter_dims_to_operand_dims), np.ones_like(shape)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        spanned = [axis for axis in range(len(shape)) if axis not in single]
        widths[spanned] = [jnp.shape(operands[2])[axis] for axis in numbers.update_window_dims]
    return jnp.asarray(operands[1], int), shape[axes], widths[axes]


def _something_else(x: Array) -> Array:
    """A probability stays one, and so does a positive number."""
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return 0.7 * jnp.where(jnp.isfinite(x), x, 1) + 0.1234
    return (x == 0).astype(x.dtype)
