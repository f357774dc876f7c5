"""Several processes under `jax.distributed`. Each holds its own chains, and they meet only to judge them."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jgibbs._workflow.limits import memory_limits

_MOST_LIMITS = 32


def _shares(count: int) -> list[range]:
    ends = [count * process // jax.process_count() for process in range(jax.process_count() + 1)]
    return [range(first, stop) for first, stop in pairwise(ends)]


def own_share(argument: str, count: int) -> range:
    if count < jax.process_count():
        raise ValueError(f"`{argument}` must number at least {jax.process_count()}, one for each process; got {count}.")
    return _shares(count)[jax.process_index()]


def gather(x: np.ndarray) -> Any:
    """Every process's array, along a new first axis."""
    if jax.process_count() == 1:
        return x[None]
    from jax.experimental.multihost_utils import process_allgather

    try:
        with jax.enable_x64(True):
            return np.asarray(process_allgather(x))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            f"Process {jax.process_index()} has lost touch with another, which has probably been killed. Launch them "
            f"all again: with `checkpoint`, the run resumes from what each has saved."
        ) from error


def join(x: np.ndarray, chains: int) -> np.ndarray:
    """All processes' chains, along the last axis."""
    if jax.process_count() == 1:
        return x
    padding = [(0, 0)] * (x.ndim - 1) + [(0, math.ceil(chains / jax.process_count()) - x.shape[-1])]
    parts = zip(gather(np.pad(x, padding)), _shares(chains), strict=True)
    return np.concatenate([part[..., : len(share)] for part, share in parts], -1)


@cache
def memory_share() -> float:
    """The bytes that this process may use: each limit is split among the run's processes that live under it."""
    limits = sorted(memory_limits().items(), key=lambda limit: limit[1])[:_MOST_LIMITS]
    tags = np.zeros(_MOST_LIMITS, np.int64)
    for place, (name, _) in enumerate(limits):
        tags[place] = int.from_bytes(hashlib.sha256(name.encode()).digest()[:7])
    everyones = gather(tags)
    shares = [size / int(np.sum(everyones == tag)) for (_, size), tag in zip(limits, tags, strict=False)]
    return min(shares, default=math.inf)


@contextmanager
def together() -> Iterator[None]:
    """If the block fails in one process it fails in all, so that none is left waiting."""
    memory_share()  # its first call needs every process, and inside the block some might never get to it
    try:
        yield
    except Exception:
        gather(np.ones(1, bool))
        raise
    if (failed := gather(np.zeros(1, bool))).any():
        raise RuntimeError(f"Process {np.flatnonzero(failed)[0]} has failed. Its own output says why.")
