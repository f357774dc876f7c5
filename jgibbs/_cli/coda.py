"""Writing CODA files, as JAGS does. R's coda reads each whole, so they hold only some of the chains' draws."""

import math
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from jgibbs._cli.terminal import say
from jgibbs.diagnostics._verdict import scalar_labels

_FEWEST_CHAINS, _MOST_CHAINS, _ENOUGH_DRAWS = 4, 32, 10_000
_MOST_LINES, _FEWEST_DRAWS = 5_000_000, 10  # in all the files; and of each chain
_INDEX = "CODAindex.txt"
FILES = [_INDEX, *(f"CODAchain{number + 1}.txt" for number in range(_MOST_CHAINS))]


def write(folder: Path, posterior: Any, table: Any) -> None:
    """Of the scalars in the table that are not constant. Chains stay apart, so that they can be compared."""
    wanted = set(table.index[table["status"] != "constant"]) or set(table.index)
    whole = posterior.sizes["chain"], posterior.sizes["draw"]
    chains = min(max(math.ceil(_ENOUGH_DRAWS / whole[1]), _FEWEST_CHAINS), _MOST_CHAINS, whole[0])
    chains = min(chains, max(_MOST_LINES // (len(wanted) * whole[1]), _FEWEST_CHAINS))
    room = max(_MOST_LINES // (len(wanted) * chains), _FEWEST_DRAWS)
    thin = math.ceil(whole[1] / room)
    labels, columns = [], []
    for array in posterior.isel(chain=slice(chains), draw=slice(None, None, thin)).data_vars.values():
        is_wanted = np.array([label in wanted for label in scalar_labels(array)])
        labels += [label.replace(" ", "") for label in np.array(scalar_labels(array))[is_wanted]]
        columns.append(array.values.reshape(*array.shape[:2], -1)[..., is_wanted])
    draws = np.concatenate(columns, -1, dtype=float)
    count, attrs = draws.shape[1], posterior.attrs
    sweeps = (attrs["sweeps"] - attrs["thin"] * (whole[1] - 1 - thin * np.arange(count))).tolist()
    with TemporaryDirectory(dir=folder) as name:
        index = (f"{label} {place * count + 1} {(place + 1) * count}\n" for place, label in enumerate(labels))
        Path(name, _INDEX).write_text("".join(index))
        for file, chain in zip(FILES[1:], draws, strict=False):
            lines = (f"{sweep}  {x:.10g}\n" for own in chain.T for sweep, x in zip(sweeps, own.tolist(), strict=True))
            Path(name, file).write_text("".join(lines).replace("nan", "NA").replace("inf", "Inf"))
        for file in FILES[: chains + 1]:
            Path(name, file).replace(folder / file)
    for file in FILES[chains + 1 :]:  # an earlier run's would be taken for this one's
        (folder / file).unlink(missing_ok=True)
    say(f"Wrote {_INDEX}, and CODA files of {chains} of the {whole[0]:,} chains with {count:,} draws each.")
