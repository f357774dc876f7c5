"""Reporting the Hamiltonian steps that diverged after the warm-up."""

from jgibbs._core.bookkeeping import Entry
from jgibbs._core.kernel import State

# A divergent path is rejected, and shorter steps go where it could not. That makes up for a few, but not for many.
_MOST_DIVERGENT = 0.02


def counters_in(states: State) -> State:
    return {name: x for name, x in states.items() if Entry.DIVERGENCES.subject_of(name)}


def doubts(states: State, sweeps: int) -> list[str]:
    return [
        f"{counts.sum():,.0f} Hamiltonian steps of {Entry.DIVERGENCES.subject_of(name)} diverged, which is "
        f"{counts.mean() / sweeps:.1%} of them, so the chains may have missed a narrow part of the posterior. Use "
        f"tighter priors on the scales, and declare any bound as a support."
        for name, counts in counters_in(states).items()
        if counts.mean() > _MOST_DIVERGENT * sweeps
    ]
