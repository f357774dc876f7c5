"""The input handling that all models share, through one of them."""

import numpy as np
import pandas as pd
import pytest

from jgibbs import dist
from jgibbs.models import variance_components

Y = [1.0, 2.0, 4.0, 4.5, 7.0, 9.0]


@pytest.mark.parametrize(
    ("group", "labels", "means"),
    [
        ([1, 1, 2, 2, 3, 3], [1, 2, 3], [1.5, 4.25, 8]),
        (np.array([30, 30, 4, 4, 100, 100]), [4, 30, 100], [4.25, 1.5, 8]),
        (pd.Series(["1", "1", "01", "01", "a", "a"], index=range(9, 3, -1)), ["01", "1", "a"], [4.25, 1.5, 8]),
        (pd.to_timedelta([14, 14, 2, 2, 7, 7], "D"), [f"{d} days 00:00:00" for d in (2, 7, 14)], [4.25, 8, 1.5]),
        (pd.Categorical(list("aabbcc"), categories=list("czab")), ["c", "a", "b"], [8, 1.5, 4.25]),
    ],
)
def test_labels_are_sorted_unless_categorical(group, labels, means):
    model = variance_components(Y, group)
    assert list(model.coords["group"]) == labels
    np.testing.assert_allclose(model.data["mean"], means)


@pytest.mark.parametrize(
    "y",
    [[*Y, None], np.array([*Y, np.nan]), pd.array([*Y, pd.NA], "Float64"), np.ma.masked_equal([*Y, -99], -99)],
    ids=["None", "NaN", "NA", "masked"],
)
def test_every_kind_of_missing_response_is_left_out(y):
    assert variance_components(y, [1, 1, 2, 2, 3, 3, 3]).data["n"].tolist() == [2, 2, 2]


def test_summaries_from_pandas_stand_for_the_raw_data():
    group = list("aabbbc")
    table = pd.Series(Y).groupby(np.array(group)).agg(["count", "mean", "std"])
    raw, summarised = (
        variance_components(Y, group),
        variance_components(n=table["count"], mean=table["mean"], sd=table["std"]),
    )
    assert list(summarised.coords["group"]) == ["a", "b", "c"]
    for name in ("n", "mean", "ss"):
        np.testing.assert_allclose(summarised.data[name], raw.data[name])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [*Y[:5], np.inf]}, "`y` must be finite, or NaN .* at position 5"),
        ({"y": [*Y[:5], "n/a"]}, "`y` must hold only numbers"),
        ({"y": [np.nan] * 6}, "`y` has no observed value"),
        ({"y": [Y]}, "`y` must be one column"),
        ({"group": None}, "`group` is missing"),
        ({"group": [1, 2]}, "`group` has 2 values, but the data have 6 rows"),
        ({"group": [1, 1, 2, 2, 3, None]}, "`group` must be a label in every row"),
        ({"group": [1, 1, "1", 2, 3, 3]}, "differ only in type"),
        ({"n": [2, 2, 2]}, "either the responses `y`, or the summaries"),
        ({"y": None, "group": None, "n": [2, -2], "mean": [1, 2], "sd": 1}, "`n` must be whole and at least 0"),
        ({"y": None, "group": None, "n": 2, "mean": [1, 2], "sd": [1, -1]}, "`sd` must be finite and at least 0"),
        ({"priors": {"sigma": dist.Flat()}}, r"`priors` names \['sigma'\], but this model takes"),
        ({"priors": {"mu": dist.Gamma(1, 1)}}, r"`priors\['mu'\]` must be a dist.Normal or dist.Flat"),
        ({"priors": {"mu": dist.Normal([0, 0], 1)}}, r"must have shape \(\)"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        variance_components(**{"y": Y, "group": [1, 1, 2, 2, 3, 3]} | changes)
