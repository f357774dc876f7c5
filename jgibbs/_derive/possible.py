"""Values of the discrete sites that the data allow, by a local search in NumPy.

Each round, some elements of the impossible summands try other values. A summand that stays impossible gains weight,
until it is worth breaking an easier one for it (Morris, 1993). So a sighting brings a bird back to life year by year.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.host.calling import on_host
from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.structure import Structure
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.checks.examples import example
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program

_SCALES = (0.5, 1, 2, 4)  # of the responses' centre, at which the searches start their counts
_STEPS = (0, 1, -1, 2, -2)
_FEWEST_LEAPS, _MOST_LEAPS, _CHEAP = 5, 200, 10_000  # a round tries as many as make about so many summands
_PATIENCE, _ROUNDS_PER_LINK = 60, 4  # rounds with no gain; and more for each element of the longest chain


class _Outcome(NamedTuple):
    flat: np.ndarray
    blame: np.ndarray  # for each summand; it is all 0 if the values are possible


def possible_values(program: Program, centre: float, guides: State) -> State:
    """For each discrete site, a stack of a few. They are the least impossible that were found, if none is possible."""
    search = _Search(program, guides)
    found = [search.outcome(0, _SCALES[0] * centre)]
    for seed, scale in enumerate(_SCALES[1:], 1):
        found.append(found[0] if found[0].blame.any() else search.outcome(seed, scale * centre))
    ends = np.cumsum([site.size for site in search.sites])[:-1]
    parts = np.split(np.stack([(found[0] if x.blame.any() else x).flat for x in found]), ends, 1)
    return {site.name: part.reshape(-1, *site.shape) for site, part in zip(search.sites, parts, strict=True)}


def hardest_summand(program: Program) -> tuple[Term, tuple[int, ...]] | None:
    """The one that the search could least do with, observed if any is. None if all are possible together."""
    if not any(site.kind == "discrete" for site in program.sites):
        return None
    search, observed = _Search(program), {seen.site for seen in program.observations}
    blames = np.split(search.outcome(0, 1).blame, np.cumsum([np.prod(term.shape, dtype=int) for term in search.terms]))
    if not (suspects := [(term, x) for term, x in zip(search.terms, blames, strict=False) if x.any()]):
        return None
    term, blame = max(suspects, key=lambda suspect: (suspect[0].site in observed, suspect[1].max()))
    return term, tuple(map(int, np.unravel_index(blame.argmax(), term.shape)))


def impossible_observation(program: Program) -> str:
    """The same in words, or nothing."""
    if not (found := hardest_summand(program)):
        return ""
    (term, index), observed = found, {seen.site: seen.value for seen in program.observations}
    label = f"`{term.site}{list(index) or ''}`"
    if term.site in observed and (value := program.on_host(observed[term.site], example(program))).size:
        label += f" = {np.broadcast_to(value, term.shape + value.shape[len(term.shape) :])[index].tolist()}"
    names = " and ".join(
        f"`{site.name}`" for site in program.sites if site.kind == "discrete" and site.name in program.reads(term)
    )
    return f"{label} is impossible: no values of {names} were found that allow both it and the other observations."


class _Search:
    def __init__(self, program: Program, guides: State | None = None) -> None:
        self._guides = guides or {}
        self._program, self.sites = program, tuple(site for site in program.sites if site.kind == "discrete")
        names = {site.name for site in self.sites}
        self.terms = tuple(term for term in program.terms if names & program.reads(term))
        self._shortfalls = Fixed(_shortfalls, Target(program.code, self.sites, self.terms, ()))
        self._pattern: Any = None

    def _flat(self, values: Sequence[Any]) -> np.ndarray:
        pairs = zip(values, self.sites, strict=True)
        return np.concatenate([np.broadcast_to(x, site.shape).ravel() for x, site in pairs])

    def _ends(self, role: str, if_unknown: float) -> np.ndarray:
        outputs = [getattr(site, role) for site in self.sites]
        return self._flat([if_unknown if self._program.reads(x) else self._program.on_host(x) for x in outputs])

    def _analyse(self) -> None:
        """Which elements each summand has. It takes time, and mostly nothing is impossible."""
        from scipy import sparse

        blanket = Blanket(Structure(self._program), *(site.name for site in self.sites))
        parts = []
        for term in self.terms:
            shape = int(np.prod(term.shape)), blanket.size
            pattern = blanket.dependence(term).pattern if term in blanket.all_terms else sparse.csr_array(shape)
            parts.append(sparse.csr_array(np.ones(shape, bool)) if pattern is None else pattern)
        self._pattern = sparse.vstack(parts, "csr").astype(float)
        self._patience = _PATIENCE + _ROUNDS_PER_LINK * blanket.largest_component

    def outcome(self, seed: int, count: float) -> _Outcome:
        generator, state = np.random.default_rng(seed), example(self._program, seed)
        lower, upper = self._ends("lower", -np.inf), self._ends("upper", np.inf)
        flat = self._flat([state[site.name] for site in self.sites])
        flat = np.where(upper < np.inf, flat, np.maximum(lower, max(np.ceil(count), 1))).astype(int)

        def shortfalls(rows: np.ndarray) -> np.ndarray:
            return on_host(self._shortfalls, rows, state, self._program.data)

        (now,) = shortfalls(flat[None])
        if now.any():
            others = np.clip(self._other_starts(flat, upper, seed), lower, upper).astype(int)
            counts = np.count_nonzero(found := shortfalls(others), axis=1)
            if counts.min() < np.count_nonzero(now):
                flat, now = others[counts.argmin()], found[counts.argmin()]
        if now.any() and self._pattern is None:
            self._analyse()
        start, weights, best, waited = flat, np.ones(len(now)), _Outcome(flat, now), 0
        while now.any() and waited < self._patience:
            is_chosen = self._apart(now > 0, generator)
            tried = np.clip(flat + is_chosen * self._changes(now, upper - lower, generator), lower, upper).astype(int)
            costs = (shortfalls(tried) * weights) @ self._pattern
            distances = (1 + abs(tried - start)) * generator.random(costs.shape)  # or equal costs would let it stray
            flat = tried[np.lexsort((distances, costs), axis=0)[0], np.arange(len(flat))]
            (now,) = shortfalls(flat[None])
            weights[now > 0] += 1 + weights[now > 0] * 0.5 * (weights[now > 0] < 1e100)
            best, waited = (_Outcome(flat, now), 0) if now.sum() < best.blame.sum() else (best, waited + 1)
        return best._replace(blame=(weights - 1) * now.any())

    def _other_starts(self, flat: np.ndarray, upper: np.ndarray, seed: int) -> np.ndarray:
        """The user's own; then, as people guess them, everything present and totals above all that was counted."""
        program = self._program
        responses = [program.on_host(seen.value) for seen in program.observations if not program.reads(seen.value)]
        most = max((np.nanmax(x, initial=0) for x in responses if np.all((x % 1 == 0) | np.isnan(x))), default=0)
        present = np.where(upper == 1, 1, flat)
        starts = [present, np.where(upper < np.inf, present, np.maximum(flat, most + seed))]
        given = self._flat([x[seed % len(x)] for x in (self._guides.get(site.name, [np.nan]) for site in self.sites)])
        return np.stack([np.where(np.isnan(given), x, given) for x in starts] * bool(self._guides) + starts)

    def _apart(self, is_impossible: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Elements of those summands, no two of which share any summand."""
        pattern = self._pattern
        rank = (is_impossible @ pattern > 0) * (1 + generator.permutation(pattern.shape[1]))
        highest = pattern.multiply(rank).max(1).toarray().ravel()
        return (rank > 0) & (pattern.multiply(highest[:, None]).max(0).toarray().ravel() == rank)

    def _changes(self, now: np.ndarray, ranges: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Small steps, those that would make up the largest shortfall, and leaps."""
        leaps = int(np.clip(_CHEAP // len(now), _FEWEST_LEAPS, _MOST_LEAPS))
        needed, shape = (
            self._pattern.multiply(np.floor(now - 1).clip(0)[:, None]).max(0).toarray().ravel(),
            (leaps, len(ranges)),
        )
        far = generator.choice([-1, 1], shape) * np.ceil(np.minimum(ranges, 1000) ** generator.random(shape))
        return np.vstack([np.multiply.outer(_STEPS, np.ones(len(ranges))), needed, -needed, far])


def _shortfalls(target: Target, rows: Array, state: State, data: Any) -> Array:
    """For each row of values and each summand: 0 if it is possible, and otherwise 1 more than it misses by."""

    def of_term(term: Term) -> Array:
        amount = 1 + jnp.maximum(jnp.nan_to_num(1.0 * term.family.shortfall(), posinf=0), 0)
        return jnp.where(jnp.isfinite(term.summands()), 0, amount).ravel()

    def of_row(flat: Array) -> Array:
        return jnp.concatenate([jnp.zeros(0), *map(of_term, target.read(state | target.split(flat), data))])

    return jax.vmap(of_row)(rows)
