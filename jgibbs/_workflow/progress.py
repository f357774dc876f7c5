"""The progress bar."""

import sys
import warnings
from typing import Any


def progress_bar(progress: bool | None, total: int, stage: str, unit: str = " sweeps") -> Any:
    """With `progress=None` it shows only in a terminal or a notebook."""
    with warnings.catch_warnings():
        # In a notebook without widgets tqdm warns, and then falls back on text, which serves as well.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=stage, unit=unit, disable=not progress)
