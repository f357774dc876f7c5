"""Other samplers' files, as xarray data sets with the dimensions (chain, draw, ...). Their content tells which."""

import glob
import io
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jgibbs._cli.terminal import say
from jgibbs._tables.text import as_utf8, read_bytes

_CODA_INDEX = re.compile(rb"\s*(\S.*?)\s+(\d+)\s+(\d+)\s*")
_CODA_CHAIN = re.compile(rb"\s*\d+\s+\S+\s*")
_CODA_TABLE = re.compile(r".*table\d+\.txt")  # JAGS's running means


def read_posteriors(names: Sequence[str]) -> list[xr.Dataset]:
    """More than one only if the variables were recorded for different numbers of draws."""
    names = [found for name in names for found in _expanded(name)]
    paths = [Path(name) for name in names]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("A file is named twice. Its chain would then agree with itself.")
    kinds = [_kind(path) for path in paths]
    if set(kinds) <= {"CODA index", "CODA chain", "CODA table"}:
        return _coda(*_indexes_and_chains(dict(zip(paths, kinds, strict=True))))
    if len(set(kinds)) > 1:
        raise ValueError(f"The files must be of one kind; got {dict(zip(names, kinds, strict=True))}.")
    parts = [_netcdf(path) if kinds[0] == "NetCDF" else _cmdstan(path) for path in paths]
    for path, part in zip(paths, parts, strict=True):
        if part.sizes["draw"] != parts[0].sizes["draw"] or set(part.data_vars) != set(parts[0].data_vars):
            raise ValueError(
                f"{path} has {part.sizes['draw']} draws of {len(part.data_vars)} variables, and {paths[0]} has "
                f"{parts[0].sizes['draw']} of {len(parts[0].data_vars)}. They must be whole chains of one model."
            )
    return [xr.concat(parts, "chain", join="exact") if len(parts) > 1 else parts[0]]


def _expanded(name: str) -> list[str]:
    """Windows's shells leave a pattern such as CODA*.txt to the program."""
    return [name] if Path(name).exists() else sorted(glob.glob(name)) or [name]


def _text(path: Path) -> bytes:
    return as_utf8(read_bytes(str(path)), None, [], say)


