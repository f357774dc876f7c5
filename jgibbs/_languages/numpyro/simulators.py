"""How to draw a latent site from its own distribution, in case it informs nothing.

The distribution's arrays become outputs of the program, so nothing more is traced until it is drawn from.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._derive.parts import Shape, Simulator
from jgibbs._languages.numpyro.bijections import bijection_to
from jgibbs._languages.numpyro.nesting import nested, wrapper_of
from jgibbs._languages.numpyro.sites import is_in_scan
from jgibbs._languages.numpyro.supports import ends
from jgibbs.dist._base import is_known
from jgibbs.dist._poisson import GammaPoisson


def simulator_of(site: Any, fn: Any, name: str, owner: str) -> Simulator | None:
    """`fn` is the site's unwrapped distribution. `name` differs from `owner` if it is sampled through a transform."""
    if not (_is_truncated_normal(fn) or all(map(_draws_what_its_density_says, nested(fn)))):
        return None
    # A scan leaves the shape of a distribution within another as it was in one step.
    if is_in_scan(site) and any(isinstance(part, npd.Distribution) for part in vars(fn).values()):
        return None
    if type(fn) is npd.MultinomialProbs and is_known(fn.total_count):
        fn = npd.MultinomialProbs(fn.probs, fn.total_count, total_count_max=int(np.max(fn.total_count)))
    try:
        parameters, structure = jax.tree.flatten(fn)
    except NotImplementedError:  # a transform of the user's own
        return None
    if not all(isinstance(x, int | float | np.generic | np.ndarray | Array) for x in parameters):
        return None
    draw = Fixed(_draw, structure, np.shape(site["value"]), name != owner)
    return Simulator(name, owner, draw, tuple(parameters), is_in_scan(site))


def _is_truncated_normal(fn: Any) -> bool:
    return wrapper_of(fn) == "truncated" and type(fn.base_dist) is npd.Normal


def _draws_what_its_density_says(fn: Any) -> bool:
    """A user's class may have changed only one of the two. NumPyro's truncations fail in the far tail."""
    is_numpyros = type(fn).__module__.startswith("numpyro.") and wrapper_of(fn) not in (
        "censored",
        "truncated",
        "masked",
    )
    is_improper = isinstance(fn, npd.Gamma) and any(is_known(x) and not np.all(x) for x in (fn.concentration, fn.rate))
    return is_numpyros and not is_improper and not isinstance(fn, npd.ImproperUniform | npd.Delta | npd.Unit)


def _draw(structure: Any, shape: Shape, is_transformed: bool, key: Array, parameters: tuple[Array, ...]) -> Array:
    fn = jax.tree.unflatten(structure, parameters)
    if _is_truncated_normal(fn):
        return dist.Truncated(dist.Normal(fn.base_dist.loc, fn.base_dist.scale), *ends(fn)).sample(key, shape)
    if isinstance(fn, npd.GammaPoisson):
        return GammaPoisson(fn.concentration, 1 / fn.rate).sample(key, shape)
    drawn = jnp.asarray(fn.expand(shape[: len(shape) - fn.event_dim]).sample(key))
    return bijection_to(fn.support).inv(drawn) if is_transformed else drawn
