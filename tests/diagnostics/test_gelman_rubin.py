import dataclasses

import numpy as np
import pytest
from scipy import special, stats

from jgibbs.diagnostics import gelman_rubin

CHAINS = np.array([[1, 2, 3, 4], [2, 4, 6, 8], [5, 6, 7, 9]], float)


def test_agrees_with_coda_and_with_the_1992_paper():
    result = gelman_rubin(CHAINS)
    assert (result.rhat, result.rhat_upper) == pytest.approx((1.790337, 3.470462), abs=1e-6)  # coda 0.19-4
    assert (result.mean, result.scale**2, result.df) == pytest.approx((4.75, 8.895833, 4.695026), abs=1e-6)
    assert (result.lower, result.upper) == pytest.approx(stats.t.interval(0.95, 4.695026, 4.75, 8.895833**0.5))
    assert gelman_rubin(CHAINS, correction="1992").rhat == pytest.approx(2.032896, abs=1e-6)


def test_the_1992_factor_is_infinite_where_it_would_be_negative():
    apart = [[1, 2, 3, 4], [11, 12, 13, 14]]
    assert gelman_rubin(apart).rhat == pytest.approx(9.525957, abs=1e-6)
    assert gelman_rubin(apart, correction="1992").rhat == np.inf


def test_each_scalar_is_judged_alone_whatever_its_offset_and_units():
    result = gelman_rubin(np.stack([CHAINS, CHAINS + 1e12, CHAINS * 1e-100, CHAINS * 1e100], -1).reshape(3, 4, 2, 2))
    np.testing.assert_allclose(result.rhat, np.full((2, 2), 1.790337), atol=1e-6)


@pytest.mark.parametrize(("transform", "back"), [("log", np.exp), ("logit", special.expit)])
def test_transformed_scales(transform, back):
    plain, result = gelman_rubin(CHAINS), gelman_rubin(back(CHAINS), transform=transform)
    expected = dataclasses.replace(plain, lower=back(plain.lower), upper=back(plain.upper))
    assert dataclasses.astuple(result) == pytest.approx(dataclasses.astuple(expected))


def test_constant_and_stuck_chains_differ():
    assert np.isnan(gelman_rubin(np.full((3, 5), 0.1)).rhat)
    assert gelman_rubin(np.repeat([[0.1], [0.2], [0.4]], 5, 1)).rhat == np.inf


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1, 2, 3], {}, "`x` must have the axes"),
        ([[1, 2, 3]], {}, "at least 2 chain"),
        ({"mu": CHAINS}, {}, "`x` must be one array"),
        (CHAINS, {"correction": "1998"}, "`correction`"),
        (CHAINS, {"transform": "logit"}, "strictly between 0 and 1"),
        (CHAINS, {"level": 95}, "`level`"),
    ],
)
def test_mistakes_are_named(x, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gelman_rubin(x, **options)
