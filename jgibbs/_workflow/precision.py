"""The float32 mode. Starts are still found in float64."""

import warnings
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._core.host.calling import on_host
from jgibbs._core.kernel import State, VariableBlock
from jgibbs._core.plan import Plan
from jgibbs._problems import warn
from jgibbs.dist._random import as_key

_LARGEST_ERROR = 0.1  # in the log density, beyond a constant: it would misweigh draws by a tenth
_FEWEST_STEPS = 100  # floats in one posterior sd
_COMPARED_CHAINS = 10
_EXACT = ("gibbs", "overrelaxed")


def narrowed(tree: Any) -> Any:
    def narrow(x: Any) -> np.ndarray:
        x = np.asarray(x)
        return x.astype({"f": np.float32, "i": np.int32}.get(x.dtype.kind, x.dtype))

    with np.errstate(over="ignore"):
        return jax.tree.map(narrow, tree)


def require_float32(plan: Plan, data: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(data):
        size = abs(np.asarray(leaf, float))
        if np.any(np.isfinite(size) & (size > (2**31 - 1 if leaf.dtype.kind == "i" else 1e18))):
            raise ValueError(
                f'`precision="float32"` cannot hold the data{jax.tree_util.keystr(path)}, which reach {size.max():g}. '
                f"Rescale them, or use float64."
            )
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        state = narrowed({v.name: np.zeros(v.shape, v.dtype) for v in plan.state})
        quantities = partial(plan.quantities, as_key(0))
        try:
            sweep = jax.make_jaxpr(plan.kernel)(as_key(0), state, narrowed(data))
            records = [jax.make_jaxpr(f)(state, narrowed(data)) for f in (plan.log_density, quantities) if f]
            reason = "it was traced in float64" if "f64[" in str([sweep, *records]) else ""
        except (TypeError, ValueError) as error:
            reason = str(error)
    if reason:
        raise ValueError(f'`precision="float32"` cannot apply to this model: {reason.rstrip(".")}. Leave it out.')


@partial(jax.jit, static_argnums=0)
def _log_densities(log_density: Any, states: State, data: Any) -> Any:
    return jax.vmap(log_density, (0, None))(states, data)


def _coarse_conditionals(plan: Plan, data: Any, states: State) -> list[str]:
    """A draw's own algebra can lose more digits than the density does, as a regression on calendar years shows."""
    count = min(len(next(iter(states.values()))), _COMPARED_CHAINS)
    points = [{v.name: states[v.name][row].astype(v.dtype) for v in plan.state} for row in range(count)]
    blocks = tuple(block for block in plan.kernel.blocks if isinstance(block, VariableBlock) and block.kind in _EXACT)
    changes, gaps = Fixed(_changes, blocks), []
    for pair in pairwise(points):
        wide = np.array(on_host(changes, *pair, data))
        narrow = np.array(on_host(changes, *narrowed((*pair, data)), is_wide=False))
        with np.errstate(invalid="ignore"):
            gaps.append(np.isfinite(wide) & ~(abs(narrow - wide) <= _LARGEST_ERROR + abs(wide) / 100))
    is_coarse = np.mean(gaps, 0) > 1 / 3 if gaps else ()
    return [f"the draw of `{', '.join(block.names)}`" for block, flag in zip(blocks, is_coarse, strict=False) if flag]


def _changes(blocks: tuple[VariableBlock, ...], state: State, other: State, data: Any) -> list[Any]:
    return [block.log_conditional(state, data, other) - block.log_conditional(state, data, state) for block in blocks]


def warn_if_too_coarse(plan: Plan, data: Any, states: State) -> None:
    """From some chains' last states: whether floats resolve their spread, and the density agrees with float64's."""
    coarse = [
        f"`{v.name}`"
        for v in plan.state
        if v.is_continuous and not v.is_private and len(x := states[v.name].astype(float)) > 1
        if np.any(x.std(0) < _FEWEST_STEPS * np.finfo(np.float32).eps * abs(x.mean(0)))
    ]
    if plan.log_density and not coarse:
        with jax.enable_x64(False):
            narrow = np.asarray(_log_densities(plan.log_density, narrowed(states), narrowed(data)))
        with jax.enable_x64(True):
            widened = {v.name: states[v.name].astype(v.dtype) for v in plan.state}
            wide = np.asarray(_log_densities(plan.log_density, widened, data))
        with np.errstate(invalid="ignore"):
            coarse = [] if np.std(narrow - wide) <= _LARGEST_ERROR else ["the log density"]
    coarse = coarse or _coarse_conditionals(plan, data, states)
    if coarse:
        warn(
            f"float32 is too coarse for {', '.join(coarse)} with these data, so do not rely on the draws. Centre the "
            f'data, or leave out `precision="float32"`.'
        )
