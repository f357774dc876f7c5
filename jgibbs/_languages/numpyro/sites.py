"""The sites of a NumPyro program, as one traced run shows them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from numpyro import handlers
from numpyro.distributions import constraints

from jgibbs._languages.numpyro.bijections import bijection_to
from jgibbs._languages.numpyro.inputs import explained
from jgibbs._languages.numpyro.nesting import elementwise, unwrap
from jgibbs._languages.numpyro.supports import INTERVALS, has_atoms


class Outline(NamedTuple):
    """What must be the same of a site in every run."""

    is_sample: bool
    is_observed: bool
    shape: tuple[int, ...]


class Latent(NamedTuple):
    kind: Any  # as `kind_of` gives it
    free_shape: tuple[int, ...]  # with no kind, that of its unconstrained value


def outline_of(trace: Any) -> dict[str, Outline]:
    return {
        name: Outline(site["type"] == "sample", bool(site.get("is_observed")), np.shape(site["value"]))
        for name, site in trace.items()
    }


def discover(run: Callable[[], Any]) -> tuple[dict[str, Outline], dict[str, Latent]]:
    """All the sites, and the latent ones. The program is only traced, with placeholders for their values."""
    outline, latent = {}, {}

    def look() -> None:
        placeholders = _Placeholders(run)
        with explained(lambda: placeholders.place):
            trace = handlers.trace(handlers.seed(placeholders, 0)).get_trace()
        outline.update(outline_of(trace))
        for site in samples(trace):
            if not site["is_observed"]:
                kind, shape = kind_of(site), np.shape(site["value"])
                latent[site["name"]] = Latent(
                    kind, shape if kind else bijection_to(site["fn"].support).inverse_shape(shape)
                )

    jax.make_jaxpr(look)()
    return outline, latent


def kind_of(site: Any) -> Any:
    """None for a support that is reached only through NumPyro's own transform."""
    fn, support = unwrap(site["fn"])[0], elementwise(site["fn"].support)
    if support.is_discrete:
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


class _Placeholders(handlers.Messenger):
    """Gives each latent site an array of its shape, and refuses what no sampler could honour."""

    place = "the start"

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
            if site["value"] is None:
                shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
                site["value"] = jnp.zeros(shape, int if kind_of(site) == "discrete" else float)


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
