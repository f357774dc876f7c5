"""Small published data sets. Each function returns a new pandas DataFrame."""

from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = [
    "carbamazepine",
    "drug_batches",
    "dyestuff",
    "dyestuff2",
    "five_means",
    "motorettes",
    "pastes",
    "rats",
    "stature",
]


def _read(name: str) -> "DataFrame":
    import pandas as pd

    with (files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def rats() -> "DataFrame":
    """The weights of 30 young rats on five days: `rat`, `day`, `weight`.

    From Gelfand, Hills, Racine-Poon and Smith (1989), Illustration of Bayesian Inference in Normal Data
    Models Using Gibbs Sampling, Stanford technical report 421. Rat 9 weighs 340 on day 29, as printed
    there; the copy that comes with BUGS has 350.
    """
    return _read("rats")


def dyestuff() -> "DataFrame":
    """Five yields of dyestuff from each of six batches: `batch`, `y`. From Davies (1957)."""
    return _read("dyestuff")


def dyestuff2() -> "DataFrame":
    """Yields simulated by Box and Tiao (1973), whose ANOVA variance estimate is negative: `batch`, `y`."""
    return _read("dyestuff2")


def drug_batches() -> "DataFrame":
    """Summaries of ten assays in each of twelve batches of a drug: `batch`, `n`, `mean`, `sd`.

    From Suess and Trumbo, Introduction to Probability Simulation and Gibbs Sampling with R, chapter 9.
    """
    return _read("drug_batches")


def five_means() -> "DataFrame":
    """Summaries of five groups of unequal size and variance: `group`, `n`, `mean`, `sd`.

    From Gelfand, Hills, Racine-Poon and Smith (1989).
    """
    return _read("five_means")


def carbamazepine() -> "DataFrame":
    """A two-period cross-over trial in ten subjects: `subject`, `period`, `treatment`, `y`.

    From Gelfand, Hills, Racine-Poon and Smith (1989).
    """
    return _read("carbamazepine")


def pastes() -> "DataFrame":
    """The strength of a paste, twice for each of three samples from ten batches.

    The columns are `batch`, `sample` and `strength`. From Davies and Goldsmith (1972).
    """
    return _read("pastes")


def motorettes() -> "DataFrame":
    """Life tests of 40 motorettes: `temp` in degrees Celsius, `time` in hours, and whether it `failed` then.

    From Schmee and Hahn (1979).
    """
    return _read("motorettes")


def stature() -> "DataFrame":
    """3,000 men counted by height in inches and finger length in centimetres, one row for each cell.

    From Macdonell (1902), with class limits derived from R's help page for `crimtab`.
    """
    return _read("stature")
