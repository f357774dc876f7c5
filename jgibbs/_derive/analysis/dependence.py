"""How an array depends on some latent sites, and how each kind of operation changes that.

Everything errs towards more dependence and less form.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

Shape: TypeAlias = tuple[int, ...]
_MOST_ENTRIES = 20_000_000


@dataclass(frozen=True, eq=False)
class Dependence:
    shape: Shape
    # A sparse matrix: which of the sites' elements each of the array's may depend on. None means all on all.
    pattern: Any
    linear: bool = False  # each element is a constant plus a linear function
    # Each element is a constant times a site's element to one of these powers; 0 is for constants. None: not so.
    powers: frozenset[float] | None = None
    copy: bool = False  # each element is one of a site's elements, or a constant
    # Arrays with the same token here each depend, place by place, on the same one element, chosen at run time.
    choice: object = None

    @property
    def one_to_one(self) -> bool:
        """Whether no element depends on more than one of the sites' elements at a time."""
        return self.choice is not None or (
            self.pattern is not None and np.diff(self.pattern.indptr).max(initial=0) <= 1
        )

    def formless(self) -> "Dependence":
        return Dependence(self.shape, self.pattern, choice=self.choice)


def or_none(x: Dependence | None) -> Dependence | None:
    """None if no element depends on any."""
    return x if x and (x.pattern is None or x.pattern.nnz) else None


def of_site(shape: Shape, first: int, total: int) -> Dependence:
    from scipy import sparse

    pattern = sparse.eye_array(math.prod(shape), total, k=first, dtype=bool, format="csr")
    return Dependence(shape, pattern, True, frozenset([1.0]), True)


def take(x: Dependence, rows: np.ndarray) -> Dependence:
    """An array of the shape of `rows`, whose elements are those of `x` at these flat positions, or constant at -1."""
    from scipy import sparse

    pattern, flat = None, rows.ravel()
    if x.pattern is not None and np.append(np.diff(x.pattern.indptr), 0)[flat].sum() <= _MOST_ENTRIES:
        pattern = sparse.vstack([x.pattern, sparse.csr_array((1, x.pattern.shape[1]), dtype=bool)], "csr")[flat]
    powers = x.powers | {0.0} if x.powers is not None and (flat < 0).any() else x.powers
    unmoved = np.array_equal(flat, np.arange(math.prod(x.shape)))
    return Dependence(rows.shape, pattern, x.linear, powers, x.copy, x.choice if unmoved or not x.choice else object())


def positions(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def broadcast(x: Dependence, shape: Shape) -> Dependence:
    return x if x.shape == shape else take(x, np.broadcast_to(positions(x.shape), shape))


def merge(x: Dependence, shape: Shape, targets: np.ndarray, sources: np.ndarray) -> Dependence:
    """An array whose element `targets[i]` is a sum over, among others, a multiple of `x`'s element `sources[i]`."""
    from scipy import sparse

    picked = take(x, sources.ravel()).pattern
    if picked is None:
        return Dependence(shape, None, x.linear)
    count = picked.shape[0]
    adder = sparse.csr_array((np.ones(count, bool), (targets.ravel(), np.arange(count))), (math.prod(shape), count))
    return Dependence(shape, (adder @ picked).tocsr(), x.linear)


def reduce(x: Dependence, axes: Any) -> Dependence:
    """A sum over these axes, which stay with a length of 1."""
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(x.shape))
    return merge(x, shape, np.broadcast_to(positions(shape), x.shape), positions(x.shape))


def running_sum(x: Dependence, axis: int, is_reversed: bool) -> Dependence:
    length, along = x.shape[axis], np.moveaxis(positions(x.shape), axis, 0)
    if along.size * length > _MOST_ENTRIES:
        return Dependence(x.shape, None, x.linear)
    later, earlier = np.triu_indices(length) if is_reversed else np.tril_indices(length)
    return merge(x, x.shape, along[later], along[earlier])


def combine(parts: list[Dependence], shape: Shape) -> Dependence:
    """Any function, element by element, of these arrays."""
    parts = [broadcast(part, shape) for part in parts]
    patterns = [part.pattern for part in parts]
    pattern = None if any(p is None for p in patterns) else sum(patterns[1:], patterns[0])
    return Dependence(shape, pattern, choice=parts[0].choice if len({part.choice for part in parts}) == 1 else None)


def either(parts: list[Dependence], shape: Shape, or_constant: bool) -> Dependence:
    """Each element is that of one of these arrays, or perhaps a constant. The choice does not depend on the sites."""
    powers: Any = None
    if all(part.powers is not None for part in parts):
        powers = frozenset([0.0] * or_constant).union(*(part.powers or () for part in parts))
    whole = replace(
        combine(parts, shape), linear=all(p.linear for p in parts), powers=powers, copy=all(p.copy for p in parts)
    )
    if all(part.one_to_one for part in parts) and (len(parts) > 1 and not replace(whole, choice=None).one_to_one):
        return replace(whole, choice=object())
    return whole if len(parts) == 1 else replace(whole, choice=None)


def power(x: Dependence, exponent: float) -> Dependence:
    if exponent == 1:
        return x
    return replace(x.formless(), powers=x.powers and frozenset(p * exponent + 0.0 for p in x.powers))


def product(parts: list[Dependence], shape: Shape, indicator: bool) -> Dependence:
    """Of these and a constant. `indicator` says that the constant is known to be 0 or 1."""
    if len(parts) == 1:
        return replace(broadcast(parts[0], shape), copy=parts[0].copy and indicator)
    whole, (first, second) = combine(parts, shape), (part.powers for part in parts)
    if first is None or second is None or not whole.one_to_one:
        return whole
    return replace(whole, powers=frozenset(p + q for p in first for q in second))
