"""Refusing at once a run that would be killed for its size later."""

import math
import shutil
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import jax

from jgibbs._core.batching import largest_tile
from jgibbs._core.layout import Variable
from jgibbs._core.plan import Plan
from jgibbs._workflow import hosts
from jgibbs._workflow.chunk import NUMBERS_IN_CHUNK
from jgibbs._workflow.settings import Settings

_STATE_COPIES = 4  # the starts, the tiles before and after a chunk, and one that is being saved
_TALLY_DRAWS = 24  # the sums that judge a scalar take about as much room as this many of its draws
_WORKING_ARRAYS = 16  # of the size of a plan, that a sweep holds at once


def available() -> float:
    return hosts.memory_share()


def in_words(size: float) -> str:
    unit = min(max(int(math.log10(max(size, 1)) // 3), 2), 5)
    return f"{size / 1000**unit:,.1f} {'MGTP'[unit - 2]}B"


def bytes_of(variables: Iterable[Variable], precision: str) -> int:
    return sum(math.prod(v.shape) for v in variables) * (8 if precision == "float64" else 4)


def bytes_per_draw(kept: Iterable[Variable], chains: int, precision: str) -> int:
    """Of all chains, with the log density."""
    return chains * (bytes_of(kept, precision) + 8)


def require_room(plan: Plan, kept: list[Variable], chains: int, settings: Settings, streamed: bool) -> None:
    draws, room = settings.draws or settings.fewest_draws, available()

    def working(kept: list[Variable]) -> int:
        return _STATE_COPIES * bytes_of(plan.state, settings.precision) + _TALLY_DRAWS * bytes_of(kept, "float64")

    def per_chain(kept: list[Variable]) -> int:
        stored = 0 if streamed or settings.summary_only else draws * (bytes_of(kept, settings.precision) + 8)
        return working(kept) + stored

    if chains * per_chain(kept) <= room:
        return
    # What is suggested leaves half the memory free.
    allowance = room / 2 / chains
    options = [f"`chains={int(room / 2 / per_chain(kept))}`"] * (room / 2 >= per_chain(kept))
    if working(kept) < allowance:
        fewer = int((allowance - working(kept)) / (bytes_of(kept, settings.precision) + 8))
        options += [f"`draws={fewer}` with a larger `thin`"] * (fewer > 0)
        options += ["`checkpoint=folder`, which streams the draws to disk", "`summary_only=True`"]
    by_size = sorted(kept, key=lambda variable: math.prod(variable.shape))
    if fitting := [v.name for i, v in enumerate(by_size) if per_chain(by_size[: i + 1]) < allowance]:
        options.append(f"`keep={fitting}`")
    raise MemoryError(
        f"{chains:,} chains of {draws:,} draws need {in_words(chains * per_chain(kept))}, and this process may use "
        f"{in_words(room)}. Any of these would fit: {'; '.join(options) or 'a smaller model'}."
    )


def require_room_on(
    devices: Sequence[Any], plan: Plan, data: Any, kept: list[Variable], chains: int, precision: str
) -> None:
    """An accelerator holds the data, all its chains, and the workings of one tile of them. This is an estimate."""
    device, number = devices[0], 8 if precision == "float64" else 4
    if device.platform == "cpu" or not (room := (device.memory_stats() or {}).get("bytes_limit")):
        return

    def needed(chains: int) -> int:
        own = math.ceil(chains / len(devices))
        tile = min(own, largest_tile(plan, device.platform))
        shared = number * (sum(x.size for x in jax.tree.leaves(data)) + NUMBERS_IN_CHUNK)
        workings = _WORKING_ARRAYS * number * plan.size + bytes_of(kept, precision)
        return shared + own * 2 * bytes_of(plan.state, precision) + tile * workings

    if needed(chains) > room:
        fitting = (2**power for power in reversed(range(chains.bit_length())) if needed(2**power) <= room / 2)
        options = [*(f"`chains={count}`" for count in islice(fitting, 1)), "more or larger devices"]
        raise MemoryError(
            f"{chains:,} chains need about {in_words(needed(chains))} on each {device.device_kind}, of which JAX may "
            f"use {in_words(room)}. Use {', or '.join(options)}."
        )


def require_disk(folder: Path, size: int) -> None:
    free = shutil.disk_usage(folder).free
    if size > free:
        raise OSError(
            f"The draws still to come need {in_words(size)}, and the disk of `checkpoint` has {in_words(free)} free. "
            f"Free some space, or store less with `keep`, `thin` or `summary_only=True`."
        )
