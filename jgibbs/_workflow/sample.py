"""One call from a model to draws that have been checked."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jgibbs._cache.folder import cached_compiling
from jgibbs._core.model import Model
from jgibbs._core.plan import plan_of
from jgibbs._core.run import select
from jgibbs._workflow import effort, hosts, initial, memory, results, states
from jgibbs._workflow.chains import devices
from jgibbs._workflow.precision import require_float32
from jgibbs._workflow.progress import progress_bar
from jgibbs._workflow.run import Run
from jgibbs._workflow.settings import Settings
from jgibbs._workflow.storage.checkpoint import inherited_from
from jgibbs.dist._random import KeyLike, as_key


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
    ess: int | None = None,
    max_rhat: float | None = None,
    max_sweeps: int = 20_000,
    checkpoint: str | os.PathLike[str] | None = None,
    summary_only: bool = False,
    precision: str = "float64",
    progress: bool | None = None,
) -> Any:
    """Draw from the model's posterior, and warn if the chains have not converged.

    The chains are shared among all local devices, and under `jax.distributed` among all processes.

    Args:
        key: An int or a JAX key. The same key gives the same draws.
        model: One from `jgibbs.models`, or your own `Model`.
        chains: By default 1,024 where sweeps are cheap, and down to a few dozen where they are dear. A GPU gets up
            to 16,384 short ones, in `superchains`, unless `draws` or `init` is given.
        draws: The draws to keep from each chain. By default the run doubles in length until it has converged
            and has `ess`, and its first quarter is discarded.
        warmup: Sweeps to discard first, during which kernels tune themselves. By default 100; with `draws`,
            500 or `100 * thin` if that is more.
        thin: Sweeps per draw. Without `draws`, it grows as needed to keep the draws within 512 MB.
        keep: The variables to store and monitor. By default all, less any arrays of hidden states that would crowd out
            the others. Of those that are left out, the result's group `states` has the means and sds.
        init: Your own starts: a dict whose values serve all chains or have a first axis of chains, or a
            result of `jgibbs.starts`. By default, `jgibbs.starts.draw` supplies them.
        superchains: Let the chains share this many starts, and judge them by nested R-hat, which does not
            need each chain to be long.
        ess: Without `draws`, the effective draws that every stored scalar must have, in its bulk and in its tails:
            by default 1,000. Large arrays of hidden states are exempt.
        max_rhat: The largest R-hat that counts as converged: 1.01 by default, or 1.05 if `draws` is given. Large
            arrays of hidden states may have 1.05 in any case.
        max_sweeps: Without `draws`, give up rather than run more sweeps than this. A run whose R-hat has stopped
            falling gives up after a sixteenth of them or more.
        checkpoint: A folder to which the run is saved, and the draws streamed, as it goes. The same call again resumes
            it, and a larger `draws` extends it.
        summary_only: Keep no draws, only the table that `jgibbs.summary` returns.
        precision: "float32" is for GPUs that are slow in float64. It warns if the data need more.
        progress: Whether to show a bar; by default, in terminals and notebooks.

    Returns:
        An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

    Raises:
        FloatingPointError: If a chain meets NaN, other than a few from bad starts, which are replaced early in the
            warm-up. The message names the block, the sweep and the chain.
        MemoryError: At once, if the draws cannot fit, or the chains on a GPU. The message lists options that would.
    """
    if inherited := inherited_from(checkpoint):
        chains, warmup = inherited.setting("chains", chains), inherited.setting("warmup", warmup)
    settings = Settings.checked(draws, warmup, thin, max_rhat, max_sweeps, precision, summary_only, ess)
    with jax.enable_x64(True), cached_compiling(model), progress_bar(progress, settings.warmup, "Tracing") as bar:
        key, plan = as_key(key), plan_of(model)
        names = select(inherited.keep(keep, plan) if inherited else keep, list(plan.variables))
        names = tuple(model._usual_variables(names)) if keep is None and not inherited else names
        results.check_names(model, plan, names)
        init = model._as_sampled(dict(init)) if isinstance(init, Mapping) else init
        given = inherited.init(init, plan) if inherited else initial.as_given(init, plan)
        device = devices()[0]
        is_free = not (inherited or given) and chains is None and superchains is None and draws is None
        if device.platform != "cpu" and is_free:
            chains, superchains = effort.to_fill_a_device(plan, [plan.variables[n] for n in names]) or (None, None)
        usual = effort.usual_chains(plan, device.platform)
        count = effort.count_chains(
            usual, chains, superchains, None if inherited else initial.chains_given(given, plan)
        )
        hidden = states.large_states(model, plan)
        if keep is None and not inherited:
            names = states.that_fit(names, hidden, plan, count, settings)
        plan = states.with_averages(
            plan, tuple(name for name in model._usual_variables(select(None, hidden)) if name not in names)
        )
        kept, own = [plan.variables[name] for name in names], hosts.own_share("chains", count)
        settings = settings.with_room(count, memory.bytes_per_draw(kept, count, precision))
        memory.require_room(plan, kept, len(own), settings, streamed=checkpoint is not None)
        memory.require_room_on(devices(), plan, model.data, kept, len(own), precision)
        if precision == "float32":
            require_float32(plan, model.data)
        return Run(key, model, plan, settings, names, count, superchains, given, bar).result(checkpoint)
