"""Columns from pandas, polars and Arrow, through every model and its predictions."""

import datetime
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jgibbs import SamplingWarning, models
from tests.analysis.ready_made import GROUP, X, Y

DOSES = ["low", "mid", "high"]
DOSE = [DOSES[i] for i in GROUP[::-1]]
SUMMARIES = {"n": [4, 5, 3], "mean": [1.0, 2.5, 2.0], "sd": [1.0, 0.5, 2.0], "group": DOSES}
PERIOD = np.arange(12) % 2
CALLS = [
    ("censored_regression", {"lower": Y, "upper": Y + 0.1 * PERIOD, "X": {"a": X, "b": GROUP}}),
    ("crossover", {"y": Y, "subject": np.arange(12) // 2, "period": PERIOD, "treatment": (PERIOD + GROUP) % 2}),
    ("delay_mixture", {"y": Y, "subject": np.arange(12) // 2, "affected": GROUP > 0}),
    ("growth_curves", {"y": Y, "x": X, "subject": DOSE}),
    ("mixed_effects", {"y": Y, "groups": {"dose": DOSE, "day": np.arange(12) % 3}, "X": {"a": X, "b": X > 0}}),
    ("normal_means", {"y": Y, "group": DOSE}),
    ("normal_means", SUMMARIES),
    ("normal_sample", {name: SUMMARIES[name] for name in ("n", "mean", "sd")}),
    ("ordered_rates", {"events": [1, 0, 4], "exposure": [2.0, 3.0, 5.0]}),
    ("shifted_exponential", {"y": Y, "group": DOSE}),
    ("two_way_layout", {"y": Y, "row": DOSE, "column": X}),
    ("variance_components", {"y": Y, "group": DOSE}),
]
ONE_COLUMN_CALLS = [
    ("grouped_normal", {"counts": [3, 5, 2], "edges": [-1.0, 0.0, 1.0, np.inf]}),
    ("ordered_multinomial", {"counts": [1, 4, 0, 3]}),
    ("prevalence", {"positives": [6], "tested": [20], "sensitivity": [0.9], "specificity": [0.8]}),
]
LIBRARIES = {
    "pandas": (pd.Series, pd.DataFrame),
    "polars": (pl.Series, pl.DataFrame),
    "arrow": (pa.array, pa.record_batch),
    "chunked": (lambda x: pa.chunked_array([pa.array(x)[:1], pa.array(x)[1:]]), pa.table),
}


def held_by(library, arguments):
    series, frame = LIBRARIES[library]
    return {name: frame(x) if isinstance(x, dict) else series(x) for name, x in arguments.items()}


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(one, other)


def test_every_model_is_listed():
    assert {name for name, _ in CALLS + ONE_COLUMN_CALLS} == set(models.__all__)


@pytest.mark.parametrize(("name", "arguments"), CALLS + ONE_COLUMN_CALLS)
def test_every_library_gives_the_same_model(name, arguments):
    if name == "censored_regression":
        arguments = arguments | {"upper": Y}  # with nothing censored, building it compiles nothing
    expected, *others = (getattr(models, name)(**held_by(library, arguments)) for library in LIBRARIES)
    for model in others:
        assert_same((model.data, model.observed, model.coords), (expected.data, expected.observed, expected.coords))


@pytest.mark.parametrize(("name", "arguments"), CALLS)
def test_any_argument_in_another_order_is_refused(name, arguments):
    columns = held_by("pandas", arguments)
    for argument, values in columns.items():
        with pytest.raises(ValueError, match=rf"(?=.*`{argument}`).* same index in different orders. Use sort_index"):
            getattr(models, name)(**columns | {argument: values[::-1]})


def test_columns_inside_a_dict_or_a_list_are_compared_too():
    groups = {"dose": pd.Series(DOSE), "period": pd.Series(PERIOD)[::-1]}
    with pytest.raises(ValueError, match=r"`groups\['period'\]` and `groups\['dose'\]` have the same index"):
        models.mixed_effects(Y, groups)
    table = pd.Series([3, 5, 2], DOSES)
    with pytest.raises(ValueError, match=r"`counts\[1\]` and `counts\[0\]` have the same index"):
        models.grouped_normal([table, table.sort_values()], [0, 1, 2, 3])


def with_indexes(first, second):
    return models.normal_means(pd.Series(Y[:4], first), pd.Series(list("aabb"), second))


DAYS, PAIRS = pd.date_range("2020-01-01", periods=5), pd.MultiIndex.from_product([["p", "q"], [1, 2]])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([0, 2, 3, 7], None),
        ([7, 0, 3, 2], None),
        ([0, 1, 0, 1], None),
        ([0, 0, 1, 1], None),
        ([0, 1, 0, 1], [0, 1, 0, 1]),
        ([1, 3, 5, 7], [2, 4, 6, 8]),
        (PAIRS, None),
        (DAYS[:4], None),
    ],
    ids=["filtered", "filtered and sorted", "stacked", "repeated", "both stacked", "disjoint", "levels", "dates"],
)
def test_indexes_that_do_not_conflict_pair_by_position(first, second):
    for model in (with_indexes(first, second), with_indexes(second, first)):
        np.testing.assert_allclose(model.data["mean"], Y[:4].reshape(2, 2).mean(1))


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ([0, 1, 2, 5], [0, 1, 3, 5], "agree only in part: at position 2, row 3 would be paired with row 2"),
        ([1, 2, 3, 4], [3, 2, 1, 9], "agree only in part"),
        ([1, 1, 2, 3], [1, 2, 2, 3], "agree only in part"),
        ([0, 1, 0, 1], [0, 0, 1, 1], "different orders. Take both from one frame"),
        (PAIRS, PAIRS[::-1], "different orders"),
        ([1, np.nan, 2, 3], [np.nan, 1, 2, 3], "different orders"),
    ],
)
def test_indexes_that_conflict_are_refused(first, second, message):
    with pytest.raises(ValueError, match=message):
        with_indexes(first, second)


