"""Starting values for a program: scattered on an unconstrained scale, and never drawn from a vague prior."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.blocks import Tables
from jgibbs._derive.by_element import enumerated, shares
from jgibbs._derive.program import Program, Site
from jgibbs.dist._random import fold, uniform
from jgibbs.dist._support import constrain, unconstrain

_REACH = 4  # in robust sds of a pilot run
_PRIOR_REACH = 0.01  # of that: enough to keep effects from all being equal


def _constrain(site: Site, z: Array, lower: Array, upper: Array) -> Array:
    if site.kind in ("simplex", "positive_definite"):
        return constrain(site.kind, z)[0]
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    one_sided = jnp.where(has_lower, lower + jnp.exp(z), jnp.where(has_upper, upper - jnp.exp(z), z))
    x = jnp.where(has_lower & has_upper, lower + (upper - lower) * jax.nn.sigmoid(z), one_sided)
    return jnp.sort(x, -1) if site.kind == "ordered" else x


def _unconstrain(site: Site, x: Array, lower: Array, upper: Array) -> Array:
    if site.kind in ("simplex", "positive_definite"):
        return unconstrain(site.kind, x)
    above, below, has_lower, has_upper = (
        jnp.log(x - lower),
        jnp.log(upper - x),
        jnp.isfinite(lower),
        jnp.isfinite(upper),
    )
    return jnp.where(has_lower, above - jnp.where(has_upper, below, 0), jnp.where(has_upper, below, x))


def _first_reach(site: Site) -> float:
    """A large matrix whose entries all scatter widely is singular to rounding."""
    return min(2.0, 8 / site.example.shape[-1]) if site.kind == "positive_definite" else 2.0


class Scatter:
    """Draws every site in the program's order, within the box `data["box"]`, and returns those in `names`."""

    def __init__(self, blankets: dict[str, Blanket], names: list[str], tables: Tables) -> None:
        self._program: Program = next(iter(blankets.values())).program
        self._names = names
        # A discrete site's own prior cannot be vague, and knows which of its values are possible.
        self._priors = {
            name: partial(enumerated, b, shares(b, [t for t in b.all_terms if t.site == name], tables), None)
            for name, b in blankets.items()
            if b.sites[0].kind == "discrete"
        }

    def __call__(self, key: Array, data: Any) -> State:
        state: State = {name: site.example for name, site in self._program.sites.items()}
        # On the priors' side, half the starts have every site there, and the others about half their sites.
        choices = uniform(fold(key, len(state)), (len(state) + 1,))
        chance = data["prior_side"] * jnp.where(choices[-1] < 0.5, 1, 0.5)
        for index, (name, site) in enumerate(self._program.sites.items()):
            if name in self._priors:
                state[name] = self._priors[name](state, data).sample(fold(key, index))
            else:
                centre, reach = data["box"][name]
                offset = reach * (2 * uniform(fold(key, index), centre.shape) - 1)
                lower, upper, typical = self._program.evaluate([site.lower, site.upper, site.typical], state, data)
                at_prior = _unconstrain(site, jnp.broadcast_to(typical, site.example.shape), lower, upper)
                is_at_prior = (choices[index] < chance) & jnp.isfinite(at_prior)
                z = jnp.where(is_at_prior, at_prior + _PRIOR_REACH * offset, centre + offset)
                state[name] = _constrain(site, z, lower, upper)
        return {name: state[name] for name in self._names}

    def prior_side(self, data: Any) -> Any:
        return data | {"prior_side": True}

    def _free(self, state: State, data: Any) -> State:
        sites = [site for site in self._program.sites.values() if site.kind != "discrete"]
        return {
            site.name: _unconstrain(site, state[site.name], *self._program.bounds(site.name, state, data))
            for site in sites
        }

    def first_box(self, data: Any) -> State:
        examples = {name: site.example for name, site in self._program.sites.items()}
        return {
            name: (np.zeros(z.shape), np.full(z.shape, _first_reach(self._program.sites[name])))
            for name, z in jax.eval_shape(self._free, examples, data).items()
        }

    def box_around(self, states: State, data: Any) -> State:
        """Wider than these states, which have a first axis of chains."""
        box = {}
        for name, z in jax.device_get(jax.jit(jax.vmap(self._free, (0, None)))(states, data)).items():
            low, centre, high = np.quantile(np.nan_to_num(z, posinf=30, neginf=-30), [0.16, 0.5, 0.84], axis=0)
            box[name] = (centre, _REACH * (high - low) / 2)
        return box
