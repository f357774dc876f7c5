from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jgibbs._cli import coda

MODEL = "model {\n  for (k in 2:3) { m[k, 1] ~ dnorm(0, 1); y[k] ~ dnorm(m[k, 1], 1) }\n  m[1, 2] <- 7\n}"


@pytest.fixture(autouse=True)
def files(jgibbs):
    Path("m.bug").write_text(MODEL)
    Path("data.R").write_text("y <- c(NA, 2, -4)\nspare <- 1")
    Path("inits.txt").write_text("list(m = structure(.Data = c(NA, NA, 1, NA, 0, NA), .Dim = c(3, 2)))")


@pytest.mark.slow
def test_a_fit_prints_dic_and_writes_coda_files_of_a_modest_size(jgibbs, monkeypatch):
    monkeypatch.setattr(coda, "_MOST_LINES", 600)
    Path("out").mkdir()
    Path("out/CODAchain9.txt").write_text("of an earlier run")
    done = jgibbs("bugs m.bug --data data.R --inits inits.txt --keep m --chains 64 --draws 100 --out out --overwrite")
    assert done.status == 0 and "DIC " in done.out and "does not use `spare` from --data" in done.err
    table = pd.read_csv("out/summary.csv", index_col=0)
    assert list(table.index) == ["deviance", "m[1, 2]", "m[2, 1]", "m[3, 1]"]
    assert table["mean"].iloc[1:].tolist() == pytest.approx([7, 1, -2], abs=0.05)

    assert Path("out/CODAindex.txt").read_text() == "deviance 1 50\nm[2,1] 51 100\nm[3,1] 101 150\n"
    assert sorted(path.name for path in Path("out").glob("CODAchain*")) == coda.FILES[1:5]
    draws, lines = (
        xr.load_dataset("out/draws.nc", group="posterior", engine="h5netcdf"),
        np.loadtxt("out/CODAchain4.txt"),
    )
    np.testing.assert_allclose(lines[100:, 1], draws["m"][3, ::2, 2, 0], 1e-9)
    assert list(lines[:50, 0]) == list(range(501, 601, 2))
    assert "m[3,1]" in jgibbs("diagnose", *sorted(Path("out").glob("CODA*"))).out.replace(", ", ",")
    assert "already holds" in jgibbs("bugs m.bug --data data.R --out out").err


def test_a_fault_is_shown_with_its_line_and_a_caret(jgibbs):
    Path("m.bug").write_text(MODEL.replace("y[k] ~ dnorm", "y[k] ~ dnrom"))
    done = jgibbs("bugs m.bug --data data.R")
    first, line, caret = done.err.splitlines()
    assert done.status == 2 and first.startswith("Error: m.bug, line 2: There is no distribution `dnrom`")
    assert line[caret.index("^") :].startswith("dnrom")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("n.bug", "n.bug: No such file"),
        ("m.bug --data d.R", "d.R: No such file"),
        ("m.bug --keep n", "--keep must name"),
    ],
)
def test_other_mistakes(jgibbs, words, message):
    done = jgibbs(f"bugs {words}")
    assert done.status == 2 and message in done.err
