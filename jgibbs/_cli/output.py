"""The files of `--out`. Their names are fixed, so no label can become a path."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from jgibbs._cli.terminal import printable, say, unescaped
from jgibbs.diagnostics._verdict import scalar_labels

SUMMARY = "summary.csv"
FIT_FILES = [SUMMARY, "draws.nc", "posterior.png", "intervals.png"]
_MOST_PANELS, _MOST_INTERVALS, _MOST_COLUMNS_APART = 8, 40, 3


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


def write_fit(folder: Path, idata: Any, table: Any) -> None:
    """Earlier files are replaced only once all the new ones are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder) as name, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draft = Path(name)
        write_summary(draft, table.rename(index=unescaped))
        idata.to_netcdf(str(draft / "draws.nc"), engine="h5netcdf")
        _posterior_picture(idata, table).savefig(draft / "posterior.png", dpi=110)
        _intervals_picture(idata, table).savefig(draft / "intervals.png", dpi=110)
        for file in FIT_FILES:
            (draft / file).replace(folder / file)
    say(f"Wrote {', '.join(FIT_FILES)} in {folder}.")


def _panels(idata: Any, table: Any) -> Iterator[Any]:
    """Each variable's rows. Those of a narrow matrix, such as intercepts and slopes, go by column."""
    for draws in idata["posterior"].data_vars.values():
        shape, rows = draws.shape[2:], table[table.index.isin(scalar_labels(draws))]
        is_narrow = len(shape) == 2 and shape[0] > shape[1] <= _MOST_COLUMNS_APART and len(rows) == math.prod(shape)
        columns = shape[1] if is_narrow else min(len(rows), 1)
        yield from (rows.iloc[column::columns][:_MOST_INTERVALS] for column in range(columns))


def _posterior_picture(idata: Any, table: Any) -> Any:
    """For the first few scalars, a histogram and the chains' spread by sweep."""
    from matplotlib.figure import Figure

    from jgibbs import plots
    from jgibbs._analysis.groups import find_scalar

    labels = table.index[:_MOST_PANELS]
    figure = Figure((10, 2 * len(labels)), layout="constrained")
    for label, (left, right) in zip(labels, figure.subplots(len(labels), 2, squeeze=False), strict=True):
        x = find_scalar(idata, label).values.ravel()
        least, low, high, most = np.quantile(x.astype(float), [0.0002, 0.25, 0.75, 0.9998])
        ends = np.clip([least, most], low - 6 * (high - low), high + 6 * (high - low))  # without a heavy tail
        is_discrete = x.dtype.kind != "f" or not ends[1] - ends[0] > 1e-12 * abs(ends).max()
        bins = (
            np.arange(np.floor(x.min()), np.ceil(x.max()) + 2) - 0.5
            if is_discrete
            else np.linspace(ends[0], ends[1], 60)
        )
        left.hist(x, bins, density=True)
        left.set_xlabel(printable(unescaped(label)), parse_math=False)
        left.set_yticks([])
        plots.fan(idata, label, ax=right).set_ylabel("")
        right.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    return figure


def _intervals_picture(idata: Any, table: Any) -> Any:
    """Medians and 95% intervals, with a panel for each variable."""
    from matplotlib.figure import Figure

    variables = list(_panels(idata, table))
    heights = [len(rows) + 1 for rows in variables]
    figure = Figure((7, 0.22 * sum(heights) + 0.4 * len(heights) + 0.5), layout="constrained")
    figure.suptitle("Medians and 95% intervals", fontsize="medium")
    for rows, (ax,) in zip(variables, figure.subplots(len(heights), squeeze=False, height_ratios=heights), strict=True):
        ax.hlines(range(len(rows)), rows["2.5%"], rows["97.5%"])
        ax.plot(rows["50%"], range(len(rows)), "o", markersize=4)
        ax.set_yticks(
            range(len(rows)), [printable(unescaped(label))[:60] for label in rows.index], parse_math=False, size="small"
        )
        ax.set_ylim(len(rows), -1)
    return figure
