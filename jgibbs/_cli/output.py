"""The files of `--out`. Their names are fixed, so no label can become a path."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from jgibbs._analysis.groups import groups_in, with_groups
from jgibbs._cli import pictures
from jgibbs._cli.terminal import say, unescaped
from jgibbs.diagnostics._summary import summary
from jgibbs.diagnostics._verdict import PASSING

SUMMARY = "summary.csv"
FIT_FILES = [SUMMARY, "draws.nc", "posterior.png", "intervals.png"]
_AMPLE_BYTES = 10_000_000  # of draws
_FEWEST_DRAWS, _FEWEST_OF_A_CHAIN = 10_000, 20


def check_folder(out: str | None, names: Sequence[str], overwrite: bool) -> Path | None:
    """Before the work is done, so that none is lost."""
    if out is None:
        return None
    folder = Path(out).expanduser()
    if not overwrite and (taken := [name for name in names if (folder / name).exists()]):
        raise ValueError(f"{folder} already holds {', '.join(taken)}. Choose another --out, or give --overwrite.")
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    try:
        TemporaryDirectory(dir=nearest).cleanup()
    except OSError as error:
        raise ValueError(f"--out must be a folder that can be written to; {nearest}: {error.strerror}.") from None
    return folder


def write_summary(folder: Path, table: Any) -> None:
    """A spreadsheet would run a cell that starts like a formula, and needs the byte-order mark to know UTF-8."""
    folder.mkdir(parents=True, exist_ok=True)
    table = table.rename(index=lambda label: "'" * label.startswith(("=", "+", "-", "@", "\t", "\r")) + label)
    table.to_csv(folder / SUMMARY, index_label="parameter", encoding="utf-8-sig")


def _every(step: int, idata: Any) -> Any:
    """Each chain's last draw, and those at such steps before it."""
    attrs, draws = idata["posterior"].attrs, idata["posterior"].sizes["draw"]
    kept = np.arange((draws - 1) % step, draws, step)
    groups = {name: group.isel(draw=kept) for name, group in groups_in(idata).items() if "draw" in group.dims}
    groups = {name: group.assign_coords(draw=np.arange(len(kept))) for name, group in groups.items()}
    groups["posterior"] = groups["posterior"].assign_attrs(draws=len(kept), thin=attrs["thin"] * step)
    return with_groups(idata, groups)


def _thinned(idata: Any) -> Any:
    """Thousands of chains make far more draws than anyone needs. Those that are left must still pass."""
    posterior = idata["posterior"]
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    fewest = max(_FEWEST_OF_A_CHAIN, math.ceil(_FEWEST_DRAWS / chains))
    step = min(math.ceil(posterior.nbytes / _AMPLE_BYTES), draws // fewest)
    while step > 1:
        if summary(fewer := _every(step, idata))["status"].isin(PASSING).all():
            kept = fewer["posterior"].sizes["draw"]
            say(f"draws.nc has {kept:,} of each chain's {draws:,} draws, and the summary is of all. --draws keeps all.")
            return fewer
        step //= 2
    return idata


def write_fit(folder: Path, model: Any, idata: Any, table: Any, keeps_all: bool) -> None:
    """Earlier files are replaced only once all the new ones are whole."""
    # Fewer draws could hide a failure from `jgibbs diagnose`.
    keeps_all = keeps_all or not idata["posterior"].attrs["converged"]
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder) as name, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draft = Path(name)
        write_summary(draft, table.rename(index=unescaped))
        (idata if keeps_all else _thinned(idata)).to_netcdf(str(draft / "draws.nc"), engine="h5netcdf")
        pictures.posterior(model, idata, table).savefig(draft / "posterior.png", dpi=110)
        pictures.intervals(idata, table).savefig(draft / "intervals.png", dpi=110)
        for file in FIT_FILES:
            (draft / file).replace(folder / file)
    say(f"Wrote {', '.join(FIT_FILES)} in {folder}.")
