"""Each value is JAGS 4's, unless its line says otherwise."""

import numpy as np
import pytest
from scipy import linalg, stats

from tests.bugs.helpers import network, worked_out

DATA = {"v": [3, 1, 2], "B": [[1, 3], [2, 4]], "A": [[2, 1], [1, 3]], "k": 3}


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("c(-3^2, 2^2^3, 4^-1, 3**2, 12/3/2, 12/3*2, 5-2-1, - -1)", [-9, 256, 0.25, 9, 2, 8, 2, 1]),
        ("c(1.5E1, .5, 2., 1e-1)", [15, 0.5, 2, 0.1]),
        ("c(2:k-1, -1:0, 1:2*2)", [1, 2, -1, 0, 2, 4]),
        ("c(2 - 1 == 1, 0 && 1 || 1, !0, !2 == 3, 3 != 3, 1 < -1, 2 >= 2)", [1, 1, 1, 1, 0, 0, 1]),
        ("c(round(1.5), round(-1.5), trunc(-0.7), step(0), equals(k, 3), abs(-2))", [2, -1, 0, 1, 1, 2]),
        ("c(0 * log(0), log(0) * 0 * 2, ifelse(k > 3, 1 / 0, 7))", [0, 0, 7]),
        ("c(sum(v, B), prod(v), max(v, 0), min(B, v), mean(B), sd(v))", [16, 6, 3, 1, 2.5, 1]),
        ("c(sort(v), rank(c(2, 2, 1)), order(v))", [1, 2, 3, 2, 3, 1, 2, 3, 1]),
        ("c(B, t(B), length(B), dim(B), dim(v))", [1, 2, 3, 4, 1, 3, 2, 4, 4, 2, 2, 3]),
        ("c(rep(v[1:2], 2), rep(v, c(1, 0, 2)), rep(7, k))", [3, 1, 3, 1, 3, 2, 2, 7, 7, 7]),
        ("c(v[c(3, 1)], v[v], B[2, ], B[, 2], k[1])", [2, 3, 2, 3, 1, 2, 4, 3, 4, 3]),
        ("c(v %*% v, v[1:2] %*% B, B %*% v[1:2], B %*% A, inprod(B, A))", [14, 5, 13, 6, 10, 5, 8, 10, 14, 19]),
        ("c(inverse(A), logdet(A))", [0.6, -0.2, -0.2, 0.4, np.log(5)]),
        ("mexp(B - 3 * A)", linalg.expm([[-5, 0], [-1, -5]])),
        ("c(interp.lin(0, 1:3, v), interp.lin(2.5, 1:3, v), interp.lin(9, 1:3, v))", [3, 1.5, 2]),
        ("c(dinterval(1, 1:2), dinterval(1.1, 1:2), dround(1.26, 1), dsum(v, v))", [0, 1, 1.3, 6, 2, 4]),
        ("c(phi(1), probit(0.1), icloglog(0), cloglog(0.5))", [stats.norm.cdf(1), -1.2815516, 0.6321206, -0.3665129]),
        ("c(ilogit(0), logit(0.2), logfact(4), loggam(4), arctan(1))", [0.5, *np.log([0.25, 24, 6]), np.pi / 4]),
        ("c(equals(0.1 + 0.2, 0.3), 0.1 + 0.2 == 0.3, v[0.1 * 3 * 10], dround(2.5, 0))", [1, 0, 2, 2]),
        ("c(qnegbin(0.5, 0.3, 2), dnegbin(0, 0.3, 0), dnegbin(1, 1, 2))", [4, 1, 0]),
        ("pnorm(v, 2, 4)", stats.norm.cdf([2, -2, 0])),
    ],
)
def test_expressions(expression, expected):
    np.testing.assert_allclose(worked_out(expression, **DATA), expected, 1e-6, 1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("model { y[2] <- y[1] + 1 \n y[1] <- n; n = 4 }", [4, 5]),
        ("var y[k + 1], unused; model{ y[1] <- 1 /* a\n b */ y[3] <- 2 # c\n }", [1, np.nan, 2, np.nan]),
        ("model; { for (i in 2:1) { y[i] <- 5 }; for (k in 1:2) { y[k] <- k }; y[3] <- k };", [1, 2, 3]),
        ("model { for (i in v[2:3]) { log(y[i]) <- 0 } }", [1, 1]),
        ("model { n <- length(v); for (i in 1:n) { y[v[i]] <- i } }", [2, 3, 1]),
        ("model { for (i in 1:2) { for (j in i:k) { y[j, i] <- sum(v[i:j]) } } }", [3, np.nan, 4, 1, 6, 3]),
        ("model { for (i in 1:2) { y[i, 1:i] <- sort(v[1:i]) + sd(c(0, 2) * sqrt(2)) } }", [5, np.nan, 3, 5]),
        ("data { T <- 3; for (t in 1:T) { I[t] <- t } } model { y <- I * T }", [3, 6, 9]),
        ("model { y[1] <- 1; for (t in 2:6) { y[t] <- y[t - 1] + v[1 + (y[t - 1] > 4)] } }", [1, 4, 7, 8, 9, 10]),
    ],
)
def test_relations(text, expected):
    np.testing.assert_allclose(network(text, **DATA).variables["y"].values, expected)


def test_a_data_block_draws_once_and_in_order():
    text = "data { z[1] <- 0; for (t in 2:20) { z[t] ~ dunif(z[t - 1], z[t - 1] + 1) } } model { y <- z }"
    first, second = (network(text).variables["y"].values for _ in range(2))
    assert (first == second).all() and (np.diff(first) > 0).all() and (np.diff(first) < 1).all()
    assert len(np.unique(np.diff(first))) == 19
