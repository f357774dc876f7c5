"""How many chains to run, and whether they have given enough effective draws."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jgibbs._core.batching import largest_tile, power_of_two_below
from jgibbs._core.layout import Variable
from jgibbs._core.plan import Plan
from jgibbs._problems import whole_number
from jgibbs.diagnostics._draws import in_parallel
from jgibbs.diagnostics._ess import bulk_ess, tail_ess
from jgibbs.diagnostics._rhat import check_superchains
from jgibbs.diagnostics._verdict import GROUPS_TO_SEE_DRIFT

_MOST_CHAINS = 1024
_NUMBERS = 2**19  # in all chains' states
# Each chain must be worth about 100 draws to pass, so more chains are a longer wait. This is about a second of it.
_WORK = 2**25
_DEAR = 2**22  # from here, the fewest usual chains would take some seconds
_FEWEST_CHAINS, _FEWEST_DEAR_CHAINS, _FEWEST_LARGE_CHAINS = 32, 16, 8
_MOST_SHORT_CHAINS, _KEPT_NUMBERS = 2**14, 2**20  # the second is in one draw of them all
# At rest, nested R-hat's square is at most 1 plus the inverse of a group's size, which must be under 1.01 squared.
_SMALLEST_GROUP, _USUAL_GROUP = 64, 128
_NUMBERS_IN_BATCH = 2**18
_DRAWS_FOR_A_GLANCE, _FEWEST_FOR_A_GLANCE = 2000, 8  # the second is of chains


def usual_chains(plan: Plan, platform: str) -> int:
    """An accelerator runs them all at once, so there only their room counts."""
    if platform != "cpu":
        return min(max(power_of_two_below(32 * _NUMBERS / plan.size), _FEWEST_LARGE_CHAINS), _MOST_CHAINS)
    by_room = max(
        power_of_two_below(_NUMBERS / plan.size), _FEWEST_DEAR_CHAINS if plan.has_gradient else _FEWEST_LARGE_CHAINS
    )
    by_work = max(
        power_of_two_below(_WORK / (plan.work + 1)), _FEWEST_CHAINS if plan.work < _DEAR else _FEWEST_DEAR_CHAINS
    )
    return min(by_room, by_work, _MOST_CHAINS)


def to_fill_a_device(plan: Plan, kept: Sequence[Variable]) -> tuple[int, int] | None:
    """Many short chains, and the superchains that they form; or None if an accelerator has no room for so many."""
    scalars = 1 + sum(math.prod(variable.shape) for variable in kept)
    chains = min(largest_tile(plan, "gpu"), power_of_two_below(_KEPT_NUMBERS / scalars), _MOST_SHORT_CHAINS)
    superchains = max(chains // _USUAL_GROUP, GROUPS_TO_SEE_DRIFT)
    return (chains, superchains) if are_short(chains, superchains) else None


def are_short(chains: int, superchains: int | None) -> bool:
    """Whether there are enough groups, and chains in each, for nested R-hat to judge a short first round."""
    return bool(superchains and superchains >= GROUPS_TO_SEE_DRIFT and chains >= _SMALLEST_GROUP * superchains)


def count_chains(usual: int, chains: int | None, superchains: int | None, starts_given: int | None) -> int:
    if chains is not None:
        chains = whole_number("chains", chains, 1)
    elif starts_given and superchains is None:
        chains = starts_given
    else:
        chains = usual
        if superchains is not None:
            chains = whole_number("superchains", superchains, 2) * max(math.ceil(chains / superchains), 2)
    if superchains is not None:
        check_superchains(superchains, chains)
    if starts_given not in (None, superchains or chains):
        argument = "superchains" if superchains else "chains"
        raise ValueError(f"`init` holds {starts_given} starts, but `{argument}` is {superchains or chains}.")
    return chains


def effective_draws(draws_of: Callable[[slice], np.ndarray], shape: tuple[int, int, int], wanted: int) -> np.ndarray:
    """For each scalar, the smaller of its bulk and tail sizes, or a rougher figure that is well above `wanted`.

    `draws_of(scalars)` has the axes (draw, scalar, chain), and `shape` is that of them all. A constant gives NaN.
    """
    draws, scalars, chains = shape
    glanced = min(max(_DRAWS_FOR_A_GLANCE // draws, _FEWEST_FOR_A_GLANCE), chains)

    def of_batch(x: np.ndarray) -> np.ndarray:
        some = np.ascontiguousarray(x[..., :glanced].transpose(1, 2, 0), float)
        sizes = np.fmin(bulk_ess(some), tail_ess(some)) * chains / some.shape[1]
        is_close = ~(sizes > 2 * wanted)
        is_close[is_close] = (x[:, is_close] != x[:1, is_close, :1]).any((0, 2))  # an observed element is constant
        if chains > glanced and is_close.any():
            whole = np.ascontiguousarray(x[:, is_close].transpose(1, 2, 0), float)
            sizes[is_close] = np.fmin(bulk_ess(whole), tail_ess(whole))
        return sizes

    size = max(_NUMBERS_IN_BATCH // (draws * chains), 1)
    batches = [slice(first, min(first + size, scalars)) for first in range(0, scalars, size)]
    # Reading may need all processes, and so keeps to this thread.
    groups = [batches[first : first + 16] for first in range(0, len(batches), 16)]
    return np.concatenate([np.zeros(0), *(x for group in groups for x in in_parallel(of_batch, map(draws_of, group)))])
