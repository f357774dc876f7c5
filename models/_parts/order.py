"""Orders in the ready-made models, and the prior weights that make an unknown peak equally likely anywhere."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist, ordered
from jgibbs._problems import Order
from jgibbs._problems import check_order as check_order
from jgibbs.models._parts.priors import Data, State, fit_shape


@dataclass(frozen=True)
class _LogPeakWeights:
    name: str

    def __call__(self, data: Data) -> Array:
        return data["peak_weights"][self.name]


def in_order(name: str, conditional: Callable[[State, Data], Any], order: Order) -> Any:
    """The kernel for a variable whose `log_peak_weights` are in `data["peak_weights"][name]`."""
    return ordered(name, conditional, order, log_peak_weights=_LogPeakWeights(name) if order == "unimodal" else None)


def peak_of_theta(state: State, data: Data) -> State:
    return {"peak": jnp.argmax(state["theta"])}


def log_peak_prior(state: State, data: Data) -> Any:
    """What unknown peaks add to the log density."""
    return sum(weights[jnp.argmax(state[name])] for name, weights in data["peak_weights"].items())


def log_peak_weights(name: str, order: Order, size: int, prior: Any = None) -> np.ndarray:
    """For each peak, minus the log of the prior's mass in that order. `prior` is None if it is exchangeable."""
    from scipy import special, stats

    if order != "unimodal":
        return np.zeros(size)
    parameters = {key: fit_shape(name, value, (size,)) for key, value in (vars(prior) if prior else {}).items()}
    exchangeable = special.betaln(np.arange(size) + 1, size - np.arange(size))
    if all(np.ptp(value) == 0 for value in parameters.values()):
        return exchangeable
    if isinstance(prior, dist.Normal):
        elements = [stats.norm(mean, sd) for mean, sd in zip(*parameters.values(), strict=True)]
    else:
        shapes = parameters.get("shape", np.ones(size))
        elements = [
            stats.gamma(a, scale=1 / b) for a, b in zip(shapes, np.maximum(parameters["rate"], 1e-300), strict=True)
        ]
    with np.errstate(all="ignore"):
        log_masses = _log_masses(elements)
        unevenness = np.ptp(log_masses + exchangeable)
    # Past this, the weights would put equal mass on regions so far apart that no chain could cross between them.
    if not unevenness < np.log(1e5) or np.any(parameters.get("rate", 1) <= 0):
        raise ValueError(
            f"`priors[{name!r}]` is improper, or all but rules out a peak at some position, so the peak cannot be "
            f"equally likely anywhere. Give all elements the same prior, or name the peak."
        )
    return -log_masses


def _log_masses(elements: list[Any]) -> np.ndarray:
    """Integrate from each end towards the peak, on a grid of all the elements' quantiles."""
    from scipy import special

    tail = special.ndtr(np.linspace(-25, 0, max(40_000 // len(elements), 500)))
    grid = np.unique([[element.ppf(tail), element.isf(tail)] for element in elements])
    cells = [np.where(e.cdf(grid[1:]) < 0.5, np.diff(e.cdf(grid)), -np.diff(e.sf(grid))) for e in elements]
    cells = [np.append(e.cdf(grid[0]), masses) for e, masses in zip(elements, cells, strict=True)]

    def climbs(cells: list[np.ndarray]) -> list[tuple[np.ndarray, float]]:
        """For each count, the chance that so many elements ascend to below each cell's middle; with a log factor."""
        found = [(np.ones(len(grid)), 0.0)]
        for masses in cells[:-1]:
            joint = found[-1][0] * masses
            found.append(((joint.cumsum() - joint / 2) / joint.sum(), found[-1][1] + np.log(joint.sum())))
        return found

    sides = zip(cells, climbs(cells), climbs(cells[::-1])[::-1], strict=True)
    return np.array([np.log(masses @ (left[0] * right[0])) + left[1] + right[1] for masses, left, right in sides])
