"""Laying elements out in chains, so that each is tied only to the few before and after it."""

from typing import Any, NamedTuple

import numpy as np


class Bands(NamedTuple):
    """Each column of `slots` holds one or more whole chains, and no two columns are tied."""

    slots: np.ndarray  # flat positions, with the axes (step, column). One beyond the last is padding
    width: int  # the most steps between two elements that are tied
    longest: int  # of the chains

    def steps_of_elements(self) -> np.ndarray:
        steps = np.zeros(self.slots.size + 1, int)
        steps[self.slots] = np.arange(len(self.slots))[:, None]
        return steps


def bands_of(ties: Any) -> Bands:
    """From a sparse matrix of ties. The elements keep their order, unless Cuthill and McKee's is narrower."""
    from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

    size, chains = ties.shape[0], connected_components(ties, directed=False)[1]
    order = np.argsort(chains, kind="stable")
    if (width := _width(ties, order)) > 1:
        other = reverse_cuthill_mckee(ties, symmetric_mode=True)
        other = other[np.argsort(chains[other], kind="stable")]
        if (its_width := _width(ties, other)) < width:
            order, width = other, its_width
    lengths = np.bincount(chains)
    filled = _packed(lengths)
    slots = np.full((len(filled), lengths.max()), size)
    slots[np.arange(lengths.max()) < filled[:, None]] = order
    return Bands(slots.T, width, int(lengths.max()))


def _width(ties: Any, order: np.ndarray) -> int:
    places, (rows, columns) = np.argsort(order), ties.nonzero()
    return int(np.max(places[rows] - places[columns]))


def _packed(lengths: np.ndarray) -> np.ndarray:
    """The elements in each column. Short chains share one, so that under half of all slots are padding."""
    longest = lengths.max()
    if 2 * lengths.min() > longest:
        return lengths
    filled = [0]
    for length in lengths.tolist():
        if filled[-1] + length > longest:
            filled.append(0)
        filled[-1] += length
    return np.array(filled)
