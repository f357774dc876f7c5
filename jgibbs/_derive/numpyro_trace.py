"""One run of a NumPyro program at example values, and what its sites are."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from numpyro import handlers
from numpyro.distributions import constraints

from jgibbs._core.kernel import State
from jgibbs._derive.numpyro_terms import base_support, censoring, unwrap

_INTERVALS = (type(constraints.real), constraints.greater_than, constraints.less_than, constraints.interval)


def kind_of(site: Any) -> Any:
    """None for a support that is reached only through NumPyro's own transform."""
    fn, support = unwrap(site["fn"])[0], base_support(site["fn"])
    if support.is_discrete:
        if not fn.has_enumerate_support or fn.event_shape:
            raise ValueError(
                f"The discrete site `{site['name']}` has no finite list of values to go through. Give it a bounded "
                f"distribution, such as a Categorical, or sum it out."
            )
        return "discrete"
    if support in (constraints.ordered_vector, constraints.positive_ordered_vector):
        return "ordered" if type(fn) is npd.ImproperUniform else None
    named = {type(constraints.simplex): "simplex", type(constraints.positive_definite): "positive_definite"}
    return "interval" if isinstance(support, _INTERVALS) else named.get(type(support))


class Example(handlers.Messenger):
    """Gives each latent site some value in its support, and refuses what no sampler could honour."""

    def __init__(self, fn: Callable[..., Any], seed: int) -> None:
        super().__init__(fn)
        self._generator = np.random.default_rng(seed)

    def process_message(self, site: Any) -> None:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate `{site['name']}` subsamples, which Gibbs sampling cannot use. Drop `subsample_size`."
            )
        if site["type"] in ("param", "mutable"):
            raise ValueError(f"The site `{site['name']}` is a {site['type']}. Give it a prior with numpyro.sample.")
        if site["type"] == "sample" and site["value"] is None and kind_of(site) != "discrete":
            transform = npd.biject_to(site["fn"].support)
            shape = transform.inverse_shape(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
            site["value"] = transform(jnp.asarray(self._generator.uniform(-1, 1, shape)))


def samples(trace: Any) -> list[Any]:
    return [site for site in trace.values() if site["type"] == "sample"]


def is_placeholder(trace: Any, name: str) -> bool:
    """Whether this is the latent half of a site with an `obs_mask`."""
    stem = name.removesuffix("_unobserved")
    return stem != name and f"{stem}_observed" in trace and trace.get(stem, {}).get("type") == "deterministic"


def can_impute(site: Any) -> bool:
    """A latent value stands in for a censored one only if that counts exactly once, and lies in one interval."""
    fn, mask = unwrap(site["fn"])
    if site["scale"] is not None or not isinstance(mask, np.ndarray | np.bool_) or not censoring(fn, site["value"]):
        return False
    return not np.any(getattr(fn, "left_censored", False) & getattr(fn, "right_censored", False))


def labels(trace: Any, latent: State) -> dict[str, Any]:
    """`Model`'s `observed` and `dims`. Plates name the axes that they span."""
    observed, dims = {}, {}
    for site in samples(trace):
        name, shape = site["name"], np.shape(site["value"])
        if (
            site["is_observed"]
            and 0 not in shape
            and not any(np.array_equal(site["value"], x) for x in latent.values())
        ):
            observed[name] = np.asarray(site["value"])
        elif site["is_observed"]:
            continue
        axes = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        for frame in site["cond_indep_stack"]:
            axis = len(shape) + frame.dim - site["fn"].event_dim
            if axis >= 0 and shape[axis] == frame.size and frame.name not in ("chain", "draw", "mode"):
                axes[axis] = frame.name
        dims[name] = axes
    return {"observed": observed, "dims": dims}