@pytest.mark.parametrize(
    ("first", "second", "message"), [(DAYS[1:], DAYS[:4], "as for a lag"), (None, [3, 0, 3, 1], "was resampled")]
)
def test_indexes_that_may_differ_on_purpose_get_a_warning(first, second, message):
    with pytest.warns(SamplingWarning, match=message):
        with_indexes(first, second)


def test_a_default_index_hides_no_conflict_and_polars_has_none():
    kept = pd.DataFrame({"x": X, "subject": DOSE}, range(5, 17))
    with pytest.raises(ValueError, match="`subject` and `x` have the same index"):
        models.growth_curves(pd.Series(Y), kept["x"], kept["subject"][::-1])
    assert_same(models.normal_means(pd.Series(Y)[::-1], pl.Series(DOSE)).observed["y"], Y[::-1])


def dictionary(labels, categories, ordered=True):
    codes = [None if label is None else categories.index(label) for label in labels]
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), categories, ordered=ordered)


def in_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


@pytest.mark.parametrize(
    ("group", "labels"),
    [
        (pl.Series(DOSE, dtype=pl.Enum(["none", *DOSES])), DOSES),
        (dictionary(DOSE, DOSES), DOSES),
        (pa.chunked_array([dictionary(DOSE[:4], ["low", "high"]), dictionary(DOSE[4:], DOSES)]), DOSES),
        (in_pandas(dictionary(DOSE, DOSES)), DOSES),
        (in_pandas(dictionary(DOSE, DOSES)).array, DOSES),
        (pd.Categorical(DOSE, pd.Index(DOSES, "string[pyarrow]")), DOSES),
        (pl.Series(DOSE, dtype=pl.Categorical), sorted(DOSES)),
        (dictionary(DOSE, DOSES, ordered=False), sorted(DOSES)),
        (in_pandas(dictionary(DOSE, DOSES, ordered=False)), sorted(DOSES)),
    ],
)
def test_an_order_runs_along_ordered_categories(group, labels):
    model = models.normal_means(Y, group, order="increasing")
    assert model.coords["group"].tolist() == labels
    np.testing.assert_allclose(model.data["mean"], [Y[np.array(DOSE) == label].mean() for label in labels])


