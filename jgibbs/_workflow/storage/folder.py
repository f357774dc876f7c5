"""The checkpoint format: JSON, NumPy archives with no pickle, and raw arrays. docs/large-runs.md describes it."""

import dataclasses
import errno
import json
import math
import os
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from jgibbs._problems import warn
from jgibbs._workflow.results import Description
from jgibbs._workflow.settings import Round
from jgibbs._workflow.storage.stores import draws_file, mapped

# Raise this when a file or a field changes its meaning, and keep reading the older ones.
CHECKPOINT_VERSION = 2
MANIFEST, FIXED = "manifest.json", "fixed.npz"

_CANNOT_SYNC = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}
# Windows cannot open a folder, and SMB and FUSE mounts refuse to sync one in several ways.
_CANNOT_SYNC_FOLDER = _CANNOT_SYNC | {errno.EACCES, errno.EPERM, errno.EBADF, errno.EISDIR, errno.EROFS}
_SECONDS_TO_WAIT = 10.0
_Result = TypeVar("_Result")


class Damaged(OSError):
    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(
            f"The checkpoint's file {path} {fault}, and nothing has been changed. Restore it from a copy, or sample "
            f"into a new folder. jgibbs.load_checkpoint opens the draws that are whole."
        )


def sync(path: Path) -> None:
    """As far as the file system can. Where it cannot, only a power cut could undo a save."""
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (_CANNOT_SYNC_FOLDER if is_folder else _CANNOT_SYNC):
            raise


def _patiently(action: Callable[[], _Result]) -> _Result:
    """Windows refuses to replace a file that a reader or a virus scanner has open, or to open one in mid-rename."""
    deadline = time.monotonic() + _SECONDS_TO_WAIT
    while time.monotonic() < deadline:
        try:
            return action()
        except PermissionError:
            time.sleep(0.02)
    return action()


