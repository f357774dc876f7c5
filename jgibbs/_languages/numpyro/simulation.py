"""Simulating a NumPyro program's observations from a draw of its latent sites, by NumPyro's own samplers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.tree_util import register_dataclass
from numpyro import handlers
from numpyro.contrib.control_flow.scan import scan_wrapper

from jgibbs._core.graph import Graph
from jgibbs._core.kernel import State
from jgibbs._derive.checks.lookups import first_overrun
from jgibbs._derive.graphs.lifting import lifted
from jgibbs._derive.graphs.reach import inputs_behind
from jgibbs._derive.graphs.replay import replay
from jgibbs._derive.parts import STATIC
from jgibbs._languages.numpyro.inputs import explained
from jgibbs._languages.numpyro.nesting import unwrap, wrapper_of
from jgibbs._languages.numpyro.sites import is_in_scan
from jgibbs.dist._random import as_key


@dataclass(frozen=True)
class Fitted:
    """What a simulation needs to know of the fit. Mappings go from the user's name for a site to the results'."""

    latent: Mapping[str, str]
    responses: Mapping[str, str]
    example: State  # of a draw
    in_scans: set[str]
    by_row: set[str]  # latent sites that have an element for each observation


@register_dataclass
@dataclass(frozen=True)
class Simulation:
    """The graph takes the constants, a key and the latent sites. It gives the responses, and then their parameters."""

    graph: Graph = field(metadata=STATIC)
    latent: tuple[str, ...] = field(metadata=STATIC)
    responses: tuple[str, ...] = field(metadata=STATIC)
    constants: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, run: Callable[[], Any], fitted: Fitted) -> "Simulation":
        responses: list[str] = []

        def simulate(key: Array, *values: Array) -> tuple[list[Array], list[Array]]:
            stored, simulated = dict(zip(fitted.latent, values, strict=True)), set[str]()
            in_scans = handlers.substitute(
                _Simulate(run, fitted, stored, simulated), {n: stored[n] for n in fitted.in_scans & set(stored)}
            )
            with numpyro.validation_enabled(False), explained(lambda: "the start"):
                trace = handlers.trace(handlers.seed(in_scans, key)).get_trace()
            sites = [site for name, site in trace.items() if name in simulated]
            responses.extend(fitted.responses[site["name"]] for site in sites)
            return [site["value"] for site in sites], jax.tree.leaves([site["fn"] for site in sites])

        closed = jax.make_jaxpr(simulate)(as_key(0), *(fitted.example[name] for name in fitted.latent.values()))
        graph, constants = lifted(Graph.of(closed))
        return cls(graph, tuple(fitted.latent.values()), tuple(responses), constants)

    def is_same_as(self, other: "Simulation") -> bool:
        pairs = zip(self.constants, other.constants, strict=False)
        return self.graph == other.graph and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)

    def require_indices_in_range(self, example: State) -> None:
        parameters = self.graph.only(self.graph.outputs[len(self.responses) :])
        arguments, names = [*self.constants, as_key(0), *map(example.get, self.latent)], " or ".join(self.responses)
        if problem := first_overrun(parameters, arguments, lambda outputs: [(names, x) for x in outputs]):
            raise ValueError(problem)

    def __call__(self, key: Array, draw: State) -> State:
        if not self.responses:
            raise ValueError("The program has no observed site that NumPyro can draw from, so nothing is predicted.")
        part, first = self.graph.only(self.graph.outputs[: len(self.responses)]), len(self.constants) + 1
        read = set().union(*inputs_behind(part))
        values = [
            draw[name] if place in read else jnp.zeros(part.types[part.inputs[place]].shape)
            for place, name in enumerate(self.latent, first)
        ]
        return dict(zip(self.responses, replay(part, [*self.constants, key, *values]), strict=True))


class _Simulate(handlers.Messenger):
    """Has the responses drawn anew, and gives latent sites their stored values. It notes the first in `simulated`."""

    def __init__(self, fn: Callable[..., Any], fitted: Fitted, stored: State, simulated: set[str]) -> None:
        super().__init__(fn)
        self._fitted, self._stored, self._simulated = fitted, stored, simulated

    def process_message(self, site: Any) -> None:
        name = site.get("name")
        if site["type"] == "control_flow" and site["fn"] is scan_wrapper:
            # No handler outside a scan reaches into it, except to substitute.
            site["args"] = (_Simulate(site["args"][0], self._fitted, self._stored, self._simulated), *site["args"][1:])
        elif site["type"] != "sample" or is_in_scan(site):
            return
        elif name in self._fitted.responses:
            self._draw_anew(site)
        elif name in self._stored and name not in self._fitted.in_scans:
            site["value"] = self._resized(site, self._stored[name])

    def _draw_anew(self, site: Any) -> None:
        """A censored response is drawn as it would have been before the censoring."""
        fn, shape = unwrap(site["fn"])[0], site["fn"].shape()
        shape = shape if site["value"] is None else np.broadcast_shapes(shape, np.shape(site["value"]))
        batch_shape = shape[: len(shape) - fn.event_dim]
        fn = fn.base_dist if wrapper_of(fn) == "censored" else fn
        try:
            site["value"] = fn.expand(batch_shape).sample(numpyro.prng_key())
        except NotImplementedError:
            return
        self._simulated.add(site["name"])

    def _resized(self, site: Any, stored: Array) -> Array:
        """New rows have latent values of their own. Of other elements, only those that were not fitted are new."""
        fn, shape = site["fn"], site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        if shape == stored.shape:
            return stored
        event_shape = unwrap(fn)[0].event_shape
        if len(shape) != stored.ndim or stored.shape[stored.ndim - len(event_shape) :] != event_shape:
            raise ValueError(
                f"With these inputs `{site['name']}` has the shape {shape}, where it was fitted with {stored.shape}. "
                f"Its elements are tied together, so the draws say nothing of it. Fit again, with NaN for the "
                f"observations that are to be predicted."
            )
        common = tuple(slice(min(lengths)) for lengths in zip(shape, stored.shape, strict=True))
        if site["name"] not in self._fitted.by_row and stored[common].shape == shape:
            return stored[common]
        drawn = fn.sample(numpyro.prng_key(), site["kwargs"].get("sample_shape", ()))
        return drawn if site["name"] in self._fitted.by_row else drawn.at[common].set(stored[common])
