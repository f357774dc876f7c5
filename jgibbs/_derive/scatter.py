"""First guesses at a program's sites: scattered on an unconstrained scale, and never drawn from a vague prior.

They know nothing of where the posterior lies. The pilot in `starts` finds that out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.intervals import inner_point
from jgibbs._derive.parts import Site
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Tables
from jgibbs._derive.updates.tools.labels import Labels
from jgibbs.dist._random import fold, uniform
from jgibbs.dist._support import constrain, unconstrain

_REACH = 2.0
_PRIOR_REACH = 0.01  # of that: enough to keep effects from all being equal
# The data may bound a site, as they do a uniform's upper end. Then all its elements are shifted together.
# Or a large covariate may make an exponential overflow, and then they are shrunk. The two are tried in turn.
_FAILURES_BEFORE_REMEDY, _LARGEST_REMEDY = 3, 25
_DRAWS_OF_LABELS = 2
_FAILURES_ON_A_SIDE = 6  # guesses there differ so little that more would fail too


@dataclass(frozen=True)
class Scatter:
    """A model's `init`. It draws every site in the program's order, and returns those in `names`."""

    program: Program
    names: tuple[str, ...]
    label_priors: tuple[Labels, ...]  # these cannot be vague. If the data rule their draws out, a search's values serve

    @classmethod
    def of(cls, blankets: Sequence[Blanket], names: Sequence[str], tables: Tables) -> "Scatter":
        labels = [blanket for blanket in blankets if blanket.site.kind == "discrete" and blanket.site.name in names]
        priors = [
            Labels.of(blanket, [term for term in blanket.all_terms if term.site == blanket.site.name], tables)
            for blanket in (labels if all(blanket.values for blanket in labels) else ())
        ]
        return cls(blankets[0].program.code, tuple(names), tuple(priors))

    def prior_side(self, data: Any) -> Any:
        return data | {"prior_side": True}

    def data_side(self, data: Any) -> Any:
        return data | {"data_side": True}

    def after_failures(self, data: Any, count: Array) -> Any:
        sides = {side: data[side] & (count < _FAILURES_ON_A_SIDE) for side in ("prior_side", "data_side")}
        return data | sides | {"failures": count}

    @partial(jax.jit, static_argnums=0)
    def __call__(self, key: Array, data: Any) -> State:
        state, priors = dict(data["example"]), {labels.shares.site: labels for labels in self.label_priors}
        # On the priors' side, half the starts have every site there, and the others about half their sites.
        choices = uniform(fold(key, len(state)), (len(state) + 1,))
        chance = data["prior_side"] * jnp.where(choices[-1] < 0.5, 1, 0.5)
        guides = _guides_for(fold(key, len(state) + 2), data)
        for index, site in enumerate(self.program.sites):
            if site.kind != "discrete":
                is_at_prior, guide = choices[index] < chance, guides.get(site.name)
                state[site.name] = self._drawn(fold(key, index), site, choices[index], is_at_prior, guide, state, data)
            elif "possible" in data:
                found = data["possible"][site.name]
                state[site.name] = found[(uniform(fold(key, len(state) + 1), ()) * len(found)).astype(int)]
            if site in priors:
                drawn = priors[site](None, state, data).sample(fold(key, index))
                state[site.name] = jnp.where(data["failures"] < _DRAWS_OF_LABELS, drawn, state[site.name])
            if site.kind == "discrete" and (guide := guides.get(site.name)) is not None:
                state[site.name] = jnp.where(jnp.isnan(guide), state[site.name], guide).astype(int)
        return {name: state[name] for name in self.names}

    def _drawn(
        self, key: Array, site: Site, choice: Array, is_at_prior: Array, guide: Any, state: State, data: Any
    ) -> Array:
        def place(_: Any, guess: Array) -> Array:
            found = self.program.evaluate(site, state | {site.name: guess}, data)
            at_prior = _unconstrain(found, jnp.broadcast_to(found.typical, site.shape))
            offset = _reach(site) * (2 * uniform(key, at_prior.shape) - 1)
            if site.kind in ("interval", "ordered"):
                remedy = jnp.clip(data["failures"] - _FAILURES_BEFORE_REMEDY, 0, _LARGEST_REMEDY)
                shifted = offset + remedy * (2 * uniform(fold(key, 1), ()) - 1)
                offset = jnp.where(data["failures"] % 2, offset * jnp.exp(-remedy), shifted)
            if site.kind == "interval":
                offset = jnp.where(data["data_side"], _by_the_data(found, offset, choice, data), offset)
            z = jnp.where(is_at_prior & jnp.isfinite(at_prior), at_prior + _PRIOR_REACH * offset, offset)
            if guide is not None:
                at_guide = _unconstrain(found, guide)
                nudge = _PRIOR_REACH * (2 * uniform(key, z.shape) - 1) / (1 + data["failures"]) ** 2
                z = jnp.where(jnp.isfinite(at_guide), at_guide + nudge, z)
            return _constrain(found, z)

        # Where each element bounds the next, each pass puts one more right.
        if site.name in self.program.reads((site.lower, site.upper)):
            return lax.fori_loop(0, site.shape[0], place, jnp.asarray(state[site.name]))
        return place(0, state[site.name])


def first_settings(program: Program) -> State:
    """The entries of the data that a `Scatter` reads. `program` still has its responses as they were given."""
    responses = [program.on_host(seen.value) for seen in program.observations if not program.reads(seen.value)]
    values = max((x[np.isfinite(x)] for x in map(np.asarray, responses)), key=len, default=np.zeros(0)).astype(float)
    centre = np.median(values) if len(values) else 0.0
    spread = np.median(abs(values - centre)) if len(values) else 0.0
    return {"prior_side": False, "data_side": False, "failures": 0, "response": np.array([centre, spread or 1.0])}


def _guides_for(key: Array, data: Any) -> State:
    """One set of the user's initial values, for half the tries that are on neither side; and else NaN."""
    if not data.get("guides"):
        return {}
    which, chance = uniform(key, (2,))
    is_guided = (chance < 0.5) & ~jnp.logical_or(data["prior_side"], data["data_side"])
    return {
        name: jnp.where(is_guided, jnp.asarray(x)[(which * len(x)).astype(int)], jnp.nan)
        for name, x in data["guides"].items()
    }


