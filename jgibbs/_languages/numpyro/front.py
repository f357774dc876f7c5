"""Tracing a NumPyro program into a `Program`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as npd
from jax import Array
from numpyro import handlers

from jgibbs._derive.families import Jacobian, Support
from jgibbs._derive.graphs.replay import marked
from jgibbs._derive.names import Names
from jgibbs._derive.parts import Draft, Observation, Quantity, Site, term_of
from jgibbs._derive.program import Program
from jgibbs._languages.numpyro.bijections import bijection_to
from jgibbs._languages.numpyro.families import is_ours, steps_of_walk
from jgibbs._languages.numpyro.inputs import explained, unmasked
from jgibbs._languages.numpyro.labels import Axis, axes_of
from jgibbs._languages.numpyro.masses import NoExactFormula
from jgibbs._languages.numpyro.nesting import unwrap, wrapper_of
from jgibbs._languages.numpyro.requirements import probabilities_of, require_matching_shape, requirements_of
from jgibbs._languages.numpyro.simulators import simulator_of
from jgibbs._languages.numpyro.sites import discover, is_in_scan, is_placeholder, outline_of, samples
from jgibbs._languages.numpyro.supports import ends
from jgibbs._languages.numpyro.terms import censored_ends, is_possible, pieces
from jgibbs._languages.numpyro.typical import typical
from jgibbs.dist._base import is_known

_TRULY_NARROW: set[int] = set()  # the hashes of graphs whose own data have 32 bits


def translated(run: Callable[[], Any], transforms: bool = True) -> "Front":
    """If the program holds a NumPy array that JAX has met in 32 bits, JAX keeps rounding it until it forgets all."""
    try:
        front = Front(run, transforms)
        if not front.has_narrow_data or hash(front.program.graph) in _TRULY_NARROW:
            return front
    except (jax.errors.JaxRuntimeError, TypeError, ValueError) as error:
        if "32" not in str(error) and not isinstance(error, jax.errors.JaxRuntimeError):
            raise
    jax.clear_caches()
    front = Front(run, transforms)
    if front.has_narrow_data:
        _TRULY_NARROW.add(hash(front.program.graph))
    return front


class Front:
    """Use it inside `jax.enable_x64(True)`.

    A site whose support we have no kind for is sampled through NumPyro's transform, as `_<name>`. Without `transforms`
    it keeps its own values, and the program serves only to be evaluated.
    """

    def __init__(self, run: Callable[[], Any], transforms: bool = True) -> None:
        self.run = run
        self.axes: dict[str, list[Axis]] = {}
        self.in_scans: set[str] = set()
        with numpyro.validation_enabled(False):
            self.outline, self.latent = discover(run)
            if not self.latent:
                raise ValueError("`program` has no latent site: every numpyro.sample in it is observed.")
            self.names = Names(self.outline)
            self._transformed = {name for name, latent in self.latent.items() if transforms and not latent.kind}
            self._keys = {name: self._key_in_state(name) for name in self.latent}
            closed, draft = jax.make_jaxpr(self._draft, return_shape=True)(*map(self._shape_in_state, self.latent))
        self.has_narrow_data = any(isinstance(x, np.ndarray) and x.dtype.itemsize == 4 for x in closed.consts)
        self.program = Program.of(closed, draft)

    def _key_in_state(self, name: str) -> str:
        return self.names.new(f"_{self.names[name]}") if name in self._transformed else self.names[name]

    def _shape_in_state(self, name: str) -> jax.ShapeDtypeStruct:
        shape = self.latent[name].free_shape if name in self._transformed else self.outline[name].shape
        return jax.ShapeDtypeStruct(shape, np.int64 if self.latent[name].kind == "discrete" else np.float64)

    def _draft(self, *arguments: Array) -> Draft:
        values, draft = dict(zip(self.latent, arguments, strict=True)), Draft()
        trace = self._trace_at(values)
        for name, site in trace.items():
            is_factor = site.get("is_observed") and not np.size(site["value"])
            if site["type"] in ("sample", "deterministic") and not is_factor:
                self.axes[self.names[name]] = axes_of(site, self.names[name])
            if site["type"] == "deterministic":
                draft.quantities.append(Quantity(self.names[name], jnp.asarray(site["value"])))
        for site in samples(trace):
            name = site["name"]
            self.in_scans |= {name} if is_in_scan(site) else set()
            if site["is_observed"]:
                require_matching_shape(site)
            draft.requirements += requirements_of(site)
            draft.probabilities += probabilities_of(site)
            if name in self._transformed:
                self._add_transformed(draft, site, values[name])
            elif name in self.latent:
                self._add_latent(draft, site)
            value = self._add_observation(draft, site) if site["is_observed"] else site["value"]
            with _naming(name):
                self._add_terms(draft, site, value, is_placeholder(trace, name))
        return draft

    def _trace_at(self, values: dict[str, Array]) -> Any:
        place = ["the start"]

        def value_for(site: Any) -> Any:
            place.append(f"the site `{site['name']}`")
            if site["type"] != "sample" or site["name"] not in values:
                return None
            value = values[site["name"]]
            return bijection_to(site["fn"].support)(value) if site["name"] in self._transformed else value

        with explained(lambda: place[-1]):
            trace = handlers.trace(handlers.seed(handlers.substitute(self.run, substitute_fn=value_for), 0)).get_trace()
        first, second = self.outline, outline_of(trace)
        if changed := [name for name in first | second if first.get(name) != second.get(name)]:
            raise ValueError(
                f"The program's structure changes between runs, at the site `{changed[0]}`. Use masks or jnp.where."
            )
        return trace

    def _add_latent(self, draft: Draft, site: Any) -> None:
        name, kind = site["name"], self.latent[site["name"]].kind
        lower, upper = ends(site["fn"]) if kind else (-np.inf, np.inf)
        centre = np.nan if kind == "discrete" else typical(site["fn"])
        written: Any = tuple(float(end) if type(end) in (int, float) else None for end in (lower, upper))
        shape = self.outline[name].shape
        draft.sites.append(
            Site(self._keys[name], kind or "interval", shape, 1.0 * lower, 1.0 * upper, 1.0 * centre, written)
        )

    def _add_transformed(self, draft: Draft, site: Any, z: Array) -> None:
        public, transform = self.names[site["name"]], bijection_to(site["fn"].support)
        centre = transform.inv(jnp.broadcast_to(1.0 * typical(site["fn"]), site["value"].shape))
        draft.sites.append(Site(self._keys[site["name"]], "interval", z.shape, -np.inf, np.inf, centre))
        draft.terms.append(term_of(public, "transform", Jacobian(transform.log_abs_det_jacobian(z, site["value"]))))
        draft.quantities.append(Quantity(public, site["value"]))

    def _add_simulator(self, draft: Draft, site: Any, fn: Any) -> None:
        if simulator := simulator_of(site, fn, self._keys[site["name"]], self.names[site["name"]]):
            draft.simulators.append(simulator)

    def _add_observation(self, draft: Draft, site: Any) -> Any:
        """It returns the value that the site's terms are to be computed from."""
        fn, public = unwrap(site["fn"])[0], self.names[site["name"]]
        value = unmasked(site["value"]) if is_known(site["value"]) else jnp.asarray(site["value"])
        if not value.size:
            return value
        if value.dtype.kind != "f" or (is_known(value) and not np.isnan(value).any()):
            draft.observations.append(Observation(public, value))
            return value
        value, gaps, stand_in = marked(value), jnp.isnan(value), jnp.zeros(value.shape)
        if isinstance(fn, npd.IntervalCensoredDistribution):
            # An open end is never read.
            lower, upper = censored_ends(fn, value)
            gaps = (jnp.isnan(lower) | jnp.isnan(upper))[..., None].repeat(2, -1)
        with suppress(AttributeError, NotImplementedError):
            stand_in = fn.support.feasible_like(stand_in)
        draft.observations.append(Observation(public, value, len(fn.event_shape), gaps, stand_in))
        return value

    def _add_terms(self, draft: Draft, site: Any, value: Any, is_placeholder: bool) -> None:
        name, (fn, mask) = site["name"], unwrap(site["fn"])
        event_ndim, scale = len(fn.event_shape), site["scale"]
        if scale is not None:
            scale = jnp.asarray(scale, float)[(..., *[None] * (site["fn"].event_dim - event_ndim))]
        if is_placeholder:
            # Where there is an observation, the placeholder needs some proper prior, and is best with no parent.
            if type(fn) is npd.Normal:
                fn = npd.Normal(jnp.where(mask, fn.loc, 0), jnp.where(mask, fn.scale, 1))
            scale, mask = None if scale is None else jnp.where(mask, scale, 1.0), np.True_
        if name in self.latent:
            self._add_simulator(draft, site, fn)
        whole_shape = np.broadcast_shapes(np.shape(value), site["fn"].shape()) if np.size(value) else site["fn"].shape()
        shape = whole_shape[: len(whole_shape) - event_ndim]
        if name in self.latent and type(fn) is npd.GaussianRandomWalk:
            weight = _weight(mask, scale)
            steps = term_of(self.names[name], "GaussianRandomWalk", steps_of_walk(fn, value), whole_shape)
            draft.terms.append(replace(steps, weight=weight if weight is None else jnp.asarray(weight)[..., None]))
            return
        for piece in pieces(fn, value if is_ours(fn) else jnp.asarray(value)):
            weight = _weight(mask & piece.counts, scale)
            draft.terms.append(term_of(self.names[name], piece.label, piece.family, shape, weight))

        has_own_support = type(fn) is npd.Uniform and (site["is_observed"] or _weight(mask, scale) is None)
        if name in self._transformed or has_own_support:
            return
        # Known values are looked at now, unless the support moves with a latent site.
        is_fixed = wrapper_of(fn) is None and is_known(fn.support)
        inside = is_possible(fn, value if is_fixed else jnp.asarray(value), site["is_observed"])
        if inside is None or (is_known(inside) and np.all(inside)):
            return
        weight = None
        if site["is_observed"]:
            inside, weight = inside.all(tuple(range(len(shape), np.ndim(inside)))), _weight(mask, scale)
        draft.terms.append(term_of(self.names[name], "support", Support(inside), weight=weight))


def _weight(mask: Any, scale: Any) -> Any:
    if is_known(mask) and not np.ndim(mask) and mask:
        return scale
    return 1.0 * mask if scale is None else jnp.where(mask, scale, 0)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except NoExactFormula as error:
        raise ValueError(
            f"The density of `{name}` needs {error}, for which there is no exact formula here. Write its log "
            f"probability yourself, with numpyro.factor."
        ) from None
    except ValueError as error:
        raise ValueError(f"The distribution of `{name}` cannot be evaluated. {error}") from error
