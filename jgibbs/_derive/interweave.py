"""A second update of a hyperparameter, in the parameterisation that the program did not use (Yu and Meng, 2011).

A small group sd and its centred effects pin each other down, and so do a large one and its standardised effects. Each
move holds `(effects - loc) / scale` for some functions of the hyperparameter. Any such functions would be exact.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import Block, State, compose
from jgibbs._core.slice import slice_sampler
from jgibbs._derive.blanket import Blanket
from jgibbs._derive.blocks import described
from jgibbs._derive.by_element import declared_support

_LARGEST_HYPERPARAMETER = 4


def _move(hyper: Blanket, effects: Blanket, frame: Callable[[State, Any], Any], note: str) -> list[Block]:
    (name,), (child,), shape = hyper.names, effects.names, effects.sites[0].example.shape
    terms, held = (
        [t for t in hyper.program.terms if t in hyper.all_terms or t in effects.all_terms],
        f"_{child} given {name}",
    )

    def hold(key: Array, state: State, data: Any) -> State:
        loc, scale = frame(state, data)
        return {held: (state[child] - loc) / scale}

    def release(key: Any, state: State, data: Any) -> State:
        loc, scale = frame(state, data)
        return {child: loc + scale * state[held]}

    def log_density(state: State, data: Any) -> Array:
        log_jacobian = jnp.broadcast_to(jnp.log(frame(state, data)[1]), shape).sum()
        return hyper.program.total(terms, state | release(None, state, data), data) + log_jacobian

    return described(compose(hold, slice_sampler(name, log_density, support=declared_support(hyper)), release), note)


def interweavings(hyper: Blanket, others: dict[str, Blanket], partners: set[str], data: Any) -> Iterator[list[Block]]:
    """`partners` are drawn in one block with the hyperparameter, and need no help."""
    program, (name,) = hyper.program, hyper.names
    if hyper.size > _LARGEST_HYPERPARAMETER or hyper.sites[0].kind != "interval":
        return
    for prior in program.terms:
        effects = others.get(prior.site)
        if prior.family != "Normal" or not effects or prior.site in partners or effects.sites[0].kind != "interval":
            continue
        if (
            effects.is_bounded_beyond(-np.inf, np.inf)
            or set(effects.roles(prior)) != {"value"}
            or len(effects.terms) < 2
        ):
            continue
        if prior in hyper.terms:
            frame = partial(program.evaluate, (prior.parameters["loc"], prior.parameters["scale"]))
            yield _move(hyper, effects, frame, f"`{name}` again, with `{prior.site}` standardised")
        elif power := _power_that_scales(hyper, effects, data):
            yield _move(hyper, effects, partial(_unscaled, name, power), f"`{name}` again, with `{prior.site}` centred")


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
