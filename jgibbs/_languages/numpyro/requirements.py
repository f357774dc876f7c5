"""What NumPyro asks of a site's parameters and of its observations' shape."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from numpyro.distributions import constraints

from jgibbs._derive.parts import Probabilities, Requirement
from jgibbs._languages.numpyro.nesting import elementwise, nested, parameters, unwrap, wrapper_of
from jgibbs._languages.numpyro.sites import is_in_scan
from jgibbs._languages.numpyro.supports import is_positive_definite
from jgibbs.dist._base import is_known

_MAY_BE_INFINITE = ("logits", "gate_logits", "low", "high", "log_density")
_MAY_BE_ZERO = ("rate", "mean")  # as with an exposure of 0, or an improper prior


def _counted(site: Any, part: Any) -> Any:
    """Which elements of a distribution within the site's are not masked. If that is hard to tell, all or none."""
    fn, mask = unwrap(site["fn"])
    return mask if part is fn else mask.all()


def probabilities_of(site: Any) -> Iterator[Probabilities]:
    for part in nested(unwrap(site["fn"])[0]):
        for _, constraint, value in parameters(part):
            if constraint is constraints.simplex:
                yield Probabilities(site["name"], value, _counted(site, part))


def requirements_of(site: Any) -> Iterator[Requirement]:
    """Those that are not already seen to be met."""
    for part in nested(unwrap(site["fn"])[0]):
        for name, value, event_dim, demand, is_valid in () if type(part) is npd.Unit else _demands(part):
            counts = _counted(site, part)
            is_broken = ~is_valid & (counts if np.ndim(is_valid) <= len(part.batch_shape) else counts.all())
            if not is_known(is_broken) or is_broken.any():
                subject = f"`{name}` of the {type(part).__name__}"
                yield Requirement(site["name"], subject, demand, event_dim, value, is_broken)


def _demands(fn: Any) -> Iterator[tuple[str, Any, int, str, Any]]:
    """A parameter's name, value and number of event axes; what it must do; and where it does."""
    for name, constraint, value in parameters(fn):
        if np.ndim(value) >= constraint.event_dim:
            value = _as_floats(value)
            yield name, value, constraint.event_dim, f"satisfy {constraint}", _is_valid(fn, name, constraint, value)
    if {"low", "high"} <= set(vars(fn)) & set(fn.arg_constraints):
        low, high = _as_floats(fn.low), _as_floats(fn.high)
        yield "high", high, 0, "exceed `low`", high >= low if fn.is_discrete else high > low


def _as_floats(x: Any) -> Any:
    x = np.asarray(x) if is_known(x) else x
    return x if x.dtype.kind == "f" else x.astype(float)


def _is_valid(fn: Any, name: str, constraint: Any, x: Any) -> Any:
    xp, axes = np if is_known(x) else jnp, tuple(range(-constraint.event_dim, 0))
    if isinstance(elementwise(constraint), type(constraints.real)):
        return (~xp.isnan(x) if name in _MAY_BE_INFINITE else xp.isfinite(x)).all(axes)
    if constraint is constraints.positive_definite:
        return is_positive_definite(jnp.asarray(x))
    if constraint is constraints.simplex:
        return (x >= -1e-12).all(-1)
    if constraint is constraints.unit_interval:
        return (x >= -1e-12) & (x <= 1 + 1e-12)
    with np.errstate(all="ignore"):
        is_valid = constraint(x)
    if name in _MAY_BE_ZERO or (name == "concentration" and isinstance(fn, npd.Gamma | npd.InverseGamma)):
        return is_valid | (x == 0).all(axes)
    return np.asarray(is_valid) if is_known(is_valid) else is_valid


def _varies_along(x: Any, axis: int) -> bool:
    """Of a traced array, whether it may."""
    if np.ndim(x) < -axis or not is_known(x):
        return np.ndim(x) >= -axis and x.shape[axis] > 1
    return bool(np.any(np.asarray(x) != np.take(np.asarray(x), [0], axis)))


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
