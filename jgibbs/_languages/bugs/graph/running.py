"""Sums and products over ranges that share their beginnings, as in `prod(phi[t:j])`, are read off running ones."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jgibbs._core.by_value import Fixed
from jgibbs._languages.bugs.graph.nodes import Node, Read, applied, known

_LEAST_SAVING = 3


def by_running_totals(name: str, vector: Node) -> Node | None:
    if not isinstance(vector, Read) or vector.lengths is None:
        return None
    table, lengths = vector.table.reshape(-1, *vector.shape), np.broadcast_to(vector.lengths, vector.batch).ravel()
    by_length = np.argsort(-lengths, kind="stable")
    firsts, places = np.unique(table[by_length, 0], return_index=True)
    longest, groups = table[by_length[places]], np.searchsorted(firsts, table[:, 0])
    if _LEAST_SAVING * len(longest) > len(table):
        return None
    if not ((longest[groups] == table) | (np.arange(*vector.shape) >= lengths[:, None])).all():
        return None
    ones = (1,) * len(vector.batch)
    runs = replace(
        vector, batch=ones, shape=longest.T.shape, lengths=None, table=longest.T.reshape(ones + longest.T.shape)
    )
    ends = known(((lengths - 1) * len(longest) + groups).reshape(vector.batch), 0)
    return applied(Fixed(_picked_from_running, name), [runs, ends], ())


def _picked_from_running(name: str, runs: Any, ends: Any) -> Any:
    """A `cumprod` has a derivative that is slow to compile."""
    if name == "sum":
        totals = jnp.cumsum(runs, 0)
    else:
        totals = lax.scan(lambda total, factors: (total * factors,) * 2, jnp.ones(runs.shape[1]), 1.0 * runs)[1]
    return totals.ravel()[ends.astype(int)]
