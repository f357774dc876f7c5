import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.examples import autoregressive

# JAGS 4.3.1 wrote the files in coda/, and these are from R's gelman.diag(autoburnin=FALSE) in coda 0.19.4.
FROM_R = {
    "mu": (2.10898208895, 5.10716640825),
    "theta[1]": (2.04047091895, 4.80105404662),
    "theta[2]": (2.15710258551, 5.55784288971),
    "tau": (1.28806108329, 1.84277033433),
}
DRAWS = autoregressive(2, 500, 0.1)


@pytest.fixture
def coda(jgibbs):
    shutil.copytree(Path(__file__).with_name("coda"), ".", dirs_exist_ok=True)


@pytest.mark.parametrize(
    "files",
    [
        "CODAindex.txt",
        "CODA*.txt",
        "CODAchain2.txt CODAindex.txt CODAchain1.txt CODAchain3.txt",
        "CODAchain1.txt CODAchain2.txt CODAchain3.txt",
    ],
)
def test_coda_files_give_what_r_gives(files, jgibbs, coda):
    result = jgibbs(f"diagnose {files} --out out")
    table = pd.read_csv("out/summary.csv", index_col=0)
    np.testing.assert_allclose(table.loc[list(FROM_R), ["rhat", "rhat_upper"]], list(FROM_R.values()), rtol=1e-9)
    assert result.status == 3 and "3 chains of 60 draws" in result.out


@pytest.mark.parametrize("stem", ["CODA", "index of chain0 and chain1 "])
@pytest.mark.parametrize("patterns", ["*index.txt", "*.txt", "*chain?.txt", "*index.txt *chain?.txt"])
def test_what_jags_pools_over_chains_is_no_chain(stem, patterns, jgibbs):
    """JAGS 4.3.1 wrote coda_pooled/, monitoring mu, pD, and the means of mu and popt."""
    for path in Path(__file__).with_name("coda_pooled").iterdir():
        shutil.copy(path, path.name.replace("CODA", stem))
    files = [path for pattern in patterns.split() for path in sorted(Path().glob(pattern))]
    result = jgibbs("diagnose --out out", *files)
    assert result.status == 0 and "2 chains of 150 draws" in result.out
    assert ("Left out" in result.err) == (patterns != "*index.txt")
    draws = [np.loadtxt(f"{stem}chain{number}.txt")[:, 1] for number in (1, 2)]
    assert pd.read_csv("out/summary.csv", index_col=0)["mean"].to_dict() == {"mu": pytest.approx(np.mean(draws))}
    alone = jgibbs("diagnose", f"{stem}index0.txt", f"{stem}chain0.txt")
    assert alone.status == 2 and "Name the index file" in alone.err


def test_chains_that_are_numbered_from_0_all_count(jgibbs, coda):
    Path("CODAchain3.txt").rename("CODAchain0.txt")
    assert "3 chains of 60 draws" in jgibbs("diagnose CODAindex.txt").out
    Path("CODAindex.txt").rename("CODAindex0.txt")
    assert "3 chains of 60 draws" in jgibbs("diagnose CODA*.txt").out


def write_stan(name, draws, warmup=(), method="sample (Default)"):
    def rows(values):
        return [f"{-x * x},0.9,{x},{2 * x}" for x in values]

    head = [
        f"# method = {method}",
        "#   num_warmup = 5",
        f"#   save_warmup = {str(bool(warmup)).lower()}",
        "#   thin = 2",
    ]
    lines = [*head, "lp__,accept_stat__,=mu,theta.1.2", *rows(warmup), "# Adaptation terminated", *rows(draws), "# "]
    Path(name).write_text("\n".join(lines))


def test_cmdstan_files_lose_their_warm_up_and_the_samplers_columns(jgibbs):
    write_stan("a.csv", DRAWS[0], warmup=[99, 99, 99])
    write_stan("b.csv", DRAWS[1])
    assert jgibbs("diagnose a.csv b.csv --out out").status == 0
    table = pd.read_csv("out/summary.csv", index_col=0)
    assert list(table.index) == ["lp__", "'=mu", "theta[1,2]"]
    assert table.loc["theta[1,2]", "mean"] == pytest.approx(2 * DRAWS.mean())


def test_netcdf_files_are_joined_as_chains(jgibbs):
    for i, x in enumerate([DRAWS, DRAWS[::-1] + 5 * (np.arange(500) < 100)]):
        xr.Dataset({"x": (("chain", "draw"), x)}, {"chain": [0, 1]}).to_netcdf(
            f"{i}.nc", group="posterior", engine="h5netcdf"
        )
    assert jgibbs("diagnose 0.nc 1.nc").status == 3
    result = jgibbs("diagnose 0.nc 1.nc --discard 100")
    assert result.status == 0 and "4 chains of 400 draws" in result.out


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ("a.csv", "compares 2 or more chains"),
        ("a.csv a.csv", "named twice"),
        ("a.csv short.csv", "must be whole chains of one model"),
        ("a.csv cut.csv", "cut off in its last row"),
        ("a.csv CODAindex.txt", "must be of one kind"),
        ("advi.csv", "makes no Markov chain"),
        ("CODAindex.txt CODAchain1.txt cut.txt", "Is it cut off?"),
        ("cut.txt", "exactly one index file"),
        ("data.csv", "use `jgibbs fit`"),
        ("CODAindex.txt empty.txt", "empty.txt is empty"),
        ("plain.nc", "no group `posterior`"),
        ("nowhere.nc", "No such file"),
    ],
)
def test_mistakes_are_named(files, message, jgibbs, coda):
    write_stan("a.csv", DRAWS[0])
    write_stan("short.csv", DRAWS[1, :99])
    write_stan("advi.csv", DRAWS[1], method="variational")
    Path("cut.csv").write_text(Path("a.csv").read_text()[:-30])
    Path("cut.txt").write_text(Path("CODAchain2.txt").read_text()[:1000])
    Path("empty.txt").touch()
    Path("data.csv").write_text("batch,y\n1,2\n")
    xr.Dataset({"x": 1}).to_netcdf("plain.nc")
    result = jgibbs(f"diagnose {files}")
    assert result.status == 2 and message in result.err
