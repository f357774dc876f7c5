"""When a run that doubles in length should end, and what it then says of its doubts."""

from collections.abc import Mapping, Sequence

import numpy as np

from jgibbs._workflow.settings import Settings

NOT_CONVERGED, DO_NOT_RELY = "The chains have not converged", "Do not rely on these draws. "
# Chains that mix, however slowly, come four times as close in two rounds.
_LEAST_PROGRESS = 0.7
_LEAST_PATIENCE = 1 / 16  # of `max_sweeps`
# Light tails can fail by a little where their ranks pass, and then pass too in a longer run.
_ROUNDS_FOR_TAILS = 3


def has_stalled(distances: np.ndarray, sweeps: int, settings: Settings) -> bool:
    """Whether the rounds' distances from passing have stopped falling, and even steady mixing would now be too late."""
    if len(distances) < 3 or sweeps < _LEAST_PATIENCE * settings.max_sweeps:
        return False
    at_best = distances[-1] * sweeps / settings.max_sweeps
    return distances[-1] >= _LEAST_PROGRESS * distances[-3] and at_best > settings.max_rhat**2 - 1


def tails_may_settle(rhats: Mapping[tuple[str, int], float], rounds_done: int, settings: Settings) -> bool:
    """Whether the R-hats of scalars that passed on their ranks alone could pass in the rounds allowed for that."""
    reach = (settings.max_rhat**2 - 1) * 2 ** (_ROUNDS_FOR_TAILS - rounds_done)
    return bool(rhats) and max(rhats.values()) ** 2 - 1 < reach


def failure(complaints: str, symptom: str, sweeps: int, is_stalled: bool, settings: Settings) -> str:
    argument = "draws" if settings.draws else "max_sweeps"
    if is_stalled:
        advice = symptom or f"They mix far too slowly. Check that the posterior is proper, or raise `{argument}` a lot."
        advice = f"R-hat had stopped falling, so the run ended early. {advice}"
    elif symptom:
        advice = f"{symptom} Raise `{argument}` if they are only slow."
    else:
        advice = f"Raise `{argument}`; if that does not help, the posterior may have several modes or be improper."
    return f"{NOT_CONVERGED} after {sweeps} sweeps: {complaints}. {DO_NOT_RELY}{advice}"


def too_few(size: float, label: str, sweeps: int, settings: Settings) -> str:
    return (
        f"The chains have converged, but after {sweeps} sweeps {label} has only {size:,.0f} effective draws in its "
        f"bulk or a tail, and `ess` is {settings.ess:,}. Raise `chains` or `max_sweeps`."
    )


def heavy_tails(rhats: Mapping[tuple[str, int], float], labels: Mapping[str, Sequence[str]]) -> str:
    name, position = worst = max(rhats, key=rhats.__getitem__)
    others = f" and {len(rhats) - 1} more" if len(rhats) > 1 else ""
    return (
        f"Do not rely on the mean and sd of {labels[name][position]} (R-hat {rhats[worst]:.3f}){others}: a few far "
        f"excursions decide them, into a heavy tail or a minor mode. The quantiles have converged: report those."
    )
