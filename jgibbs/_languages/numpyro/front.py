"""Tracing a NumPyro program into a `Program`."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as npd
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from jax.nn import log_sigmoid
from numpyro import handlers

from jgibbs._alignment import require_aligned
from jgibbs._core.kernel import State
from jgibbs._derive.names import Names
from jgibbs._derive.program import Draft, Program
from jgibbs._languages.numpyro.checks import missing_covariate, require_matching_shape, require_valid_parameters
from jgibbs._languages.numpyro.families import log_odds_pieces
from jgibbs._languages.numpyro.inputs import Adapted, NeedsArrays, as_indexable, explained, is_column, widened
from jgibbs._languages.numpyro.labels import labels
from jgibbs._languages.numpyro.masses import NoExactFormula
from jgibbs._languages.numpyro.nesting import unwrap
from jgibbs._languages.numpyro.supports import ends
from jgibbs._languages.numpyro.terms import censored_ends, is_possible, pieces
from jgibbs._languages.numpyro.trace import can_impute, example_trace, is_in_scan, is_placeholder, kind_of, samples
from jgibbs._languages.numpyro.typical import typical, within

_RUNS_BEFORE_REFUSING = 12


def front_for(program: Callable[..., Any], args: Any, kwargs: Any) -> "Front":
    """The program gets its arguments as they are, and if it cannot work with those, as arrays."""
    given = {**{f"args[{position}]": x for position, x in enumerate(args)}, **kwargs}
    require_aligned(
        {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in jax.tree.leaves_with_path(given)}
    )
    args, kwargs = jax.tree.map(widened, (args, kwargs))
    try:
        return _in_64_bits(partial(program, *args, **kwargs))
    except Exception as error:
        # Columns fail in as many ways as there are libraries.
        if not (isinstance(error, NeedsArrays) or any(map(is_column, jax.tree.leaves((args, kwargs))))):
            raise
    args, kwargs = as_indexable((args, kwargs))
    return _in_64_bits(partial(program, *args, **kwargs))


def _in_64_bits(run: Callable[[], Any]) -> "Front":
    """If the program holds a NumPy array that JAX has met in 32 bits, JAX keeps rounding it until it forgets all."""
    try:
        front = Front(run)
        if not front.has_narrow_data:
            return front
    except (jax.errors.JaxRuntimeError, TypeError, ValueError) as error:
        if "32" not in str(error) and not isinstance(error, jax.errors.JaxRuntimeError):
            raise
    jax.clear_caches()
    return Front(run)


class Front:
    """Use it inside `jax.enable_x64(True)`. The beta sites in `as_log_odds` are sampled on that scale.

    Its mappings go from the user's name for a site to a name in the state.
    """

    def __init__(self, run: Callable[[], Any], as_log_odds: Collection[str] = ()) -> None:
        self.run, self._as_log_odds = run if isinstance(run, Adapted) else Adapted(run), as_log_odds
        self.latent: dict[str, str] = {}
        self.imputed: dict[str, str] = {}
        self._unconstrained: set[str] = set()
        self._censored: dict[str, np.ndarray] = {}
        with numpyro.validation_enabled(False):
            self.example, second = example_trace(self.run, 0), example_trace(self.run, 1)
            self._require_same(second)
            for site in samples(self.example):
                if site["is_observed"]:
                    require_matching_shape(site)
            require_valid_parameters(self._runs(second))
            self.names = Names(self.example)
            self._values = self._choose_state()
            if not self._values:
                raise ValueError("`program` has no latent site: every numpyro.sample in it is observed.")
            self.examples = [self._values, self._values | self._state_of(second)]
            names = [site["name"] for site in samples(self.example) if site["name"] not in self._censored]
            self._gaps = {name: self._find_gaps(name) for name in names}
            self.program = self._stage()

    def labels(self) -> dict[str, Any]:
        return labels(self.example, self.names, self._values)

    def _runs(self, second: Any) -> Iterator[Any]:
        yield from (self.example, second)
        for seed in range(2, _RUNS_BEFORE_REFUSING):
            trace = example_trace(self.run, seed, central=seed == 2)
            self._require_same(trace)
            yield trace

    def _require_same(self, trace: Any) -> None:
        first, second = (
            {name: (s["type"], np.shape(s["value"]), s.get("is_observed")) for name, s in t.items()}
            for t in (self.example, trace)
        )
        if changed := [name for name in {**first, **second} if first.get(name) != second.get(name)]:
            raise ValueError(
                f"The program's structure changes between runs, at the site `{changed[0]}`. Use masks or jnp.where."
            )

    def _choose_state(self) -> State:
        """What is sampled, in the program's order, with an example of each."""
        values = {}
        for site in samples(self.example):
            name, public = site["name"], self.names[site["name"]]
            if not site["is_observed"]:
                if not kind_of(site) or public in self._as_log_odds:
                    self._unconstrained.add(name)
                self.latent[name] = self.names.new(f"_{public}") if name in self._unconstrained else public
                values[self.latent[name]] = self._state_value(site)
            elif can_impute(site):
                lower, upper = (np.asarray(end, float) for end in _limits(site))
                self._censored[name] = lower < upper
                if self._censored[name].any():
                    self.imputed[name] = self.names.new(f"{public}_censored")
                    values[self.imputed[name]] = np.clip(0, lower, upper)[lower < upper]
        return values

    def _state_value(self, site: Any) -> np.ndarray:
        if site["name"] in self._unconstrained:
            return np.asarray(npd.biject_to(site["fn"].support).inv(site["value"]), float)
        return np.asarray(site["value"]).astype(int if kind_of(site) == "discrete" else float)

    def _state_of(self, trace: Any) -> State:
        return {key: self._state_value(trace[name]) for name, key in self.latent.items()}

    def _trace_at(self, values: State) -> Any:
        place = ["the start"]

        def value_for(site: Any) -> Any:
            place.append(f"the site `{site['name']}`")
            if site["type"] != "sample" or site["name"] not in self.latent:
                return None
            value = values[self.latent[site["name"]]]
            return npd.biject_to(site["fn"].support)(value) if site["name"] in self._unconstrained else value

        with explained(lambda: place[-1]):
            return handlers.trace(handlers.substitute(handlers.seed(self.run, 0), substitute_fn=value_for)).get_trace()

    def _is_fixed(self, name: str, part: Callable[[Any], Any]) -> bool:
        """Whether this part of a site depends on no latent site, even if it comes out of a `scan` that does."""
        jaxpr = jax.make_jaxpr(lambda values: part(self._trace_at(values)[name]))(self._values).jaxpr
        return not any(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-len(self._values) :])

    def _find_gaps(self, name: str) -> np.ndarray:
        """NaN in data means missing. In a function of latent sites, it means that they are out of its domain."""
        site, fn = self.example[name], unwrap(self.example[name]["fn"])[0]
        gaps = np.isnan(np.asarray(site["value"]))
        if gaps.any() and isinstance(fn, npd.IntervalCensoredDistribution):
            # An open end is never read.
            gaps = np.isnan(np.stack(np.broadcast_arrays(*_limits(site)), -1)).any(-1, keepdims=True).repeat(2, -1)
        if not gaps.any() or not self._is_fixed(name, lambda site: site["value"]):
            return np.zeros_like(gaps)
        if any(np.isnan(parameter).any() for parameter in jax.tree.leaves(site["fn"])):
            raise missing_covariate(name)
        return gaps

    def _stage(self) -> Program:
        draft = Draft(self._values)

        def stage(*arguments: Array) -> list[Any]:
            values = dict(zip(self._values, arguments, strict=True))
            trace = self._trace_at(values)
            self._require_same(trace)
            for name, site in trace.items():
                if site["type"] == "deterministic":
                    draft.add_deterministic(self.names[name], site["value"])
            for site in samples(trace):
                if site["name"] in self._unconstrained:
                    self._add_unconstrained(draft, site, values[self.latent[site["name"]]])
                elif site["name"] in self.latent:
                    self._add_latent(draft, site)
                self._add_terms(draft, site, values)
            return draft.outputs

        closed = jax.make_jaxpr(stage)(*self._values.values())
        self.has_narrow_data = any(isinstance(x, np.ndarray) and x.dtype.itemsize == 4 for x in closed.consts)
        return draft.finished(closed)

    def _add_latent(self, draft: Draft, site: Any) -> None:
        name, kind = site["name"], kind_of(site)
        if kind == "discrete" and is_in_scan(site) and self._is_fixed(name, lambda site: ends(site["fn"])):
            site = self.example[name]
        centre = np.nan if kind == "discrete" else typical(site["fn"])
        draft.add_site(self.latent[name], kind, *ends(site["fn"]), centre)

    def _add_unconstrained(self, draft: Draft, site: Any, z: Array) -> None:
        public, transform = self.names[site["name"]], npd.biject_to(site["fn"].support)
        centre = transform.inv(jnp.broadcast_to(1.0 * typical(site["fn"]), site["value"].shape))
        draft.add_site(self.latent[site["name"]], "interval", -np.inf, np.inf, centre)
        if public in self._as_log_odds:
            draft.add_term(public, "transform", log_sigmoid(z) + log_sigmoid(-z))
        else:
            draft.add_term(public, "transform", transform.log_abs_det_jacobian(z, site["value"]))
        draft.add_deterministic(public, site["value"])

    def _add_terms(self, draft: Draft, site: Any, values: State) -> None:
        name, value, (fn, mask) = site["name"], jnp.asarray(site["value"]), unwrap(site["fn"])
        public, event = self.names[name], len(fn.event_shape)
        scale = jnp.asarray(1.0 if site["scale"] is None else site["scale"])
        scale = scale[(..., *[None] * (site["fn"].event_dim - event))]
        batch_shape = _batch_shape(site["fn"], event)
        if name in self._censored:
            value, missing = self._impute(draft, site, values)
            fn, event, mask, batch_shape = unwrap(fn.base_dist)[0], 0, mask & ~missing, ()
        elif (gaps := self._gaps[name]).any():
            # What is missing is integrated out. A stand-in keeps NaN out of the gradients.
            event_axes = tuple(range(-event, 0))
            if np.any(gaps.any(event_axes) != gaps.all(event_axes)):
                raise ValueError(
                    f"Vectors observed at `{name}` are partly NaN. Make the missing elements sites of their own."
                )
            value = jnp.where(gaps, fn.support.feasible_like(jnp.zeros(gaps.shape)), value)
            mask = mask & ~gaps.any(event_axes)
        if is_placeholder(self.example, name):
            # Where there is an observation, the placeholder needs some proper prior, and is best with no parent.
            if type(fn) is npd.Normal:
                fn = npd.Normal(jnp.where(mask, fn.loc, 0), jnp.where(mask, fn.scale, 1))
            scale, mask = jnp.where(mask, scale, 1.0), True
        shape = np.broadcast_shapes(jnp.shape(value)[: jnp.ndim(value) - event], batch_shape)
        weight = jnp.where(mask, scale, 0)
        with _naming(name):
            is_log_odds = public in self._as_log_odds
            found = log_odds_pieces(fn, values[self.latent[name]]) if is_log_odds else list(pieces(fn, value))
        for family, log_density, roles in found:
            draft.add_term(public, family, log_density, shape, weight, **({"value": value, **roles} if roles else {}))
        inside = None if name in self._unconstrained else is_possible(fn, value, site["is_observed"])
        if inside is not None:
            if site["is_observed"]:
                inside = inside | (weight == 0)[(..., *[None] * max(jnp.ndim(inside) - len(shape), 0))]
            draft.add_term(public, "support", jnp.where(inside, 0, -jnp.inf))

    def _impute(self, draft: Draft, site: Any, values: State) -> tuple[Array, Array]:
        """The observations, with a latent value in place of each that is censored; and which are missing."""
        name, (lower, upper), censored = site["name"], _limits(site), self._censored[site["name"]]
        # This term is a constant, and so is checked at once, unless the censoring depends on a latent site.
        is_as_found = ((lower < upper) == censored) & ~(lower > upper)
        draft.add_term(self.names[name], "censoring", jnp.where(is_as_found, 0, -jnp.inf))
        missing = jnp.isnan(lower) | jnp.isnan(upper)
        exact = jnp.where(missing | censored, 0.0, lower)
        if name not in self.imputed:
            return exact, missing
        latent, where = self.imputed[name], np.nonzero(np.atleast_1d(censored))
        normal = unwrap(unwrap(site["fn"])[0].base_dist)[0]
        loc, scale, lower, upper = (
            jnp.atleast_1d(jnp.broadcast_to(x, censored.shape))[where] for x in (normal.loc, normal.scale, lower, upper)
        )
        draft.add_site(latent, "interval", lower, upper, within(loc, scale, lower, upper))
        draft.add_term(latent, "support", jnp.where((lower <= values[latent]) & (values[latent] <= upper), 0, -jnp.inf))
        return jnp.atleast_1d(exact).at[where].set(values[latent]).reshape(censored.shape), missing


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


def _limits(site: Any) -> list[Array]:
    """A censored site's ends, for each of its observations."""
    fn = unwrap(site["fn"])[0]
    limits = censored_ends(fn, jnp.asarray(site["value"]))
    shape = np.broadcast_shapes(limits[0].shape, _batch_shape(site["fn"], len(fn.event_shape)))
    return [jnp.broadcast_to(end, shape) for end in limits]


def _batch_shape(fn: Any, event: int) -> tuple[int, ...]:
    return fn.shape()[: len(fn.shape()) - event]
