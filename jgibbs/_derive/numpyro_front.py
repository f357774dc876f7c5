"""Tracing a NumPyro program into a `Program`."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as npd
from jax import Array
from jax.nn import log_sigmoid
from numpyro import handlers
from numpyro.distributions import constraints

from jgibbs._core.kernel import State
from jgibbs._core.reads import needed_equations
from jgibbs._derive.numpyro_terms import base_support, censoring, ends, log_odds_pieces, pieces, unwrap
from jgibbs._derive.numpyro_trace import Example, can_impute, is_placeholder, kind_of, labels, samples
from jgibbs._derive.program import Program, Site, Term


class Front:
    """Use it inside `jax.enable_x64(True)`. The beta sites in `as_log_odds` are sampled on that scale."""

    def __init__(self, run: Callable[[], Any], as_log_odds: Collection[str] = ()) -> None:
        self._run, self._as_log_odds = run, as_log_odds
        with numpyro.validation_enabled(False):
            self._example, second = (
                handlers.trace(Example(handlers.seed(run, seed), seed)).get_trace() for seed in (0, 1)
            )
            self._require_same(second)
            self._values = self._example_values()
            if not self._values:
                raise ValueError("`program` has no latent site: every numpyro.sample in it is observed.")
            self.program = self._stage()

    def _require_same(self, trace: Any) -> None:
        first, second = (
            {name: (s["type"], np.shape(s["value"]), s.get("is_observed")) for name, s in t.items()}
            for t in (self._example, trace)
        )
        if changed := [name for name in {**first, **second} if first.get(name) != second.get(name)]:
            raise ValueError(
                f"The program's structure changes between runs, at the site `{changed[0]}`. Use masks or jnp.where."
            )

    def _example_values(self) -> State:
        values = {}
        self._censored: dict[str, np.ndarray] = {}
        for site in samples(self._example):
            name, value = site["name"], np.asarray(site["value"])
            if not site["is_observed"] and kind_of(site) and name not in self._as_log_odds:
                values[name] = value.astype(int if kind_of(site) == "discrete" else float)
            elif not site["is_observed"]:
                values[f"_{name}"] = np.asarray(npd.biject_to(site["fn"].support).inv(value), float)
            elif can_impute(site):
                lower, upper = (np.asarray(end, float) for end in _limits(site))
                self._censored[name] = lower < upper
                if self._censored[name].any():
                    values[f"{name}_censored"] = np.clip(0, lower, upper)[lower < upper]
        return values

    def _trace_at(self, values: State, reached: list[str]) -> Any:
        def value_for(site: Any) -> Any:
            reached.append(f"the site `{site['name']}`")
            if site["type"] == "sample" and f"_{site['name']}" in values:
                return npd.biject_to(site["fn"].support)(values[f"_{site['name']}"])
            return values.get(site["name"]) if site["type"] == "sample" else None

        return handlers.trace(handlers.substitute(handlers.seed(self._run, 0), substitute_fn=value_for)).get_trace()

    def _gaps(self, name: str) -> np.ndarray:
        """NaN in data means missing. In a function of latent sites, it means that they are out of its domain."""
        site = self._example[name]
        gaps = np.isnan(np.asarray(site["value"]))
        if not gaps.any():
            return gaps
        jaxpr = jax.make_jaxpr(lambda values: self._trace_at(values, [])[name]["value"])(self._values).jaxpr
        if needed_equations(jaxpr, jaxpr.outvars)[1].intersection(jaxpr.invars):
            return np.zeros_like(gaps)
        if any(np.isnan(parameter).any() for parameter in jax.tree.leaves(site["fn"])):
            raise ValueError(
                f"The distribution of `{name}` has NaN in its parameters. Drop the rows with missing covariates, or "
                f"fill those in."
            )
        return gaps

    def _stage(self) -> Program:
        outputs: list[Any] = []
        sites, terms, deterministic, reached = {}, [], {}, ["the start"]

        def output(value: Any) -> int:
            outputs.append(jnp.asarray(value))
            return len(outputs) - 1

        def add_term(
            name: str, family: str, log_density: Array, shape: Any, weight: Any = 1.0, **parameters: Any
        ) -> None:
            summands = jnp.broadcast_to(
                jnp.where(weight != 0, weight * log_density, 0), np.broadcast_shapes(shape, jnp.shape(log_density))
            )
            terms.append(
                Term(
                    name,
                    family,
                    output(summands),
                    {key: output(x) for key, x in {**parameters, "weight": weight}.items()},
                )
            )

        def add_site(name: str, kind: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
            sites[name] = Site(name, self._values[name], kind, output(1.0 * lower), output(1.0 * upper))

        def stage(*arguments: Array) -> list[Any]:
            values = dict(zip(self._values, arguments, strict=True))

            trace = self._trace_at(values, reached)
            self._require_same(trace)
            deterministic.update(
                {name: output(site["value"]) for name, site in trace.items() if site["type"] == "deterministic"}
            )
            for site in samples(trace):
                name = site["name"]
                if f"_{name}" in values:
                    add_site(f"_{name}", "interval")
                    log_jacobian = npd.biject_to(site["fn"].support).log_abs_det_jacobian(
                        values[f"_{name}"], site["value"]
                    )
                    if name in self._as_log_odds:
                        log_jacobian = log_sigmoid(values[f"_{name}"]) + log_sigmoid(-values[f"_{name}"])
                    add_term(name, "transform", log_jacobian, ())
                    deterministic[name] = output(site["value"])
                elif name in values:
                    add_site(name, kind_of(site), *ends(base_support(site["fn"])))
                self._add_terms(site, values, add_site, add_term)
            return outputs

        try:
            closed = jax.make_jaxpr(stage)(*self._values.values())
        except (
            jax.errors.ConcretizationTypeError,
            jax.errors.TracerArrayConversionError,
            jax.errors.TracerIntegerConversionError,
        ) as error:
            raise ValueError(
                f"After {reached[-1]}, the program branches on a value or hands it to NumPy, so its structure may "
                f"change between runs. Use jnp.where, masks and jax.numpy."
            ) from error
        constants = [np.array(constant) for constant in closed.consts]
        # While JAX's own view of an array lives, it is reused in the wrong precision once 64-bit mode ends.
        jaxpr = closed.jaxpr.replace(consts=constants) if hasattr(closed.jaxpr, "consts") else closed.jaxpr
        return Program(jaxpr, constants, {name: sites[name] for name in self._values}, terms, deterministic)

    def _add_terms(self, site: Any, values: State, add_site: Any, add_term: Any) -> None:
        name, value, (fn, mask) = site["name"], jnp.asarray(site["value"]), unwrap(site["fn"])
        event, scale = len(fn.event_shape), 1.0 if site["scale"] is None else site["scale"]
        if name in self._censored:
            value, missing = self._impute(name, _limits(site), values, add_site, add_term)
            fn, event, mask = unwrap(fn.base_dist)[0], 0, mask & ~missing
        elif (gaps := self._gaps(name)).any():
            # What is missing is integrated out. A stand-in keeps NaN out of the gradients.
            if event and np.any(gaps.any(tuple(range(-event, 0))) != gaps.all(tuple(range(-event, 0)))):
                raise ValueError(
                    f"Vectors observed at `{name}` are partly NaN. Make the missing elements sites of their own."
                )
            value = jnp.where(gaps, fn.support.feasible_like(jnp.zeros(gaps.shape)), value)
            mask = mask & ~gaps.any(tuple(range(-event, 0)))
        scale = jnp.asarray(scale)[(..., *[None] * (site["fn"].event_dim - len(unwrap(site["fn"])[0].event_shape)))]
        if is_placeholder(self._example, name):
            # Where there is an observation, the placeholder needs some proper prior, and is best with no parent.
            if type(fn) is npd.Normal:
                fn = npd.Normal(jnp.where(mask, fn.loc, 0), jnp.where(mask, fn.scale, 1))
            scale, mask = jnp.where(mask, scale, 1.0), True
        shape = np.broadcast_shapes(
            jnp.shape(value)[: jnp.ndim(value) - event],
            unwrap_shape(site["fn"], event) if name not in self._censored else (),
        )
        weight = jnp.where(mask, scale, 0)
        found = log_odds_pieces(fn, values[f"_{name}"]) if name in self._as_log_odds else pieces(fn, value)
        for family, log_density, parameters in found:
            add_term(name, family, log_density, shape, weight, **({"value": value, **parameters} if parameters else {}))
        support = base_support(fn)
        if (
            type(fn) is not npd.Unit
            and not isinstance(support, type(constraints.real))
            and (name in values or site["is_observed"])
        ):
            inside = support(value)
            if type(fn) in (npd.Exponential, npd.HalfNormal, npd.HalfCauchy) and name not in values:
                inside |= value == 0
            inside = inside if name in values or jnp.ndim(inside) != len(shape) else inside | (weight == 0)
            add_term(name, "support", jnp.where(inside, 0, -jnp.inf), ())

    def _impute(self, name: str, limits: Any, values: State, add_site: Any, add_term: Any) -> tuple[Array, Array]:
        """The observations, with a latent value in place of each that is censored; and which are missing."""
        (lower, upper), censored, latent = limits, self._censored[name], f"{name}_censored"
        # This term is a constant, and so is checked at once, unless the censoring depends on a latent site.
        add_term(name, "censoring", jnp.where((lower < upper) == censored, 0, -jnp.inf), ())
        missing = jnp.isnan(lower) | jnp.isnan(upper)
        exact = jnp.where(missing | censored, 0.0, lower)
        if latent not in values:
            return exact, missing
        where = np.nonzero(np.atleast_1d(censored))
        lower, upper = jnp.atleast_1d(lower)[where], jnp.atleast_1d(upper)[where]
        add_site(latent, "interval", lower, upper)
        add_term(latent, "support", jnp.where((lower <= values[latent]) & (values[latent] <= upper), 0, -jnp.inf), ())
        return jnp.atleast_1d(exact).at[where].set(values[latent]).reshape(censored.shape), missing

    def labels(self) -> dict[str, Any]:
        return labels(self._example, self._values)


def _limits(site: Any) -> list[Array]:
    """A censored site's ends, for each of its observations."""
    fn = unwrap(site["fn"])[0]
    limits: Any = censoring(fn, jnp.asarray(site["value"]))
    shape = np.broadcast_shapes(limits[0].shape, unwrap_shape(site["fn"], len(fn.event_shape)))
    return [jnp.broadcast_to(end, shape) for end in limits]


def unwrap_shape(fn: Any, event: int) -> tuple[int, ...]:
    return fn.shape()[: len(fn.shape()) - event]
