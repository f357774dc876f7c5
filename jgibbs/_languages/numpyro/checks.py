"""Refusing parameters that are invalid and observations of the wrong shape. It works on example runs, in NumPy."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as npd
from numpyro.distributions import constraints

from jgibbs._languages.numpyro.nesting import elementwise, nested, parameters, unwrap, wrapper_of
from jgibbs._languages.numpyro.trace import is_in_scan, samples
from jgibbs.dist._base import is_positive_definite

_MAY_BE_INFINITE = ("logits", "gate_logits", "low", "high", "log_density")
_MAY_BE_ZERO = ("rate", "mean")  # as with an exposure of 0, or an improper prior


def require_sums_of_one(name: str, probs: Any, counts: Any = True) -> None:
    sums = np.sum(probs, -1, dtype=float)
    wrong = (abs(sums - 1) > 1e-6) & counts
    if wrong.any():
        raise ValueError(
            f"The probabilities of `{name}` sum to {np.broadcast_to(sums, wrong.shape)[wrong][0]:.7g}, and not to 1. "
            f"Divide them by their sum, or give `logits`."
        )


def counted(site: Any, part: Any) -> Any:
    """Which elements of a distribution within the site's are not masked. If that is hard to tell, all or none."""
    fn, mask = unwrap(site["fn"])
    return mask if part is fn else mask.all()


def simplexes(site: Any) -> Iterator[tuple[Any, Any]]:
    """The site's vectors of probabilities, and which of them count."""
    for part in nested(unwrap(site["fn"])[0]):
        for _, constraint, value in parameters(part):
            if constraint is constraints.simplex:
                yield value, counted(site, part)


@dataclass(frozen=True)
class _Finding:
    """One parameter in one run."""

    value: np.ndarray
    event_dim: int
    requirement: str
    invalid: np.ndarray  # for each element that counts

    def agrees_with(self, other: "_Finding") -> np.ndarray:
        same = (self.value == other.value) | (np.isnan(self.value) & np.isnan(other.value))
        return same.all(tuple(range(-self.event_dim, 0)))


def _is_valid(fn: Any, name: str, constraint: Any, x: np.ndarray) -> np.ndarray:
    axes = tuple(range(-constraint.event_dim, 0))
    if isinstance(elementwise(constraint), type(constraints.real)) and name in _MAY_BE_INFINITE:
        return np.asarray(~np.isnan(x).any(axes))
    if constraint is constraints.positive_definite:
        each = [np.isfinite(m).all() and is_positive_definite(m) for m in x.reshape(-1, *x.shape[-2:])]
        return np.reshape(each, x.shape[:-2])
    if constraint is constraints.simplex:
        return np.asarray((x >= -1e-12).all(-1))
    if constraint is constraints.unit_interval:
        return (x >= -1e-12) & (x <= 1 + 1e-12)
    if name in _MAY_BE_ZERO or (name == "concentration" and isinstance(fn, npd.Gamma | npd.InverseGamma)):
        return np.asarray(constraint(x) | (x == 0).all(axes))
    return np.asarray(constraint(x))


def _findings(trace: Any) -> dict[tuple[str, int, str, str], _Finding]:
    found = {}
    for site in samples(trace):
        for depth, part in enumerate(nested(unwrap(site["fn"])[0])):
            checked = []
            for name, constraint, value in () if type(part) is npd.Unit else parameters(part):
                x = np.asarray(value)
                x = x if x.dtype.kind == "f" else x.astype(float)
                if x.ndim >= constraint.event_dim:
                    valid = _is_valid(part, name, constraint, x)
                    checked.append((name, x, constraint.event_dim, f"satisfy {constraint}", valid))
            if {"low", "high"} <= set(vars(part)) & set(part.arg_constraints):
                low, high = np.broadcast_arrays(np.asarray(part.low, float), np.asarray(part.high, float))
                checked.append(("high", high, 0, "exceed `low`", high >= low if part.is_discrete else high > low))
            for name, x, event_dim, requirement, valid in checked:
                counts = np.asarray(counted(site, part))
                key = site["name"], depth, f"`{name}` of the {type(part).__name__}", requirement
                invalid = ~valid & (counts if valid.ndim <= len(part.batch_shape) else counts.all())
                found[key] = _Finding(x, event_dim, requirement, invalid)
    return found