@pytest.mark.parametrize("frame", [pl.DataFrame, lambda columns: pl.DataFrame(columns).to_arrow()])
def test_labels_in_a_frame_keep_their_kind_and_order(frame):
    days = [datetime.date(2020, 1, 1 + day) for day in PERIOD]
    groups = frame({"dose": pl.Series(DOSE, dtype=pl.Enum(DOSES)), "day": days, "id": GROUP + 2**60, "late": X > 0})
    coords = models.mixed_effects(Y, groups, pl.Series(X)).coords
    assert {name: np.asarray(labels).tolist() for name, labels in coords.items()} == {
        "coefficient": ["intercept", "x1"],
        "dose": DOSES,
        "day": ["2020-01-01", "2020-01-02"],
        "id": [2**60, 2**60 + 1, 2**60 + 2],
        "late": ["False", "True"],
    }


@pytest.mark.parametrize("series", [pl.Series, pa.array, lambda x: pa.array(x).dictionary_encode()])
@pytest.mark.parametrize("kind", [int, float, bool, Decimal])
def test_a_null_response_is_missing(series, kind):
    y = series([kind(1), None, kind(0), kind(1)])
    np.testing.assert_array_equal(models.normal_sample(y).observed["y"], [1, np.nan, 0, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"groups": {"g": dictionary([*DOSE[1:], None], DOSES)}}, r"`groups\['g'\]` must be a label in every row"),
        ({"groups": {"g": dictionary([*DOSE[1:], None], DOSES, False)}}, "must be a label in every row"),
        ({"groups": pl.DataFrame({"g": [*DOSE[1:], None]})}, "must be a label in every row"),
        ({"groups": pl.LazyFrame({"g": DOSE})}, r"`groups` must be .* collect\(\) it"),
        ({"groups": pd.DataFrame(np.c_[GROUP, PERIOD], columns=["g", "g"])}, "`groups` must have distinct column"),
        ({"X": pa.table([X, Y], ["a", "a"])}, "`X` must have distinct column names"),
        ({"X": pl.DataFrame({"a": [*X[1:], None]})}, "`X` must be finite"),
        ({"X": pl.DataFrame({"a": X, "b": [datetime.date(2020, 1, 1)] * 12})}, "`X` must hold only numbers"),
        ({"y": pa.array(DOSE)}, "`y` must hold only numbers"),
        (
            {"groups": {"g": pa.chunked_array([dictionary(DOSE[:4], DOSES[::-1]), dictionary(DOSE[4:], DOSES)])}},
            "chunks whose ordered categories differ",
        ),
        ({"group": GROUP}, r"mixed_effects\(\) got an unexpected keyword argument 'group'"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.mixed_effects(**{"y": Y, "groups": {"g": GROUP}} | changes)


def test_new_rows_are_taken_as_the_fitted_ones_are():
    inputs = models.mixed_effects(Y, {"dose": DOSE}, pd.DataFrame({"a": X, "b": PERIOD})).inputs
    new = {"groups": {"dose": ["mid", "high"]}, "X": {"b": [1, 0], "unused": ["p", "q"], "a": [5.0, 7.0]}}
    for library in LIBRARIES:
        rows = inputs(**held_by(library, new))
        assert rows["X"].tolist() == [[1, 5, 1], [1, 7, 0]] and rows["dose"].tolist() == [2, 0]
    groups, covariates = held_by("pandas", new).values()
    assert inputs(dose="mid", X=covariates[["b", "a"]].iloc[0])["X"].tolist() == [[1, 5, 1]]
    for labels in ({"groups": groups}, {"dose": groups["dose"]}):
        with pytest.raises(ValueError, match="same index in different orders"):
            inputs(**labels, X=covariates[::-1])
    with pytest.raises(ValueError, match="`subject` and `x` have the same index"):
        models.growth_curves(Y, X, DOSE).inputs(x=pd.Series([1, 2]), subject=groups["dose"][::-1])
