"""A file of peers' results, which need not be measured again while only jgibbs changes."""

import pickle
from collections.abc import Callable
from pathlib import Path

from experiments.benchmarks.peers.race import Result


def load(path: Path | None) -> dict[str, Result]:
    return pickle.loads(path.read_bytes()) if path and path.exists() else {}


def saved_or_measured(path: Path | None, label: str, measure: Callable[[], Result]) -> Result:
    results = load(path)
    if label not in results:
        results[label] = measure()
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(results))
    return results[label]
