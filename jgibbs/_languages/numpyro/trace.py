"""One run of a NumPyro program at example values, and what its sites are."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from numpyro import handlers
from numpyro.distributions import constraints

from jgibbs._languages.numpyro.inputs import explained
from jgibbs._languages.numpyro.nesting import elementwise, unwrap
from jgibbs._languages.numpyro.supports import INTERVALS, ends, has_atoms, inner_point
from jgibbs._languages.numpyro.terms import is_censored_normal
from jgibbs._languages.numpyro.typical import typical


def kind_of(site: Any) -> Any:
    """None for a support that is reached only through NumPyro's own transform."""
    fn, support = unwrap(site["fn"])[0], elementwise(site["fn"].support)
    if support.is_discrete:
        if not fn.has_enumerate_support or fn.event_shape:
            raise ValueError(
                f"The discrete site `{site['name']}` has no finite list of values to go through. Give it a bounded "
                f"distribution, such as a Categorical, or sum it out."
            )
        return "discrete"
    if has_atoms(fn):
        raise ValueError(
            f"The latent site `{site['name']}` is declared continuous, yet some single values have a probability. "
            f"Sample its discrete and continuous parts as sites of their own, and join them by numpyro.deterministic."
        )
    if support in (constraints.ordered_vector, constraints.positive_ordered_vector):
        return "ordered" if type(fn) is npd.ImproperUniform else None
    named = {type(constraints.simplex): "simplex", type(constraints.positive_definite): "positive_definite"}
    return "interval" if isinstance(support, INTERVALS) else named.get(type(support))


class _Example(handlers.Messenger):
    """Gives each latent site some value in its support, and refuses what no sampler could honour."""

    def __init__(self, fn: Callable[..., Any], seed: int, central: bool) -> None:
        super().__init__(fn)
        self._generator, self._central = np.random.default_rng(seed), central
        self.place = "the start"

    def process_message(self, site: Any) -> None:
        if site["type"] in ("param", "mutable"):
            stem = site["name"].removesuffix("_centered")
            if stem != site["name"] and site["kwargs"].get("constraint") is constraints.unit_interval:
                raise ValueError(
                    f"The LocScaleReparam of `{stem}` would learn how far to centre it, which only variational "
                    f"inference does. Give it `centered`, as in LocScaleReparam(centered=0)."
                )
            raise ValueError(f"The site `{site['name']}` is a {site['type']}. Give it a prior with numpyro.sample.")
        if site["type"] == "sample":
            self.place = f"the site `{site['name']}`"
            if site["value"] is None and kind_of(site) != "discrete":
                site["value"] = jnp.asarray(self._value(site))

    def _value(self, site: Any) -> Any:
        fn, shape = site["fn"], site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        if self._central and np.isfinite(centre := typical(fn)).all():
            return np.broadcast_to(np.asarray(centre, float), shape)
        if kind_of(site) == "interval":
            lower, upper = (np.asarray(end, float) for end in ends(fn))
            return inner_point(lower, upper, self._generator.uniform(-1, 1, shape))
        transform = npd.biject_to(fn.support)
        # A large matrix with entries of one size would be close to singular.
        reach = 1 / shape[-1] if elementwise(fn.support).event_dim == 2 else 1
        return transform(jnp.asarray(self._generator.uniform(-reach, reach, transform.inverse_shape(shape))))


def example_trace(run: Callable[[], Any], seed: int, central: bool = False) -> Any:
    """With `central`, sites are at their priors' typical values."""
    example = _Example(handlers.seed(run, seed), seed, central)
    with explained(lambda: example.place):
        return handlers.trace(example).get_trace()


def samples(trace: Any) -> list[Any]:
    return [site for site in trace.values() if site["type"] == "sample"]


def is_in_scan(site: Any) -> bool:
    return site.get("_control_flow_done", False)


def is_placeholder(trace: Any, name: str) -> bool:
    """Whether this is the latent half of a site with an `obs_mask`."""
    stem = name.removesuffix("_unobserved")
    other = trace.get(f"{stem}_observed", {})
    if stem == name or not other.get("is_observed") or trace.get(stem, {}).get("type") != "deterministic":
        return False
    own, its = (unwrap(site["fn"])[0] for site in (trace[name], other))
    # A scan rebuilds its distributions.
    return own is its or (is_in_scan(other) and type(own) is type(its))


def can_impute(site: Any) -> bool:
    """A latent value stands in for a censored one only if that counts exactly once, and lies in one interval."""
    fn, mask = unwrap(site["fn"])
    if site["scale"] is not None or not isinstance(mask, np.ndarray | np.bool_) or not is_censored_normal(fn):
        return False
    return not np.any(getattr(fn, "left_censored", False) & getattr(fn, "right_censored", False))
