"""A second update of a hyperparameter, in the parameterisation that the program did not use (Yu and Meng, 2011).

A small group sd and its centred effects pin each other down, and so do a large one and its standardised effects. Each
move holds `(effects - loc) / scale` for some functions of the hyperparameter. Any such functions would be exact.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import Block, State, compose
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.blocks import described
from jgibbs._derive.by_element import declared_support
from jgibbs._derive.normal_rule import is_quadratic
from jgibbs._derive.program import Term
from jgibbs._kernels.slice import slice_sampler

_LARGEST_HYPERPARAMETER = 4


def _summary_name(effects: Blanket) -> str:
    return effects.program.unused_name(f"_{effects.names[0]} summary")


def _move(hyper: Blanket, effects: Blanket, frame: Any, note: str, summarised: Sequence[Term] = ()) -> list[Block]:
    """`frame(state, data)` gives loc and scale. The `summarised` terms are read from the effects' summary."""
    (name,), (child,), shape = hyper.names, effects.names, effects.sites[0].example.shape
    terms = [t for t in hyper.program.terms if (t in hyper.all_terms or t in effects.all_terms) and t not in summarised]
    held = hyper.program.unused_name(f"_{child} given {name}")

    def hold(key: Array, state: State, data: Any) -> State:
        loc, scale = frame(state, data)
        return {held: (state[child] - loc) / scale}

    def release(key: Any, state: State, data: Any) -> State:
        loc, scale = frame(state, data)
        return {child: loc + scale * state[held]}

    def log_density(state: State, data: Any) -> Array:
        moved, summands = release(None, state, data), jnp.broadcast_to(jnp.log(frame(state, data)[1]), shape)
        if summarised:
            estimate, precision = state[_summary_name(effects)]
            summands -= precision * (moved[child] - estimate) ** 2 / 2
        return hyper.program.total(terms, state | moved, data) + summands.sum()

    return described(compose(hold, slice_sampler(name, log_density, support=declared_support(hyper)), release), note)


def _summary(effects: Blanket, terms: Sequence[Term]) -> list[Block]:
    """Normal terms as an estimate and a precision for each effect, so that a move need not pass over the rows."""
    (child,), zeros = effects.names, np.zeros(effects.sites[0].example.shape)

    def summarise(key: Array, state: State, data: Any) -> State:
        slopes = jax.grad(lambda x: effects.program.total(terms, state | {child: x}, data))
        slope, curvature = jax.jvp(slopes, (zeros,), (zeros + 1,))
        return {_summary_name(effects): jnp.stack([slope / jnp.where(curvature < 0, -curvature, 1), -curvature])}

    return described(summarise, f"what the data say of `{child}`, for the moves below")


def interweavings(effects: Blanket, hypers: Sequence[Blanket], data: Any) -> list[Block]:
    """The moves of those hyperparameters that bear on these effects."""
    program, (child,) = effects.program, effects.names
    prior = next((term for term in effects.terms if term.site == child and term.family == "Normal"), None)
    if not prior or effects.sites[0].kind != "interval" or effects.is_bounded_beyond(-np.inf, np.inf):
        return []
    if set(effects.roles(prior)) != {"value"} or len(effects.terms) < 2:
        return []
    children = [term for term in effects.terms if term is not prior]
    quick: list[Block] = []
    others: list[Block] = []
    for hyper in hypers:
        (name,) = hyper.names
        if hyper.size > _LARGEST_HYPERPARAMETER or hyper.sites[0].kind != "interval":
            continue
        if prior in hyper.terms:
            frame = partial(program.evaluate, (prior.parameters["loc"], prior.parameters["scale"]))
            note = f"`{name}` again, with `{child}` standardised"
            if is_quadratic(effects) and effects.independent and not any(t in hyper.all_terms for t in children):
                quick += _move(hyper, effects, frame, note, children)
            else:
                others += _move(hyper, effects, frame, note)
        elif power := _power_that_scales(hyper, effects, data):
            others += _move(hyper, effects, partial(_unscaled, name, power), f"`{name}` again, with `{child}` centred")
    # The others would outdate the summary, and so come last.
    return (_summary(effects, children) if quick else []) + quick + others


def _unscaled(name: str, power: float, state: State, data: Any) -> tuple[float, Array]:
    return 0, state[name] ** -power


def _power_that_scales(hyper: Blanket, effects: Blanket, data: Any) -> float | None:
    """The power of the hyperparameter that multiplies the effects. A wrong guess would only waste time."""
    shared, state = (
        [t for t in hyper.terms if t in effects.terms],
        {n: s.example for n, s in hyper.program.sites.items()},
    )
    (name,), (child,), own, theirs = (
        hyper.names,
        effects.names,
        hyper.sites[0].example.shape,
        effects.sites[0].example.shape,
    )
    if not shared or declared_support(hyper)[0] < 0 or own != theirs[len(theirs) - len(own) :]:
        return None
    powers = np.array([0, 1, 0.5, -0.5])

    def total(power: Array) -> Array:
        factor = jnp.where(power == 0, 1, 2.0)
        return hyper.program.total(
            shared, state | {name: state[name] * factor, child: state[child] / factor**power}, data
        )

    unmoved, *moved = np.asarray(jax.jit(jax.vmap(total))(powers))
    return next(
        (float(p) for p, value in zip(powers[1:], moved, strict=True) if np.isclose(value, unmoved, 1e-9)), None
    )