def require_valid_parameters(traces: Iterable[Any]) -> None:
    """Latent sites may take a parameter out of range here and there, where the density is then 0.

    So it is refused if it is invalid in every run: all of it, or some element that never changes. Runs are made only
    for as long as there is a doubt.
    """
    first: dict[Any, _Finding] = {}
    stuck: dict[Any, np.ndarray] = {}
    hopeless: set[Any] = set()
    for number, trace in enumerate(traces):
        for site in samples(trace):
            for probs, counts in simplexes(site):
                require_sums_of_one(site["name"], np.asarray(probs), np.asarray(counts))
        with np.errstate(all="ignore"):
            findings = _findings(trace)
        if not number:
            first, hopeless = findings, set(findings)
            stuck = {key: finding.invalid for key, finding in findings.items()}
        hopeless = {key for key in hopeless if findings[key].invalid.size and findings[key].invalid.all()}
        stuck = {key: old & findings[key].invalid & findings[key].agrees_with(first[key]) for key, old in stuck.items()}
        stuck = {key: elements for key, elements in stuck.items() if elements.any() or key in hopeless}
        if not stuck:
            return
    key = next(iter(stuck))
    (name, _, parameter, _), finding = key, first[key]
    elements = stuck[key] if stuck[key].any() else finding.invalid
    event_shape = finding.value.shape[finding.value.ndim - finding.event_dim :]
    shown = np.broadcast_to(finding.value, elements.shape + event_shape)[elements][0]
    if np.isnan(shown).any():
        raise missing_covariate(name)
    raise ValueError(
        f"At `{name}`, the {parameter} must {finding.requirement}; got {shown.tolist()!s:.200}. Correct it, or "
        f"transform the sites that it is made from so that it stays in range."
    )


def missing_covariate(name: str) -> ValueError:
    return ValueError(
        f"The distribution of `{name}` has NaN in its parameters. Drop the rows with missing covariates, or fill "
        f"those in. If it comes from `jnp.take` or the like, an index is out of range: count codes from 0."
    )


def _varies_along(x: Any, axis: int) -> bool:
    return np.ndim(x) >= -axis and bool(np.any(np.asarray(x) != np.take(np.asarray(x), [0], axis)))


def require_matching_shape(site: Any) -> None:
    """Broadcasting must not count each of several observations many times over, unless a plate or a weight says so."""
    fn, observed, event_dim = site["fn"], np.shape(site["value"]), site["fn"].event_dim
    expected, inner = fn.shape(), unwrap(fn)
    problem = f"The observations of `{site['name']}` have the shape {observed}, and its distribution has {expected}"
    if is_in_scan(site) and len(observed) > len(expected) and fn.batch_shape and wrapper_of(inner[0]) is None:
        raise ValueError(f"{problem}, so the scan's steps would meet the wrong axis. Put the site in a plate.")
    try:
        whole = np.broadcast_shapes(observed, expected)
    except ValueError:
        raise ValueError(f"{problem}. Give them one shape.") from None
    if np.prod(observed[is_in_scan(site) :]) <= 1 or type(inner[0]) is npd.Unit:
        return
    given, stated = ((1,) * (len(whole) - len(shape)) + shape for shape in (observed, expected))
    plates = {frame.dim - event_dim for frame in site["cond_indep_stack"]}
    plates |= {-len(whole)} if is_in_scan(site) else set()
    axes = range(-len(whole), 0)
    repeated = {axis for axis in axes if given[axis] < whole[axis]}
    weighted = {
        axis
        for axis in repeated
        if (axis < -inner[0].event_dim and _varies_along(inner[1], axis + inner[0].event_dim))
        or (axis < -event_dim and _varies_along(site["scale"], axis + event_dim))
    }
    unforeseen = {axis for axis in axes if stated[axis] < whole[axis]} - plates
    if repeated - weighted - plates or (repeated - weighted and unforeseen):
        raise ValueError(
            f"{problem}, so each would count {int(np.prod(whole) // np.prod(observed))} times. Give them one shape, "
            f"as with `ravel()` or `[:, 0]`. If that is meant, repeat the observations with `np.broadcast_to`."
        )
