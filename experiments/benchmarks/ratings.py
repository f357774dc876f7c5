"""lme4's InstEval, read from R: ratings `y` from 1 to 5, by students `s` of lecturers `d`."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd


def ratings() -> pd.DataFrame:
    """Students and lecturers are numbered from 1, without gaps."""
    if not shutil.which("Rscript"):
        raise SystemExit("This benchmark reads its data from R: apt-get install r-cran-lme4")
    script = 'write.csv(lapply(lme4::InstEval[c("y", "s", "d")], as.integer), row.names = FALSE)'
    return pd.read_csv(io.BytesIO(subprocess.run(["Rscript", "-e", script], check=True, capture_output=True).stdout))


def copies(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Each has students and lecturers of its own."""
    offset = np.array([0, table["s"].max(), table["d"].max()])
    return pd.concat([table + offset * copy for copy in range(count)])