def _replace(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """The file is either as it was or complete, whenever the process dies."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            write(file)
        sync(partial)
        _patiently(lambda: partial.replace(path))
    finally:
        partial.unlink(missing_ok=True)
    sync(path.parent)


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    _replace(folder / MANIFEST, lambda file: file.write(json.dumps(manifest, indent=1).encode()))


def read_manifest(folder: Path) -> dict[str, Any]:
    read = (folder / MANIFEST).read_bytes
    try:
        manifest = json.loads(_patiently(read) if os.name == "nt" else read())
    except ValueError:
        raise OSError(f"{folder / MANIFEST} is cut off or is not JSON. Restore it from a copy.") from None
    if not isinstance(manifest, dict) or "jgibbs_checkpoint_version" not in manifest:
        raise ValueError(f"{folder} is not a checkpoint of jgibbs. Give `checkpoint` a new or empty folder.")
    if manifest["jgibbs_checkpoint_version"] > CHECKPOINT_VERSION:
        raise ValueError(f"The checkpoint in {folder} is from a later release. Upgrade jgibbs to open it.")
    return manifest


def plain(x: Any) -> np.ndarray:
    """Labels that are Python objects become text, which needs no pickle."""
    x = np.asarray(x)
    return x.astype(str) if x.dtype.kind in "OT" else x


def agree(saved: Mapping[str, Any], given: Mapping[str, Any], tolerance: float) -> bool:
    def same(old: np.ndarray, new: np.ndarray) -> bool:
        if old.shape != new.shape or not old.dtype.kind == new.dtype.kind == "f":
            return np.array_equal(old, new)
        size = np.max(abs(old), initial=0, where=np.isfinite(old))
        return np.allclose(new, old, tolerance, tolerance * 1e-3 * size, equal_nan=True)

    return saved.keys() == given.keys() and all(same(saved[name], plain(x)) for name, x in given.items())


def write_arrays(path: Path, groups: Mapping[str, Mapping[str, Any]]) -> None:
    arrays: Any = {f"{group}:{name}": plain(x) for group, own in groups.items() for name, x in own.items()}
    _replace(path, lambda file: np.savez(file, **arrays))


def read_arrays(path: Path) -> dict[str, dict[str, np.ndarray]]:
    groups: dict[str, dict[str, np.ndarray]] = {}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            for entry in archive.files:
                group, name = entry.split(":", 1)
                groups.setdefault(group, {})[name] = archive[entry]
    except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile) as error:
        raise Damaged(path, "is missing, cut off or corrupt") from error
    return groups


def split_description(description: Description) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its fields for the manifest, and its groups of arrays."""
    fields = {field.name: getattr(description, field.name) for field in dataclasses.fields(description)}
    arrays = {name: fields.pop(name) for name in ("coords", "observed", "modes")}
    return fields, arrays


def read_description(manifest: dict[str, Any], fixed: dict[str, Any]) -> Description:
    fields = manifest["description"]
    shapes = {name: tuple(shape) for name, shape in fields["shapes"].items()}
    return Description(**fields | {"shapes": shapes}, **{n: fixed.get(n, {}) for n in ("coords", "observed", "modes")})


def whole_draws(folder: Path, manifest: dict[str, Any]) -> tuple[int, Path | None]:
    """How many of the saved draws all files still hold, and the shortest file if that is not all of them."""
    series, (first, stop) = Round(*manifest["round"]), manifest["own_chains"]
    count, shortest = series.drawn_by(manifest["sweeps"]), None
    for index, (name, shape) in enumerate(manifest["description"]["shapes"].items()):
        path = draws_file(folder, series.origin, index)
        size = np.dtype(manifest["dtypes"][name]).itemsize * math.prod(shape) * (stop - first)
        if (
            name not in manifest.get("ended", {})
            and size
            and (held := path.stat().st_size // size if path.exists() else 0) < count
        ):
            count, shortest = held, path
    return count, shortest


def _draws_of(folder: Path, manifest: dict[str, Any], name: str, count: int) -> np.ndarray:
    """The first `count`, with the axes (draw, scalar, chain). A series that has ended goes on as NaN."""
    series, shapes = Round(*manifest["round"]), manifest["description"]["shapes"]
    path, chains = draws_file(folder, series.origin, list(shapes).index(name)), len(range(*manifest["own_chains"]))
    held = min(count, series.drawn_by(manifest.get("ended", {}).get(name, manifest["sweeps"])))
    draws = mapped(path, manifest["dtypes"][name], (held, math.prod(shapes[name]), chains))
    return draws if held == count else np.concatenate([draws, np.full((count - held, *draws.shape[1:]), np.nan)])


def last_draws(folder: Path, manifest: dict[str, Any]) -> dict[str, np.ndarray]:
    """Those of the saved state, with the chains on the first axis, if its sweep made a draw."""
    series = Round(*manifest["round"])
    count = series.drawn_by(manifest["sweeps"])
    if manifest["run"]["summary_only"] or not count or series.origin + count * series.thin != manifest["sweeps"]:
        return {}
    names = [name for name in manifest["description"]["shapes"] if name not in manifest.get("ended", {})]
    return {name: np.array(_draws_of(folder, manifest, name, count)[-1].T) for name in names}


def load_checkpoint(folder: str | os.PathLike[str]) -> Any:
    """The draws in a folder that `sample(..., checkpoint=folder)` wrote, whether or not the run has ended.

    It needs no model, and changes nothing. The draws stay on disk until they are used, unless several processes made
    them. Nothing is judged here: `jgibbs.summary` tells whether they have converged.
    """
    folder = Path(folder).expanduser()
    folders = [folder] if (folder / MANIFEST).exists() else [p.parent for p in folder.glob(f"process-*/{MANIFEST}")]
    parts = sorted(((read_manifest(own), own) for own in folders), key=lambda part: part[0]["own_chains"])
    if not parts:
        raise FileNotFoundError(f"`folder` holds no checkpoint: there is no {folder / MANIFEST}.")
    manifest, series = parts[0][0], min(Round(*own["round"]) for own, _ in parts)
    if folders != [folder] and [own["run"] for own, _ in parts] != [manifest["run"]] * manifest["run"]["processes"]:
        raise ValueError(f"{folder} lacks some process's folder, or mixes runs. Load each `process-<n>` by itself.")
    if manifest["run"]["summary_only"]:
        raise ValueError(f"{folder} holds no draws, because of `summary_only`. The same call again gives the summary.")
    counts = [whole_draws(path, own) for own, path in parts]
    for path in (path for _, path in counts if path):
        warn(f"The checkpoint's file {path} is cut off. Only the draws before the cut are returned.")
    stop = min(count for count, _ in counts)
    if not stop or any(Round(*own["round"]).origin != series.origin for own, _ in parts):
        raise ValueError(f"{folder} holds no draws yet, only warm-up. The same call of `sample` resumes it.")
    series = series._replace(first=series.first * (series.first < stop), stop=stop)
    description, draws = read_description(manifest, read_arrays(parts[0][1] / FIXED)), {}
    chains = [range(*own["own_chains"]) for own, _ in parts]
    for name in description.shapes:
        arrays = [_draws_of(path, own, name, stop) for own, path in parts]
        draws[name] = (np.concatenate(arrays, -1) if len(arrays) > 1 else arrays[0])[series.first :]
    return description.to_arviz(draws, [chain for held in chains for chain in held], None, series.attrs)
