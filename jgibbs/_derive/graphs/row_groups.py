"""Groups of rows in which some formulas have the same value, whatever the sites are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jgibbs._derive.graphs.formulas import Formula, Picked, varying_leaves


class Groups(NamedTuple):
    """Empty groups pad their number to one that other data of the same shapes are likely to share."""

    codes: np.ndarray  # each row's group
    members: np.ndarray  # a row of each group, or -1 if it is empty

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def is_occupied(self) -> np.ndarray:
        return self.members >= 0

    def sums(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, amounts, self.size)


def groups_of(formulas: Sequence[Formula], rows: int, fewest: int = 1) -> Groups | None:
    """None if there would be over half as many as rows. Padding makes at least `fewest`."""
    codes, count, leaves = np.zeros(rows, int), 1, varying_leaves(*formulas)
    for column in (column for leaf in leaves for column in leaf.table.T):
        # By their bits, since 0 and -0 are equal but have different reciprocals.
        values, own = np.unique(column.view(f"u{column.itemsize}"), return_inverse=True)
        pairs, codes = np.unique(codes * len(values) + own, return_inverse=True)
        if 2 * (count := len(pairs)) > rows:
            return None

    size = max(fewest, 1 << (count - 1).bit_length())
    for leaf in leaves:
        # Where the groups are most of the levels of a plate, they keep its numbering and its length.
        if isinstance(leaf, Picked) and leaf.shape[0] < 2 * count:
            levels = np.unravel_index(leaf.table[:, 0], leaf.shape)[0]
            if np.count_nonzero(np.bincount(levels)) == count:
                codes, size = levels, leaf.shape[0]
                break
    members = np.full(size, -1)
    members[codes] = np.arange(rows)
    return Groups(codes, members) if 2 * size <= rows else None
