"""The command line's reader against `pandas.read_csv`, on a million rows."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import timed
from jgibbs._cli.arguments import Arguments
from jgibbs._cli.options import fit_parser, kinds
from jgibbs.models import growth_curves

ROWS = 1_000_000


def compare(table: pd.DataFrame, path: Path, **form: Any) -> None:
    table.to_csv(path, index=False, **form)
    options = fit_parser("", growth_curves).parse_args([str(path), "--y", "y", "--x", "x", "--subject", "subject"])
    readers = lambda: Arguments(kinds(growth_curves), options), lambda: pd.read_csv(path, **form)
    ours, theirs = np.min([[timed(read)[1] for read in readers] for _ in range(9)], 0)
    print(f"{form or 'plain'}: {ours:.2f} s against pandas' {theirs:.2f} s, {ours / theirs:.1f} times")


def main() -> None:
    random = np.random.default_rng(0)
    subject = np.char.add("rat ", random.integers(1000, size=ROWS).astype(str))
    table = pd.DataFrame(
        {"subject": subject, "x": random.integers(40, size=ROWS), "y": random.normal(size=ROWS).round(5)}
    )
    with tempfile.TemporaryDirectory() as folder:
        for form in ({}, {"sep": ";", "decimal": ","}, {"sep": "\t", "encoding": "utf-16"}):
            compare(table, Path(folder) / "table.csv", **form)


if __name__ == "__main__":
    main()
