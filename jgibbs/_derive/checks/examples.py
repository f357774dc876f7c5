"""Points at which to look at a program before any chain has run. They are found in NumPy."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.host.calling import on_host
from jgibbs._core.kernel import State
from jgibbs._derive.intervals import inner_point
from jgibbs._derive.parts import Site
from jgibbs._derive.program import Program

_MOST_PASSES = 50
_MOST_SMALL_LABELS = 8
_USUAL_COUNTS, _HUGE_COUNT = 8, 10**7  # for those with no end


def has_no_end(program: Program, site: Site) -> bool:
    """Whether it is discrete, and the data alone do not bound it."""
    return site.kind == "discrete" and (bool(program.reads(site.upper)) or np.isinf(program.on_host(site.upper)).any())


def example(program: Program, seed: int = 0, *, central: bool = False, label: int | None = None) -> State:
    """A value in its support for each site. Labels are ones that their own priors allow, as far as those are found.

    With `central`, sites are at their priors' typical values. With `label`, labels are that far into their ranges.
    """
    state: State = {site.name: np.zeros(site.shape, site.dtype) for site in program.sites}
    order = {site.name: place for place, site in enumerate(program.sites)}
    # In a recursion, bounds depend on values that come later. Each pass then puts one more step right.
    looks_ahead = any(order[name] >= order[s.name] for s in program.sites for name in program.reads((s.lower, s.upper)))
    for _ in range(_MOST_PASSES if looks_ahead else 1):
        before, generator = dict(state), np.random.default_rng(seed)
        for site in program.sites:
            if site.kind == "discrete":
                state[site.name] = _labels(program, site, state, generator, label)
            else:
                state[site.name] = _numbers(program, site, state, generator, central)
        if looks_ahead and all(np.array_equal(state[name], before[name], equal_nan=True) for name in state):
            break
    return state


def extreme_examples(program: Program, first: State) -> Iterator[State]:
    """Examples whose labels are at the top of their ranges, and at each of their first few values."""
    ranges = [program.on_host((s.lower, s.upper), first) for s in program.sites if s.kind == "discrete"]
    widths = [np.nan_to_num(upper - lower, posinf=1).max(initial=0) for lower, upper in ranges]
    for label in (-1, *range(min(int(max(widths)), _MOST_SMALL_LABELS))) if widths else ():
        yield example(program, label=label)


def _numbers(program: Program, site: Site, state: State, generator: np.random.Generator, central: bool) -> np.ndarray:
    if central and np.isfinite(typical := program.on_host(site.typical, state)).all():
        return np.broadcast_to(typical, site.shape).astype(float)
    z = generator.uniform(-1, 1, site.shape)
    if site.kind == "simplex":
        return np.exp(z) / np.exp(z).sum(-1, keepdims=True)
    if site.kind == "positive_definite":
        # A large matrix with entries of one size would be close to singular.
        factor = np.eye(site.shape[-1]) + np.tril(z) / (site.shape[-1] + 1)
        return factor @ factor.mT
    lower, upper = program.on_host((site.lower, site.upper), state)
    x = np.asarray(inner_point(lower, upper, z))
    return np.sort(x) if site.kind == "ordered" else x


def _labels(program: Program, site: Site, state: State, generator: np.random.Generator, label: int | None) -> Any:
    lower, upper = program.on_host((site.lower, site.upper), state)
    lower = np.nan_to_num(lower, neginf=0)
    count = np.nan_to_num(upper - lower + 1, posinf=_HUGE_COUNT if label == -1 else _USUAL_COUNTS).clip(1).astype(int)
    offset = generator.integers(count, size=site.shape) if label is None else np.full(site.shape, label)
    for _ in range(_MOST_PASSES):
        labels = np.asarray(lower + offset % count, int)
        is_impossible = on_host(Fixed(_ruled_out, program.code, site), state | {site.name: labels}, program.data)
        if not is_impossible.any():
            break
        offset = offset + is_impossible
    return labels


def _ruled_out(program: Program, site: Site, state: State, data: Any) -> Array:
    own = [term for term in program.terms_of(site.name) if term.shape == site.shape]
    return sum((term.summands() for term in program.evaluate(own, state, data)), jnp.zeros(site.shape)) == -jnp.inf
