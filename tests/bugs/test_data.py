import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import rdata

import jgibbs as jg
from jgibbs._languages.bugs.data.arrays import data_of, inits_of

EXPECTED = {"N": 2, "x": [0.5, np.nan], "Y": [[1, 2, 3], [4, 5, -60]]}
FILES = {
    "old dump": '"N" <-\n2\n`x` <- c(.5, NA)\n"Y" <-\nstructure(c(1, 4, 2, 5, 3, -6e+01), .Dim = as.integer(c(2, 3)))',
    "new dump": "N <- 2L; x <- c(a = 0.5, b = NA_real_) # caf\u00e9\nY = structure(c(1L, 4L, 2L, 5L, 3L, -60L),"
    ' dim = 2:3, dimnames = list(c("a", "b"), NULL))',
    "dput": "list(N = 2, x = c(0.5, NA), Y = structure(c(1, 4, 2, 5, 3, -60), .Dim = c(2L, 3L)))",
    "typed": "d <- list(N = 2, x = c(0.5, rep(NA, 1)), Y = matrix(c(1:5, -60), nrow = 2, byrow = TRUE))",
    "WinBUGS": "list(N = 2, x = c(5.0E-1, NA),\n Y = structure(\n.Data = c(1, 2, 3,\n 4, 5, -60),\n.Dim = c(2, 3)))",
    "table": "x[]\tY[,1] Y[ , 2]\tY[,3] # a note\n0.5 1 2 3\n\nNA 4\n 5 -60\nEND\n",
    "JSON": json.dumps({"N": 2, "x": [0.5, None], "Y": EXPECTED["Y"], "note": "text"}),
}


def assert_read(given, expected=EXPECTED):
    found, _ = data_of(given, expected)
    assert set(found) == set(expected)
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], np.array(value, float), strict=True)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_each_spelling_gives_the_same_arrays(kind, encoding, end, tmp_path):
    (tmp_path / "data").write_bytes(FILES[kind].replace("\n", end).encode(encoding))
    assert_read([tmp_path / "data", {"N": 2}] if kind == "table" else tmp_path / "data")


def test_rs_own_files_are_read(tmp_path):
    values = {name: np.array(x, float) for name, x in EXPECTED.items()}
    rdata.write_rds(tmp_path / "data.rds", values)
    rdata.write_rda(tmp_path / "all.RData", {"jags.data": values, "title": "text"})
    for name in ("data.rds", "all.RData"):
        assert_read(tmp_path / name, EXPECTED | {"N": [2]})


def test_frames_give_their_columns_and_factors_count_from_1(tmp_path):
    expected = {"g": [2, 1, np.nan], "y": [1, np.nan, 3], "b": [1, 0, 1]}
    columns = {"g": ["hi", "lo", None], "y": [1, None, 3], "b": [True, False, True], "note": ["a", "b", "c"]}
    assert_read(pd.DataFrame(columns).astype({"g": pd.CategoricalDtype(["lo", "hi"]), "y": "Int64"}), expected)
    assert_read(pl.DataFrame(columns, schema_overrides={"g": pl.Enum(["lo", "hi"])}), expected)
    assert_read({"g": [2, 1, None], "y": np.ma.masked_equal([1, 9, 3], 9), "b": np.array(columns["b"])}, expected)
    (tmp_path / "data.csv").write_text("g;y;b;note\n2;1,0;yes;a\n1;NA;no;b\n;3;yes;c\n")
    assert_read(tmp_path / "data.csv", expected)


def test_a_winbugs_array_that_r_would_misread_is_pointed_out(tmp_path):
    (tmp_path / "data.R").write_text("d <- list(Y = structure(.Data = c(1, 2, 3, 4), .Dim = c(2, 2)))")
    with pytest.warns(jg.SamplingWarning, match="filled by column"):
        assert_read(tmp_path / "data.R", {"Y": [[1, 3], [2, 4]]})


def test_each_list_of_initial_values_is_a_set(tmp_path):
    (tmp_path / "inits").write_text('list(list(a = 1, .RNG.name = "base::Super-Duper"), list(a = 2))\nlist(a = 3)')
    assert [own["a"] for own in inits_of([tmp_path / "inits", {"a": 4}], {"a"})] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x <- c(1,\n 2 3)", "line 2: '2 3' is no number"),
        ("x <- c(1,, 3)", "A number is missing"),
        ("# nothing", "holds no values"),
        ("x <- c(1, 2", "ends too soon"),
        ("x <- rnorm(3)", "is not run, so `rnorm`"),
        ("x <- structure(c(1, 2, 3), .Dim = c(2, 2))", "3 numbers here, but the sizes"),
        ("x <- 1\nx <- 2", "two values for `x`"),
        ('x <- c("a", "b")', "`x` in .* must be a number"),
        ("x <- 1:1e12", "too long"),
        ("x <- rep(1, 1e12)", "at most 20,000,000"),
        ("list(" * 100 + ")" * 100, "nested more than 60"),
        ("x[] y[]\n1 2\n3\n4 5\nEND", "line 3: This row does not have the header's 2 numbers"),
        ("x[]\n1\n2,5\nEND", "line 3: '2,5' is no number"),
        ('{"x": [1, 2,]}', "line 1: .* valid JSON"),
        ('{"x": [[1, 2], [3]]}', "rectangular"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_a_faulty_file_is_refused_with_its_line(text, message, tmp_path):
    (tmp_path / "data").write_text(text)
    with pytest.raises(ValueError, match=message):
        data_of(tmp_path / "data", {"x"})


def test_two_sources_must_not_disagree():
    with pytest.raises(ValueError, match="`x` has one value in"):
        data_of([{"x": 1}, {"x": 2}], {"x"})
