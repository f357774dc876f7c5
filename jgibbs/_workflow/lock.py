"""One run at a time in a checkpoint's folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from jgibbs._workflow import folder as files


def own_folder(checkpoint: Any) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be the path of a folder; got {checkpoint!r:.80}.")
    top = Path(checkpoint).expanduser().absolute()
    return top / f"process-{jax.process_index()}" if jax.process_count() > 1 else top


@contextmanager
def locked(checkpoint: Any) -> Iterator[Path]:
    """This process's folder. The system drops the lock when the process dies."""
    from filelock import FileLock, Timeout

    folder, is_shared = own_folder(checkpoint), jax.process_count() > 1
    top = folder.parent if is_shared else folder
    if top.exists() and not top.is_dir():
        raise NotADirectoryError(f"`checkpoint` must be a folder, and {top} is a file.")
    names = {path.name for path in top.glob("*")}
    if files.MANIFEST in names if is_shared else "process-0" in names:
        raise ValueError(f"The checkpoint in {top} was made by another number of processes. Launch as many as then.")
    ours = ("process-", "run.lock", files.FIXED, files.MANIFEST, ".")
    if files.MANIFEST not in names and not all(name.startswith(ours) for name in names):
        raise ValueError(f"`checkpoint` must be a new or empty folder, or a checkpoint; {top} holds other files.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / "run.lock").acquire(blocking=False)
    except Timeout:
        raise BlockingIOError(
            f"Another run is writing to {top}. Wait for it, or choose another `checkpoint`."
        ) from None
    with lock:
        yield folder
