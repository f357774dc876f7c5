"""Tracing a NumPyro program into a `Program`."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as npd
from jax import Array
from numpyro import handlers
from numpyro.distributions import constraints

from jgibbs._core.kernel import State
from jgibbs._derive.numpyro_terms import base_support, censoring, ends, log_odds_pieces, pieces, unwrap
from jgibbs._derive.program import Program, Site, Term

_INTERVALS = (type(constraints.real), constraints.greater_than, constraints.less_than, constraints.interval)


def _kind(site: Any) -> Any:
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


class _Example(handlers.Messenger):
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
        if site["type"] == "sample" and site["value"] is None and _kind(site) != "discrete":
            transform = npd.biject_to(site["fn"].support)
            shape = transform.inverse_shape(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
            site["value"] = transform(jnp.asarray(self._generator.uniform(-1, 1, shape)))


class Front:
    """Use it inside `jax.enable_x64(True)`. The beta sites in `as_log_odds` are sampled on that scale."""

    def __init__(self, run: Callable[[], Any], as_log_odds: Collection[str] = ()) -> None:
        self._run, self._as_log_odds = run, as_log_odds
        with numpyro.validation_enabled(False):
            self._example, second = (
                handlers.trace(_Example(handlers.seed(run, seed), seed)).get_trace() for seed in (0, 1)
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

    def _samples(self, trace: Any) -> list[Any]:
        return [site for site in trace.values() if site["type"] == "sample"]

    def _example_values(self) -> State:
        values = {}
        self._censored: dict[str, np.ndarray] = {}
        for site in self._samples(self._example):
            name, value = site["name"], np.asarray(site["value"])
            if not site["is_observed"] and _kind(site) and name not in self._as_log_odds:
                values[name] = value.astype(int if _kind(site) == "discrete" else float)
            elif not site["is_observed"]:
                values[f"_{name}"] = np.asarray(npd.biject_to(site["fn"].support).inv(value), float)
            elif limits := censoring(unwrap(site["fn"])[0], value):
                lower, upper = (np.asarray(end, float) for end in limits)
                self._censored[name] = lower < upper
                if self._censored[name].any():
                    values[f"{name}_censored"] = np.clip(0, lower, upper)[lower < upper]
        return values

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

            def value_for(site: Any) -> Any:
                reached.append(f"the site `{site['name']}`")
                if site["type"] == "sample" and f"_{site['name']}" in values:
                    return npd.biject_to(site["fn"].support)(values[f"_{site['name']}"])
                return values.get(site["name"]) if site["type"] == "sample" else None

            trace = handlers.trace(
                handlers.substitute(handlers.seed(self._run, 0), substitute_fn=value_for)
            ).get_trace()
            self._require_same(trace)
            deterministic.update(
                {name: output(site["value"]) for name, site in trace.items() if site["type"] == "deterministic"}
            )
            for site in self._samples(trace):
                name = site["name"]
                if f"_{name}" in values:
                    add_site(f"_{name}", "interval")
                    log_jacobian = npd.biject_to(site["fn"].support).log_abs_det_jacobian(
                        values[f"_{name}"], site["value"]
                    )
                    if name not in self._as_log_odds:
                        add_term(name, "transform", log_jacobian, ())
                    deterministic[name] = output(site["value"])
                elif name in values:
                    add_site(name, _kind(site), *ends(base_support(site["fn"])))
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
        example, event = np.asarray(self._example[name]["value"]), len(fn.event_shape)
        if name in self._censored:
            value, missing = self._impute(name, censoring(fn, value), values, add_site, add_term)
            fn, event, mask = unwrap(fn.base_dist)[0], 0, mask & ~missing
        elif np.isnan(example).any():
            # NaN means missing, and what is missing is integrated out. A stand-in keeps NaN out of the gradients.
            gaps = np.isnan(example)
            if event and np.any(gaps.any(tuple(range(-event, 0))) != gaps.all(tuple(range(-event, 0)))):
                raise ValueError(
                    f"Vectors observed at `{name}` are partly NaN. Make the missing elements sites of their own."
                )
            value = jnp.where(gaps, fn.support.feasible_like(jnp.zeros(example.shape)), value)
            mask = mask & ~gaps.any(tuple(range(-event, 0)))
        if name.endswith("_unobserved") and name in values:
            # `obs_mask` leaves placeholders where there are observations. They need some proper prior, and no parent.
            fn, mask = (
                (
                    npd.Normal(jnp.where(mask, fn.loc, 0), jnp.where(mask, fn.scale, 1))
                    if type(fn) is npd.Normal
                    else fn
                ),
                True,
            )
        shape = np.broadcast_shapes(
            jnp.shape(value)[: jnp.ndim(value) - event],
            unwrap_shape(site["fn"], event) if name not in self._censored else (),
        )
        weight = jnp.where(
            mask,
            1.0
            if site["scale"] is None
            else _for_each(site["scale"], site["fn"].event_dim - len(unwrap(site["fn"])[0].event_shape)),
            0,
        )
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
        """`Model`'s `observed` and `dims`. Plates name the axes that they span."""
        observed, dims = {}, {}
        for site in self._samples(self._example):
            name, shape = site["name"], np.shape(site["value"])
            if (
                site["is_observed"]
                and 0 not in shape
                and not any(np.array_equal(site["value"], x) for x in self._values.values())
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


def unwrap_shape(fn: Any, event: int) -> tuple[int, ...]:
    return fn.shape()[: len(fn.shape()) - event]


def _for_each(scale: Any, extra_axes: int) -> Array:
    return jnp.asarray(scale)[(..., *[None] * extra_axes)]
