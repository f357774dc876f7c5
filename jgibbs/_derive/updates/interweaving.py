"""A second update of a hyperparameter of normal effects, in the parameterisation that the program did not use.

Each move holds `(effects - loc) / scale` for some functions of the hyperparameter. Any such functions would be exact.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.checks.examples import example
from jgibbs._derive.checks.validation import summands_at
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import described
from jgibbs._kernels.interweaving import Standardisation, interweave
from jgibbs._kernels.slice import slice_sampler

_POWERS = (1.0, 0.5, -0.5)  # for an sd, a variance and a precision


def build(effects: Blanket, hyper: Blanket) -> Kernel | None:
    """None if the hyperparameter neither is in the effects' prior nor multiplies them."""
    program, name, child = effects.program.code, hyper.site.name, effects.site.name
    if effects.prior and effects.prior in hyper.terms:
        parameters = effects.prior.family.by_role()
        loc_and_scale, form = Fixed(Program.evaluate, program, (parameters["mean"], parameters["sd"])), "standardised"
    elif power := _power_that_scales(hyper, effects):
        loc_and_scale, form = Fixed(_unscaled, name, power), "centred"
    else:
        return None
    terms = tuple(term for term in program.terms if term in hyper.all_terms or term in effects.all_terms)
    step = slice_sampler(name, Fixed(_log_density, program, terms, child, loc_and_scale), support=hyper.support)
    return described(interweave(child, loc_and_scale, step), note=f"again, with `{child}` {form}, to help mixing")


def _unscaled(name: str, power: float, state: State, data: Any) -> tuple[float, Array]:
    return 0, state[name] ** -power


def _log_density(
    program: Program, terms: tuple[Term, ...], child: str, loc_and_scale: Standardisation, state: State, data: Any
) -> Array:
    loc, scale = loc_and_scale(state, data)
    log_jacobian = jnp.broadcast_to(jnp.log(scale), state[child].shape).sum()
    return program.total(terms, state | {child: loc + scale * state[child]}, data) + log_jacobian


def _power_that_scales(hyper: Blanket, effects: Blanket) -> float | None:
    """The power of the hyperparameter that multiplies the effects. A wrong guess would only waste time."""
    name, child, program = hyper.site.name, effects.site.name, hyper.program
    shared = [term for term in hyper.terms if term in effects.terms]
    trailing_shape = effects.site.shape[len(effects.site.shape) - len(hyper.site.shape) :]
    if not (shared and hyper.lies_within(0, np.inf) and hyper.site.shape == trailing_shape):
        return None
    state = example(program)

    def total(factor: float, power: float) -> float:
        moved = state | {name: state[name] * factor, child: state[child] / factor**power}
        return sum(summands.sum() for summands in summands_at(program, shared, moved))

    return next((power for power in _POWERS if np.isclose(total(2, power), total(1, power), 1e-9)), None)
