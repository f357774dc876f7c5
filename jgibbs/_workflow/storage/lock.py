"""One run at a time in a checkpoint's folder."""

import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from jgibbs._workflow.storage import folder as files

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


def own_folder(checkpoint: Any) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be the path of a folder; got {checkpoint!r:.80}.")
    top = Path(checkpoint).expanduser().absolute()
    return top / f"process-{jax.process_index()}" if jax.process_count() > 1 else top


def _has_locks(folder: Path) -> bool:
    """Some cluster mounts switch them off."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".") as trial:
        try:
            fcntl.flock(trial.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True


@contextmanager
def locked(checkpoint: Any) -> Iterator[Path]:
    """This process's folder. The system drops its own lock when the process dies, but not a file that stands in."""
    from filelock import FileLock, SoftFileLock, Timeout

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
    path, has_locks = folder / "run.lock", _has_locks(folder)
    try:
        lock = (FileLock(path) if has_locks else SoftFileLock(path)).acquire(blocking=False)
    except Timeout:
        if has_locks:
            raise BlockingIOError(
                f"Another run is writing to {top}. Wait for it, or choose another `checkpoint`."
            ) from None
        also = f" (and those in the other folders {top / 'process-*'})" if is_shared else ""
        raise BlockingIOError(
            f"Another run is writing to {top}, or was killed while it did: this file system has no locks that could "
            f"tell. If that run has ended, remove the file {path}{also}, and the same call resumes it."
        ) from None
    with lock:
        yield folder
