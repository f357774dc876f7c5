"""One call from a model to draws that have been checked."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np

from jgibbs._core.batching import power_of_two_below
from jgibbs._core.kernel import AT_BOUND
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs._core.run import select
from jgibbs._problems import warn, whole_number
from jgibbs._workflow import initial, results
from jgibbs._workflow.chains import Chains
from jgibbs._workflow.convergence import complaints
from jgibbs._workflow.progress import progress_bar
from jgibbs.diagnostics._rhat import check_superchains
from jgibbs.dist._random import KeyLike, as_key, split
from jgibbs.starts import dispersed

_FIRST_ROUND = 200  # draws
# Chains that pass in the first round forget their past within a few sweeps. For the rest, each round that
# fails is further warm-up.
_SHORTEST_WARMUP = 100
_ROUND_BYTES = 2**29  # a longer round is thinned to fit


def sample(
    key: KeyLike,
    model: Model,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    keep: str | Sequence[str] | None = None,
    init: Any = None,
    superchains: int | None = None,
    max_rhat: float | None = None,
    max_sweeps: int = 20_000,
    progress: bool | None = None,
) -> Any:
    """Draw from the model's posterior, in float64, and warn if the chains have not converged.

    Args:
        key: An int or a JAX key. The same key gives the same draws.
        model: One from `jgibbs.models`, or your own `Model`.
        chains: By default 1,024, and fewer for a large model.
        draws: The draws to keep from each chain. By default the run goes on in rounds of doubling length
            until a round has converged, and returns that round.
        warmup: Sweeps to discard first, during which kernels tune themselves. By default 100, or as many
            as are kept if that is more.
        thin: Sweeps per draw. Without `draws`, it grows as needed to keep a round within 512 MB.
        keep: The variables to store and monitor; by default, all.
        init: Your own starts: a dict whose values serve all chains or have a first axis of chains, or a
            result of `jgibbs.starts`. By default, `jgibbs.starts.draw` supplies them.
        superchains: Let the chains share this many starts, and judge them by nested R-hat, which does not
            need each chain to be long.
        max_rhat: The largest R-hat that counts as converged: 1.01 by default, or 1.05 if `draws` is given.
        max_sweeps: Without `draws`, give up rather than run more sweeps than this.
        progress: Whether to show a bar; by default, in terminals and notebooks.

    Returns:
        An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

    Raises:
        FloatingPointError: If a chain meets NaN. The message names the block, the sweep and the chain.
    """
    thin = whole_number("thin", thin, 1)
    draws = None if draws is None else whole_number("draws", draws, 1)
    warmup = max(_SHORTEST_WARMUP, (draws or 0) * thin) if warmup is None else whole_number("warmup", warmup, 0)
    max_sweeps = whole_number("max_sweeps", max_sweeps, 1 if draws else warmup + 4 * thin)
    max_rhat = (1.05 if draws else 1.01) if max_rhat is None else max_rhat
    if not (isinstance(max_rhat, Real) and max_rhat > 1):
        raise ValueError(f"`max_rhat` must be a number above 1, such as 1.01; got {max_rhat!r}.")

    with jax.enable_x64(True):
        key, plan = as_key(key), plan_of(model)
        names = select(keep, list(plan.variables))
        results.check_names(model, plan, names)
        given = initial.as_given(init, plan)
        count = _count_chains(plan, chains, superchains, initial.chains_given(given, plan))
        start_key, run_key = split(key)

        with progress_bar(progress, total=warmup) as bar:
            starts = initial.complete(start_key, model, plan, given, superchains or count)
            values = {name: x.repeat(count // len(x), axis=0) for name, x in starts.values.items()}
            bar.set_description("Compiling")
            running = Chains(run_key, plan, model.data, values, names, warmup)
            bar.set_description(f"Sampling {count} chains")
            rounds = [(draws, thin)] if draws else _rounds(max_sweeps - warmup, thin, running.bytes_per_draw)
            for length, spacing in rounds:
                groups = records = {}  # frees the last round's memory
                bar.total += length * spacing
                records = running.draw(length, spacing, bar.update, discard=max(warmup - running.sweeps, 0))
                groups = results.draw_groups(model, [plan.variables[name] for name in names], records)
                if not (problems := complaints(groups, max_rhat, superchains)):
                    break

    if problems:
        warn(
            f"The chains have not converged after {running.sweeps} sweeps: {'; '.join(problems)}. Do not rely on "
            f"these draws. Raise `{'draws' if draws else 'max_sweeps'}`; if that does not help, the posterior may "
            f"have several modes or be improper."
        )
    _warn_of_lost_mass(plan, running)
    attrs = {
        "key": np.asarray(jax.random.key_data(key), np.int64),
        "chains": count,
        "warmup": warmup,
        "sweeps": running.sweeps,
        "draws": length,
        "thin": spacing,
        "max_rhat": float(max_rhat),
        "converged": int(not problems),  # NetCDF has no booleans
        **({"superchains": int(superchains)} if superchains else {}),
    }
    return results.to_arviz(model, groups, starts, attrs)


def pilot(model: Model, sweeps: int, names: Sequence[str]) -> dict[str, np.ndarray]:
    """These variables after a short run from dispersed points. `sample` reuses its compiled program."""
    with jax.enable_x64(True):
        plan = plan_of(model)
        values = dispersed(0, model, _count_chains(plan, None, None, None)).values
        running = Chains(as_key(0), plan, model.data, values, select(None, list(plan.variables)), sweeps)
        running.draw(1, sweeps, lambda count: None)
        return {name: running.state(name) for name in names}


def _count_chains(plan: Plan, chains: int | None, superchains: int | None, starts_given: int | None) -> int:
    if chains is not None:
        chains = whole_number("chains", chains, 1)
    elif starts_given and superchains is None:
        chains = starts_given
    else:
        chains = min(max(power_of_two_below(2**19 / plan.size), 8), 1024)
        if superchains is not None:
            chains = whole_number("superchains", superchains, 2) * max(math.ceil(chains / superchains), 2)
    if superchains is not None:
        check_superchains(superchains, chains)
    if starts_given not in (None, superchains or chains):
        argument = "superchains" if superchains else "chains"
        raise ValueError(f"`init` holds {starts_given} starts, but `{argument}` is {superchains or chains}.")
    return chains


def _rounds(sweeps: int, thin: int, bytes_per_draw: int) -> Iterator[tuple[int, int]]:
    """The draws and thinning of each round. Each is twice as long as the one before."""
    most_draws = max(_ROUND_BYTES // bytes_per_draw, _FIRST_ROUND)
    length = _FIRST_ROUND * thin
    while sweeps >= thin:
        # The last round takes all that is left, rather than leave too little for a longer one.
        length = length if sweeps >= 2 * length else sweeps
        spacing = thin * math.ceil(length // thin / most_draws)
        yield length // spacing, spacing
        sweeps, length = sweeps - length, 2 * length


def _warn_of_lost_mass(plan: Plan, running: Chains) -> None:
    for variable in plan.state:
        if variable.name.startswith(AT_BOUND) and running.state(variable.name).mean() > 1e-4 * running.sweeps:
            warn(
                f"`{variable.name.removeprefix(AT_BOUND)}` has mass closer to a bound than floats can resolve, "
                f"which its sampler misses. Use a prior with less mass there, or sample its log or log odds instead."
            )