def _by_the_data(site: Site, offset: Array, choice: Array, data: Any) -> Array:
    """Any real site may be the responses' centre, and any positive one their spread."""
    centre, spread = data["response"]
    has_lower, has_upper = jnp.isfinite(site.lower), jnp.isfinite(site.upper)
    as_location = jnp.where(choice < 0.5, centre, 0) + _PRIOR_REACH * spread * offset
    return jnp.where(has_upper, offset, jnp.where(has_lower, jnp.log(spread) + offset / 4, as_location))


def _reach(site: Site) -> float:
    """A large matrix whose entries all scatter widely is singular to rounding."""
    return min(_REACH, 8 / site.shape[-1]) if site.kind == "positive_definite" else _REACH


def _constrain(site: Site, z: Array) -> Array:
    if site.kind in ("simplex", "positive_definite"):
        return constrain(site.kind, z)[0]
    x = inner_point(site.lower, site.upper, z)
    return jnp.sort(x, -1) if site.kind == "ordered" else x


def _unconstrain(site: Site, x: Array) -> Array:
    if site.kind in ("simplex", "positive_definite"):
        return unconstrain(site.kind, x)
    above, below = jnp.log(x - site.lower), jnp.log(site.upper - x)
    has_lower, has_upper = jnp.isfinite(site.lower), jnp.isfinite(site.upper)
    return jnp.where(has_lower, above - jnp.where(has_upper, below, 0), jnp.where(has_upper, below, x))
