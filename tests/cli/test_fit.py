import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jgibbs as jg
from jgibbs import dist, models
from jgibbs._cli import output, pictures
from jgibbs._cli.example import EXAMPLES
from jgibbs._cli.priors import parse_priors
from jgibbs._workflow.results import as_arviz

ROWS = np.arange(24)
Y = np.random.default_rng(0).normal(5 + ROWS // 4 / 2, 1).round(3)
DATA = pd.DataFrame(
    {
        "y": Y,
        "top": np.where(ROWS % 5, Y, np.inf),
        "g": 8 + ROWS // 4,  # 8 to 13: their order as text would be wrong
        "x": ROWS % 4,
        "pair": ROWS // 2,
        "period": ROWS % 2,
        "drug": np.array(["old", "new"])[(ROWS + ROWS // 2) % 2],
        "ill": 1 * (ROWS >= 12),
        "count": ROWS % 7 + ROWS // 3,
    }
)
D, TABLE = DATA.to_dict("series"), [[4, 2, 1], [2, 6, 2], [1, 3, 5]]
FITS = {
    "prevalence --positives 49 --tested 1000 --sensitivity 0.99 --specificity 0.97 --prior prevalence=Beta(1,9)": (
        lambda: models.prevalence(49, 1000, 0.99, 0.97, priors={"prevalence": dist.Beta(1, 9)})
    ),
    "normal-sample --n 41 --mean -9.6 --sd 2.73": lambda: models.normal_sample(n=41, mean=-9.6, sd=2.73),
    "variance-components data.csv --y Y --group g": lambda: models.variance_components(Y, D["g"]),
    "mixed-effects data.csv --y y --group g --group drug --X x": (
        lambda: models.mixed_effects(Y, DATA[["g", "drug"]], DATA[["x"]])
    ),
    "normal-means data.csv --y y --group g --order increasing": (
        lambda: models.normal_means(Y, D["g"], order="increasing")
    ),
    "growth-curves data.csv --y y --x x --subject g": lambda: models.growth_curves(Y, D["x"], D["g"]),
    "crossover data.csv --y y --subject pair --period period --treatment drug": (
        lambda: models.crossover(Y, D["pair"], D["period"], D["drug"])
    ),
    "delay-mixture data.csv --y y --subject g --affected ill": lambda: models.delay_mixture(Y, D["g"], D["ill"]),
    "ordered-rates data.csv --events count --exposure 2 --order increasing": (
        lambda: models.ordered_rates(D["count"], 2, "increasing")
    ),
    "ordered-multinomial --counts 1,4,9,2 --order 2": lambda: models.ordered_multinomial([1, 4, 9, 2], 2),
    "two-way-layout data.csv --y y --row g --column x --row-order increasing --df 4": (
        lambda: models.two_way_layout(Y, D["g"], D["x"], "increasing", df=4)
    ),
    "shifted-exponential data.csv --y y --group g": lambda: models.shifted_exponential(Y, D["g"]),
    "censored-regression data.csv --lower y --upper top --x x ill": (
        lambda: models.censored_regression(Y, D["top"], DATA[["x", "ill"]])
    ),
    "grouped-normal --counts 4,2,1 2,6,3 1,2,5 --edges -inf,-1,1,inf --edges 0,1,2,3": (
        lambda: models.grouped_normal(TABLE, [[-np.inf, -1, 1, np.inf], [0, 1, 2, 3]])
    ),
}
USUAL = "fit variance-components data.csv --y y --group g --chains 16 --draws 200"


@pytest.fixture(autouse=True)
def _data(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)


@pytest.mark.filterwarnings("ignore::jgibbs.SamplingWarning")
@pytest.mark.parametrize(
    "words",
    [pytest.param(w, id=w.split()[0], marks=[pytest.mark.slow] * (i not in (0, 2))) for i, w in enumerate(FITS)],
)
def test_every_model_gives_the_python_calls_result(words, jgibbs):
    assert {own.split()[0].replace("-", "_") for own in FITS} == set(models.__all__)
    result = jgibbs(f"fit {words} --chains 16 --draws 200 --seed 5 --out results")
    idata = jg.sample(5, FITS[words](), chains=16, draws=200)
    assert result.status == (0 if idata["posterior"].attrs["converged"] else 3), result.err
    expected, written = jg.summary(idata), pd.read_csv("results/summary.csv", index_col=0)
    assert list(written.index) == list(expected.index)
    np.testing.assert_allclose(written.loc[:, :"split_rhat"], expected.loc[:, :"split_rhat"], rtol=1e-6, atol=1e-9)
    for name, draws in idata["posterior"].data_vars.items():
        np.testing.assert_allclose(az.from_netcdf("results/draws.nc")["posterior"][name], draws, rtol=1e-6, atol=1e-9)
    assert all(Path(f"results/{name}.png").stat().st_size > 5000 for name in ("posterior", "intervals"))
    assert jgibbs(f"fit {words.split()[0]} --help").status == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_converge(name, jgibbs):
    result = jgibbs(f"example {name}")
    assert result.status == 0 and "\nConverged: " in result.out and "Warning" not in result.err


def test_no_convergence_has_a_status_of_its_own(jgibbs):
    result = jgibbs(USUAL, "--draws", 4, "--warmup", 0)
    assert result.status == 3 and "NOT CONVERGED" in result.out and "Raise --draws" in result.out


def test_nothing_is_overwritten_unasked(jgibbs):
    Path("out").mkdir()
    Path("out/draws.nc").write_text("mine")
    result = jgibbs(USUAL, "--out", "out")
    assert result.status == 2 and "--overwrite" in result.err and Path("out/draws.nc").read_text() == "mine"
    assert jgibbs(USUAL, "--out", "out", "--overwrite").status == 0 and len(list(Path("out").iterdir())) == 4


@pytest.mark.slow
def test_labels_stay_text(jgibbs):
    labels = ["[red]", "$a^$", "=1+1", "a/b", "01", "\x1b[31m"]
    pd.DataFrame({"y": Y, "lab/site": np.repeat(labels, 4)}).to_csv("odd.csv")
    result = jgibbs("fit mixed-effects odd.csv --y y --group lab/site --chains 16 --draws 200 --out out")
    assert "effect_lab/site[[red]]" in result.out and "\x1b" not in result.out, result.err
    assert "effect_lab/site[=1+1]" in pd.read_csv("out/summary.csv")["parameter"].tolist()
    effects = az.from_netcdf("out/draws.nc")["posterior"]["effect_lab%2Fsite"]
    assert set(effects[effects.dims[2]].values) == set(labels)
    assert "effect_lab/site[a/b]" in jgibbs("diagnose out/draws.nc").out


def test_missing_rows_are_counted_aloud(jgibbs):
    DATA.assign(y=D["y"].mask(ROWS == 3), g=D["g"].mask(ROWS.clip(21) > 21)).to_csv("data.csv", na_rep="N/A")
    said = jgibbs(USUAL).err
    assert "Dropped 2 of 24 rows, whose 'g' is missing: rows 24, 25." in said
    assert "'y' is missing in 1 of 24 rows: row 5." in said


def test_an_order_of_words_must_be_given(jgibbs):
    DATA.assign(g=np.repeat(["low", "medium", "high"], 8)).to_csv("data.csv")
    words = "fit shifted-exponential data.csv --y y --group g --order increasing --chains 16 --draws 200"
    assert "--levels 'g=low,medium,high'" in jgibbs(words).err
    printed = jgibbs(words, "--levels", "G=low,medium,high").out
    assert printed.index("theta[low]") < printed.index("theta[medium]") < printed.index("theta[high]")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit", "MODEL is one of"),
        ("fits", "invalid choice"),
        ("fit variance-component", "Try variance-components"),
        ("example rat", "Try rats"),
        ("fit growth-curves data.csv --y y", "required: --x, --subject"),
        ("fit normal-sample nowhere.csv --y y", "nowhere.csv: No such file"),
        ("fit normal-sample . --y y", "Is a directory"),
        ("fit normal-sample data.csv --y cuont", "The nearest names are ['count']"),
        ("fit normal-sample data.csv --y drug", "Row 2 of column 'drug' holds 'old', which is not a number"),
        ("fit normal-sample data.csv --y top", "--y must be finite, or NaN where it is missing; got inf in row 2"),
        ("fit normal-sample data.csv", "No option names a column"),
        ("fit normal-sample --y y", "or a column of FILE"),
        ("fit normal-sample", "Give either the responses --y"),
        ("fit normal-means data.csv --y y --group g --order up", "--order must be"),
        ("fit variance-components data.csv --y y", "--group is missing"),
        ("fit prevalence --positives 4 --tested 1,000 --sensitivity 1 --specificity 1", "--tested must be one number"),
        (f"{USUAL} --chain 4", "Did you mean --chains?"),
        (f"{USUAL} --draws 0", "--draws must be at least 1"),
        (f"{USUAL} --draws 10000000000000", "Any of these would fit"),
        (f"{USUAL} --keep m", "--keep must name"),
        (f"{USUAL} --out data.csv/sub", "--out must be a folder"),
        (f"{USUAL} --levels x=1,2", "--levels must be"),
        (f"{USUAL} --encoding klingon", "--encoding must be"),
        (f"{USUAL} --header-row 0", "rows count from 1"),
        (f"{USUAL} --prior m=Flat", "--prior names ['m']"),
        (f"{USUAL} --prior mu=Beta(1,1)", "--prior mu must be a Normal or Flat"),
        (f"{USUAL} --prior mu=Normal(0)", "write Normal(mean, sd)"),
        (f"{USUAL} --prior mu=Normal(0,-1)", "`sd` must be positive"),
        (f"{USUAL} --prior mu=Normal(0,1/0)", "division by zero"),
        (f"{USUAL} --prior mu=Normal(0,", "must look like"),
        (f"{USUAL} --prior mu=Normal(0,open('made','w').write('x'))", "is not a plain number"),
        (f"{USUAL} --prior mu=open('made','w')", "the distributions are"),
    ],
)
def test_mistakes_are_named(words, message, jgibbs):
    result = jgibbs(words)
    assert result.status == 2 and message in result.err + result.out
    assert not Path("made").exists()


def test_priors_take_keywords_fractions_and_matrices():
    found = parse_priors(["a/b ~ normal(-1e2, sd=1/2)", "S=InverseWishart(3, [[2, 0], [0, 1]])", "f=Flat"])
    expected = {"a/b": dist.Normal(-100, 0.5), "S": dist.InverseWishart(3, np.diag([2, 1])), "f": dist.Flat()}
    assert repr(found) == repr(expected)


def test_help_imports_nothing_slow():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jgibbs", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "diagnose" in done.stdout and "argparse" in imported
    assert not imported & {"jax", "arviz", "numpy", "pandas"}


def test_a_run_that_stalls_says_what_it_saw_and_how_it_started(jgibbs):
    Path("far.csv").write_text("y\n" + "".join(f"{1145 + k}\n" for k in [-2, -1, 0, 1, 2] * 4))
    result = jgibbs("fit normal-sample far.csv --y y --chains 64 --prior mu=Normal(0,70)")
    assert result.status == 3 and "2 separate modes" in result.out and "settled in 2 regions" in result.err


@pytest.mark.slow
def test_the_file_of_a_converged_run_is_thinned_unless_draws_are_asked_for(jgibbs):
    words = "fit growth-curves data.csv --y y --x x --subject g"
    said = jgibbs(words, "--out", "thin").err
    length = int(said.partition("of each chain's ")[2].split()[0])
    sweeps = az.from_netcdf("thin/draws.nc")["posterior"].attrs["sweeps"]
    whole = jgibbs(words, "--out", "whole", "--draws", sweeps - 100, "--warmup", 100)
    few, many = (az.from_netcdf(f"{name}/draws.nc")["posterior"] for name in ("thin", "whole"))
    assert f"has {few.sizes['draw']} of each chain's {length} draws" in said and "draws.nc has" not in whole.err
    assert Path("thin/draws.nc").stat().st_size < 13e6 < Path("whole/draws.nc").stat().st_size
    step = few.attrs["thin"]
    np.testing.assert_array_equal(few["mu"][:, ::-1], many["mu"][:, ::-step][:, : few.sizes["draw"]])
    assert jgibbs("diagnose thin/draws.nc").status == 0


def test_a_file_is_thinned_only_as_far_as_it_still_passes(monkeypatch):
    """Half the chains lie high at every fourth draw, and the others two draws later."""
    x = np.random.default_rng(0).normal(size=(100, 800))
    x[:50, 3::4] += 1
    x[50:, 1::4] += 1
    idata = as_arviz({"posterior": xr.Dataset({"x": (("chain", "draw"), x)})}, {"key": [0, 0], "thin": 1})
    monkeypatch.setattr(output, "_AMPLE_BYTES", 1)
    assert output._thinned(idata)["posterior"].attrs["thin"] == 2


def test_counts_get_a_bar_each():
    x = np.random.default_rng(0).integers(3, 8, (4, 100))
    idata = as_arviz(
        {"posterior": xr.Dataset({"x": (("chain", "draw"), 1.0 * x)}, {"draw": range(100)})}, {"key": [0, 0]}
    )
    bars = pictures.posterior(None, idata, jg.summary(idata)).axes[0].patches
    assert [bar.get_center()[0] for bar in bars] == [3, 4, 5, 6, 7]
    np.testing.assert_allclose([bar.get_height() for bar in bars], np.bincount(x.ravel())[3:] / x.size)


@pytest.mark.slow
def test_the_pictures_have_exact_curves_and_a_symmetric_matrixs_entries_once():
    model = models.growth_curves(Y, DATA["x"], DATA["g"])
    idata = jg.sample(0, model, chains=16, draws=200)
    panels = {ax.get_xlabel(): ax.lines for ax in pictures.posterior(model, idata, jg.summary(idata)).axes[::2]}
    assert not panels["Sigma[intercept, slope]"] and "Sigma[slope, intercept]" not in panels
    x, y = panels["mu[slope]"][0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.03)
