"""Judging a run as a whole, and saying in words what is wrong with it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from jgibbs.diagnostics._draws import in_parallel
from jgibbs.diagnostics._verdict import Verdict, batches, judge


def complaints(groups: Mapping[str, Any], max_rhat: float, superchains: int | None) -> list[str]:
    """One phrase for each variable that has not converged, the log density included."""
    parts = [batch for group in groups.values() for batch in batches(group)]
    judged = in_parallel(lambda batch: judge(batch.draws(), batch.scale, max_rhat, superchains), parts)
    failed: dict[str, list[tuple[str, Verdict]]] = defaultdict(list)
    for batch, verdicts in zip(parts, judged, strict=True):
        for label, verdict in zip(batch.labels, verdicts, strict=True):
            if not verdict.passed:
                failed[batch.name].append((label, verdict))
    if judged[0][0].status == "too few draws":
        return ["there are too few draws to tell"]
    return [_describe(elements) for elements in failed.values()]


def _describe(elements: Sequence[tuple[str, Verdict]]) -> str:
    label, worst = max(elements, key=lambda pair: (pair[1].status != "not converged", pair[1].deciding_rhat))
    if len(elements) > 1:
        label += f" and {len(elements) - 1} more of its elements"
    if worst.status == "not converged":
        return f"{label} (R-hat {worst.deciding_rhat:.3f})"
    strays = sorted({chain for _, verdict in elements for chain in verdict.strays})
    listed = ", ".join(map(str, strays[:10])) + (f" and {len(strays) - 10} more" if len(strays) > 10 else "")
    return f"{label} ({worst.status}{': ' + listed if strays else ''})"
