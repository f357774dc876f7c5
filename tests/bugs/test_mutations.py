"""A damaged model or data file is read, or is refused in our own words. A hang would stop the tests."""

import re
import warnings

import numpy as np
import pytest

from jgibbs._languages.bugs.data import files
from jgibbs._languages.bugs.data.arrays import data_of
from jgibbs._languages.bugs.source import BugsError, Source
from tests.bugs.helpers import front, network
from tests.bugs.test_data import FILES

MODELS = [
    """var p[N, 3]; data { for (i in 1:N) { c[i] <- x[i] - mean(x) } } model {
    for (i in 1:N) { z[i] ~ dcat(w[]); logit(p[i, 1]) <- b[z[i]] * c[i]; y[i] ~ dbin(p[i, 1], 9) T(1, ) }
    w[1:2] ~ ddirch(rep(1, 2)); b[1:2] ~ dmnorm(c(0, 0), A[, ]); r <- rank(b) %*% inverse(A) }""",
    """model { s[1] ~ dnorm(0, 1.0E-2); for (t in 2:N) { e[t] ~ dt(0, 1, 3); s[t] <- s[t - 1] + sum(e[2:t]) ^ 2 }
    for (i in 1:N) { u[i] ~ dweib(2, exp(s[i])); y[i] ~ dinterval(u[i], x[]); for (j in 1:y[i]) { k[i, j] <- j } } }""",
]
DATA = {"N": 5, "x": [1, 2, 3, 4, 5], "y": [1, 2, 2, 1, 3], "A": [[2, 1], [1, 3]]}
EXTRAS = [
    *"()[]{},:;~-*/^.#\"'\\\n\0\u00e9%=<!",
    "0",
    "-1",
    "1e9",
    "1e999",
    "0.5",
    "NA",
    "<-",
    "[]",
    "c()",
    "list(",
    "dim",
]


def mutated(text, random):
    tokens = re.findall(r"[\w.]+|\s+|<-|.", text, re.DOTALL)
    for _ in range(random.integers(1, 3)):
        place, kind = random.integers(len(tokens)), random.integers(8)
        alike = [token for token in tokens if token[0].isalnum() == tokens[place][0].isalnum()]
        options = [[], [random.choice(EXTRAS) or "\0"], [tokens[place], random.choice(tokens)], [random.choice(alike)]]
        tokens[place : place + 1] = options[min(kind, 3)]
    return "".join(tokens)[: None if random.random() < 0.95 else random.integers(len(text))]


@pytest.mark.parametrize(
    ("read", "count"),
    [
        (network, 150),
        pytest.param(network, 2000, marks=pytest.mark.slow),
        pytest.param(front, 600, marks=pytest.mark.slow),
    ],
)
def test_mutated_models(read, count):
    random, refused = np.random.default_rng(count), 0
    for number in range(count):
        text = mutated(MODELS[number % 2], random)
        try:
            read(text, **DATA)
        except BugsError as error:
            refused += 1
            assert str(error).endswith("^")
        except Exception as error:
            raise AssertionError(text) from error
    assert 0.3 * count < refused < 0.95 * count


@pytest.mark.parametrize("count", [500, pytest.param(10_000, marks=pytest.mark.slow)])
def test_mutated_data(count):
    random, refused = np.random.default_rng(count), 0
    for number in range(count):
        text = mutated(list(FILES.values())[number % len(FILES)], random)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                data_of(files.from_text(Source.of_text("The file", text)), {"N", "x", "Y"})
        except Exception as error:
            refused += 1
            assert isinstance(error, ValueError) and re.match(r"The file|`\w` (in|has)", str(error)), (text, error)
    assert 0.3 * count < refused < 0.95 * count
