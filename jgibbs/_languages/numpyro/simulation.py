"""Simulating a NumPyro program's observations from a draw of its latent sites, by NumPyro's own samplers.

Each response is drawn beside its site. Where the program is given a value for it, what follows goes on from that value,
as a modelled covariate or a series' past needs.
"""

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
from jgibbs._languages.numpyro.inputs import explained, unmasked
from jgibbs._languages.numpyro.nesting import unwrap, wrapper_of
from jgibbs._languages.numpyro.sites import is_in_scan
from jgibbs.dist._base import is_known
from jgibbs.dist._random import as_key


@dataclass(frozen=True)
class Fitted:
    """What a simulation needs to know of the fit, by the user's names. Mappings give those in the results."""

    latent: Mapping[str, str]
    responses: Mapping[str, str]
    example: State  # of a draw
    in_scans: set[str]
    by_row: set[str]  # latent sites that have an element for each observation
    by_position: set[str]  # those, and any others that meet the observations by position and not through a code


@register_dataclass
@dataclass(frozen=True)
class Simulation:
    """The graph takes the constants, a key and the latent sites. It gives the responses, and then their parameters."""

    graph: Graph = field(metadata=STATIC)
    latent: tuple[str, ...] = field(metadata=STATIC)
    responses: tuple[str, ...] = field(metadata=STATIC)
    reused: tuple[str, ...] = field(metadata=STATIC)  # the sites `by_position` that keep fitted values
    constants: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, run: Callable[[], Any], fitted: Fitted) -> "Simulation":
        responses, reused = list[str](), set[str]()

        def simulate(key: Array, *values: Array) -> tuple[list[Array], list[Array]]:
            stored = dict(zip(fitted.latent, values, strict=True))
            # No handler outside a scan reaches into it, except to substitute.
            in_scans = {name: value for name, value in stored.items() if name in fitted.in_scans}
            program = handlers.substitute(_Simulate(run, fitted, stored, reused), in_scans)
            with numpyro.validation_enabled(False), explained(lambda: "the start"):
                trace = handlers.trace(handlers.seed(program, key)).get_trace()
            names = [name for name in fitted.responses if _beside(name) in trace]
            responses.extend(fitted.responses[name] for name in names)
            parameters = jax.tree.leaves([_before_censoring(trace[name]["fn"]) for name in names])
            return [trace[_beside(name)]["value"] for name in names], parameters

        closed = jax.make_jaxpr(simulate)(as_key(0), *(fitted.example[name] for name in fitted.latent.values()))
        graph, constants = lifted(Graph.of(closed))
        return cls(graph, tuple(fitted.latent.values()), tuple(responses), tuple(sorted(reused)), constants)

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


def _beside(name: str) -> str:
    return f"{name}, as jgibbs simulates it"


def _before_censoring(fn: Any) -> Any:
    fn = unwrap(fn)[0]
    return fn.base_dist if wrapper_of(fn) == "censored" else fn


class _Simulate(handlers.Messenger):
    """Gives latent sites their stored values, and draws the responses. It notes what is `reused`."""

    def __init__(self, fn: Callable[..., Any], fitted: Fitted, stored: State, reused: set[str]) -> None:
        super().__init__(fn)
        self._fitted, self._stored, self._reused = fitted, stored, reused

    def __call__(self, *args: Any) -> Any:
        """The draws are recorded last, when no handler of the program's is left to rename them."""
        self._beside: State = {}
        result = super().__call__(*args)
        for name, drawn in self._beside.items():
            numpyro.deterministic(name, drawn)
        return result

    def process_message(self, site: Any) -> None:
        if site["type"] == "control_flow" and site["fn"] is scan_wrapper:
            site["args"] = (_Simulate(site["args"][0], self._fitted, self._stored, self._reused), *site["args"][1:])
        elif site["type"] == "sample" and site["name"] in self._stored and site["name"] not in self._fitted.in_scans:
            site["value"] = self._resized(site, self._stored[site["name"]])

    def postprocess_message(self, site: Any) -> None:
        if site["type"] != "sample" or site["name"] not in self._fitted.responses or is_in_scan(site):
            return
        given = unmasked(site["value"]) if is_known(site["value"]) else site["value"]
        shape = np.broadcast_shapes(site["fn"].shape(), given.shape)
        fn = _before_censoring(site["fn"]).expand(shape[: len(shape) - unwrap(site["fn"])[0].event_dim])
        # Where NumPyro has drawn the value, its key gives that value again, so that a forecast is one path.
        key = numpyro.prng_key() if site["kwargs"].get("rng_key") is None else site["kwargs"]["rng_key"]
        try:
            drawn = fn.sample(key)
        except NotImplementedError:
            return
        self._beside[_beside(site["name"])] = drawn
        if given.dtype.kind == "f" and given.shape == drawn.shape:
            site["value"] = jnp.where(jnp.isnan(given), drawn, given)

    def _resized(self, site: Any, stored: Array) -> Array:
        """New rows have latent values of their own. Of other elements, only those that were not fitted are new."""
        name, fn, sample_shape = site["name"], site["fn"], site["kwargs"].get("sample_shape", ())
        shape, event_shape = fn.shape(sample_shape), unwrap(fn)[0].event_shape
        if len(shape) != stored.ndim or stored.shape[stored.ndim - len(event_shape) :] != event_shape:
            raise ValueError(
                f"With these inputs `{name}` has the shape {shape}, where it was fitted with {stored.shape}. Its "
                f"elements are tied together, so the draws say nothing of it. Fit again, with NaN for the "
                f"observations that are to be predicted."
            )
        if shape != stored.shape and name in self._fitted.by_row:
            return fn.sample(numpyro.prng_key(), sample_shape)
        self._reused |= {name} & self._fitted.by_position
        common = tuple(slice(min(lengths)) for lengths in zip(shape, stored.shape, strict=True))
        if stored[common].shape == shape:
            return stored[common]
        return fn.sample(numpyro.prng_key(), sample_shape).at[common].set(stored[common])