def _kind(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(2**16)
    if start.startswith((b"\x89HDF", b"CDF")):
        return "NetCDF"
    lines = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").strip().splitlines() or [b""]
    if lines == [b""]:
        raise ValueError(f"{path} is empty. Leave it out, or wait until its sampler has written it.")
    if any(b"lp__" in line for line in lines if not line.startswith(b"#")):
        return "CmdStan CSV"
    if _CODA_CHAIN.fullmatch(lines[0]) or _CODA_INDEX.fullmatch(lines[0]):
        return "CODA chain" if _CODA_CHAIN.fullmatch(lines[0]) else "CODA index"
    if _CODA_TABLE.fullmatch(path.name) and len(lines[0].split()) == 2:
        return "CODA table"
    raise ValueError(
        f"{path} is not ArviZ NetCDF, CmdStan CSV or a CODA file. To fit a model to data, use `jgibbs fit`."
    )


def _netcdf(path: Path) -> xr.Dataset:
    try:
        with xr.open_dataset(path, group="posterior", engine="h5netcdf") as opened:
            posterior = opened.load()
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{path} has no group `posterior` that can be read: {error}") from None
    drawn = [
        name for name, x in posterior.data_vars.items() if {"chain", "draw"} <= set(x.dims) and x.dtype.kind in "fiub"
    ]
    if not drawn:
        raise ValueError(f"The posterior in {path} has no variable with the dimensions chain and draw.")
    return posterior[drawn]


def _numbers(path: Path, text: bytes, **options: Any) -> pd.DataFrame:
    try:
        table = pd.read_csv(io.BytesIO(text), dtype=float, **options)
    except ValueError as error:
        raise ValueError(f"{path} holds something other than its sampler's numbers: {error}") from None
    if not isinstance(table.index, pd.RangeIndex):
        raise ValueError(f"{path} has rows with too many values.")
    return table


def _cmdstan(path: Path) -> xr.Dataset:
    text = _text(path)
    settings = dict(re.findall(r"^#\s*(\w+)\s*=\s*(\S+)", text[: 2**16].decode(errors="ignore"), re.MULTILINE)[::-1])
    if settings.get("method", "sample") != "sample":
        raise ValueError(f"{path} is from Stan's method {settings['method']!r}, which makes no Markov chain.")
    table = _numbers(path, text, comment="#")
    last_line = text.rstrip().rsplit(b"\n", 1)[-1]
    if not last_line.startswith(b"#") and last_line.count(b",") < table.shape[1] - 1:
        raise ValueError(f"{path} is cut off in its last row. Is Stan still writing it?")
    if settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param":
        warmup = int(settings.get("num_warmup") or settings.get("warmup", 0))  # the second is RStan's name
        table = table.iloc[math.ceil(warmup / int(settings.get("thin", 1))) :]
    # Stan writes theta[1,2] as theta.1.2, and the sampler's own columns with two underscores.
    labels = {name: re.sub(r"\.(\d+(\.\d+)*)$", lambda m: f"[{m[1].replace('.', ',')}]", name) for name in table}
    kept = [name for name in table if name == "lp__" or not name.endswith("__")]
    return xr.Dataset({labels[name]: (("chain", "draw"), table[name].to_numpy()[None]) for name in kept})


def _sibling(path: Path, part: str, other: str) -> Path | None:
    """The file beside it with `other` for the last match of `part`, which a stem may hold too."""
    found = re.fullmatch(f"(.*){part}(.*)", path.name)
    sibling = path.with_name(found[1] + other + found[2]) if found else None
    return sibling if sibling and sibling.exists() else None


def _is_pooled(path: Path) -> bool:
    """JAGS writes what it pools over all chains to <stem>chain0.txt, with an index of its own in <stem>index0.txt."""
    return bool(_sibling(path, r"(?:chain|index)0(?=\.\w+$|$)", "index0"))


def _indexes_and_chains(kinds: dict[Path, str]) -> tuple[list[Path], list[Path]]:
    indexes = [path for path, kind in kinds.items() if kind == "CODA index"]
    chains = [path for path, kind in kinds.items() if kind == "CODA chain"]
    # Another program may count from 0, and have no other index than that.
    if len(indexes) != 1 or _sibling(indexes[0], "index0?", "index") or len(chains) < 2:
        indexes, chains = ([path for path in own if not _is_pooled(path)] for own in (indexes, chains))
    if others := ", ".join(str(path) for path in kinds if path not in indexes + chains):
        reason = "JAGS writes pD and running means to such files, and they have no chains to compare"
        if not indexes + chains:
            raise ValueError(f"Name the index file, such as CODAindex.txt, and not {others}: {reason}.")
        say(f"Left out {others}: {reason}.")
    return indexes, chains


def _coda(indexes: list[Path], chains: list[Path]) -> list[xr.Dataset]:
    """JAGS names them <stem>index.txt and <stem>chain1.txt, so either leads to the other."""
    if not indexes and (beside := _sibling(chains[0], r"chain\d+", "index")):
        indexes = [beside]
    if len(indexes) != 1:
        raise ValueError(f"CODA's chain files need exactly one index file, such as CODAindex.txt; got {len(indexes)}.")
    pattern = r"chain\d+".join(map(re.escape, indexes[0].name.rsplit("index", 1)))
    beside_index = [p for p in indexes[0].parent.iterdir() if p != indexes[0] and re.fullmatch(pattern, p.name)]
    beside_index = [path for path in beside_index if not _is_pooled(path)]
    chains = chains or sorted(beside_index, key=lambda path: (len(path.name), path.name))
    if not chains:
        raise ValueError(f"Name the chain files that go with {indexes[0]} too.")
    entries = [_CODA_INDEX.fullmatch(line) for line in _text(indexes[0]).splitlines() if line.strip()]
    if not all(entry and 0 < int(entry[2]) <= int(entry[3]) for entry in entries):
        raise ValueError(f"Each line of {indexes[0]} must be a name, a first line and a last line.")
    ranges = {entry[1].decode().strip('"'): slice(int(entry[2]) - 1, int(entry[3])) for entry in entries if entry}
    length, columns = max(rows.stop for rows in ranges.values()), []
    for path in chains:
        columns.append(_numbers(path, _text(path), sep=r"\s+", names=["sweep", "value"])["value"].to_numpy())
        if len(columns[-1]) != length:
            raise ValueError(f"{path} has {len(columns[-1])} lines, and {indexes[0]} says {length}. Is it cut off?")
    values, by_length = np.stack(columns), defaultdict[int, Any](dict)
    for name, rows in ranges.items():
        by_length[rows.stop - rows.start][name] = ("chain", "draw"), values[:, rows]
    return [xr.Dataset(variables) for variables in by_length.values()]
