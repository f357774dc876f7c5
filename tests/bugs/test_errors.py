import numpy as np
import pytest

import jgibbs as jg

PRIOR = "m ~ dnorm(0, 1); "
NA = np.nan


def test_an_error_has_the_file_the_line_a_caret_the_element_its_value_and_a_remedy(tmp_path):
    path = tmp_path / "seeds.bug"
    path.write_text("model {\r\n  p ~ dunif(0, 1)\r\n  for (i in 1:2) {\r\n\tr[i] ~ dbin(p, n[i])\r\n  }\r\n}")
    with pytest.raises(ValueError) as caught:
        jg.from_bugs(path, {"r": [1, 7], "n": [5, 5]})
    assert str(caught.value).splitlines() == [
        f"{path}, line 4: `r[2]` is 7 in the data, but `dbin` here gives at most 5. Mend the data, or the relation.",
        "    r[i] ~ dbin(p, n[i])",
        "    ^",
    ]


@pytest.mark.parametrize(
    ("relations", "data", "message"),
    [
        ("y ~ dnorm(0, 1", {}, "cannot stand here"),
        ("if (m > 0) { y <- 1 }", {}, "BUGS has no `if`"),
        ("y <- 1 & 2", {}, "Write &&"),
        ("y <- 3 %% 2", {}, r"trunc\(a / b\)"),
        ("lgoit(y) <- 1", {}, "Did you mean `logit`"),
        ("y ~ dnrom(0, 1)", {}, "Did you mean `dnorm`"),
        ("y <- exq(1)", {}, "Did you mean `exp`"),
        ("y ~ dnorm(0)", {}, "the mean, precision, so 2 in all; here it has 1"),
        ("y ~ dnorm(Age, 1)", {"age": 1}, "`Age` is neither in the data.*Did you mean `age`"),
        ("y ~ dnorm(x, 1)", {"x": [1, 2]}, "mean of `dnorm` must be one number; it is a vector of 2"),
        ("y[1:2] ~ dnorm(0, 1)", {}, "left side is a vector of 2, and the right side one number"),
        ("for (i in 1:2) { y[i] ~ dnorm(0, x[i]) }", {"x": [1, -2]}, "precision .* positive .* -2 when i = 2"),
        ("y ~ dunif(2, 1)", {}, "above the lower end"),
        ("y ~ dwish(A, 3)", {"A": [[1, 2], [2, 1]]}, "positive definite"),
        ("y ~ dnorm(0, 1) T(2, 1)", {}, "leaves it no value"),
        (PRIOR + "y ~ dnorm(m, 1) I(0, )", {}, "as censoring"),
        (PRIOR + "y ~ dpois(exp(m))", {"y": 1.5}, "`y` is 1.5 in the data, but `dpois` gives whole numbers"),
        (PRIOR + "y ~ dlnorm(m, 1)", {"y": 0}, "never gives exactly that"),
        (PRIOR + "y ~ dnorm(m, 1) T(0, )", {"y": -1}, "at least 0"),
        (PRIOR + "y ~ dmulti(c(1, exp(m)), 4)", {"y": [1, 2]}, "must sum to 4"),
        (PRIOR + "y ~ dmnorm(c(m, m), A)", {"y": [1, NA], "A": np.eye(2)}, r"`y\[2\]` is NA, but others"),
        (PRIOR + "t ~ dnorm(m, 1); y ~ dinterval(t, 5)", {"y": 1, "t": 5}, "a censored value must be NA"),
        (PRIOR + "t ~ dnorm(m, 1); y ~ dinterval(t, 5)", {"y": 2}, "from 0 to 1"),
        (PRIOR + "y ~ dnorm(m * log(x), 1)", {"y": 1, "x": -1}, "make part of this relation undefined"),
        ("for (i in 1:3) { y[i] <- x[i] }", {"x": [1, 2]}, "is 3 when i = 3, but `x` is a vector of 2"),
        ("y <- x[g]", {"x": [1, 2], "g": 0}, "indices count from 1"),
        ("y <- x[1.5]", {"x": [1, 2]}, "no whole number"),
        ("y <- x[1, 1]", {"x": [1, 2]}, "takes 1 index; here it has 2"),
        ("y <- sum(x[2:1])", {"x": [1, 2]}, "range is empty"),
        ("z ~ dbern(0.5); y ~ dnorm(x[z], 1)", {"x": [1, 2], "y": 1}, "index of `x` can be 0"),
        ("z ~ dpois(1); y ~ dnorm(x[z + 1], 1)", {"x": np.arange(50), "y": 1}, "To bound an unknown index"),
        ("z ~ dcat(c(1, 1)); y <- x[z]", {"x": [1, NA]}, r"can pick `x\[2\]`"),
        ("y <- sum(x)", {"x": [1, NA]}, r"`x\[2\]` is needed here, but is NA"),
        ("x[1] <- 1; x[3] <- 1; y <- sum(x[])", {}, r"`x\[2\]` is needed here, but has neither"),
        ("y <- x + B", {"x": [1, 2], "B": np.eye(2)}, "Only a single number is repeated"),
        ("y <- 1; y ~ dnorm(0, 1)", {}, "defined a second time"),
        ("for (i in 1:2) { y ~ dnorm(0, 1) }", {}, "several turns"),
        (PRIOR + "y <- m", {"y": 1}, "also has a value in the data"),
        ("n ~ dpois(1); for (i in 1:n) { y[i] <- 1 }", {}, "must follow from the data, and `n` does not"),
        ("a ~ dnorm(y, 1); y ~ dnorm(a, 1)", {"y": 1}, "`a` depends on itself, by way of `y`"),
        ("y <- y + 1", {}, "`y` depends on itself"),
        ("y[] ~ ddirch(c(1, 1))", {}, "Nothing gives the size"),
        (PRIOR + "n ~ dnorm(0, 1); y ~ dsum(m, exp(n))", {"y": 1}, "of stochastic nodes in no other sum"),
        ("t ~ dnorm(0, 1); y ~ dinterval(t, c(2, 0))", {"y": 2}, "in rising order"),
        ("t ~ dnorm(0, 1); y ~ dround(t, 1)", {"y": 0.26}, "more digits"),
        ("y ~ dflat()", {}, "flat prior"),
        ("y <- " + "exp(" * 100 + "1" + ")" * 100, {}, "nested more than 60 deep"),
        ("for (i in 1:2) { " * 13 + "y <- 1" + "}" * 13, {}, "nested 12 deep"),
        ("for (i in 1:1e6) { for (j in 1:1e6) { y[i, j] <- 1 } }", {}, "the limit is 50,000,000"),
        ("y[1e4, 1e4] <- 1", {}, "20,000,000 nodes in all"),
        ("y <- 1;" * 5001, {}, "5,000 relations"),
        (" " * 10**6, {}, "1,000,000 characters"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_faults_are_named_before_anything_compiles(relations, data, message, compilations):
    with pytest.raises(ValueError, match=message):
        jg.from_bugs(f"model {{ {relations} }}", data)
    assert not compilations


def test_a_declaration_must_agree_with_the_data():
    with pytest.raises(ValueError, match="declared as a vector of 3, but in the data it is a vector of 2"):
        jg.from_bugs("var x[3]; model { y <- sum(x) }", {"x": [1, 2]})


def test_unused_data_are_mentioned_with_the_name_that_they_may_be_meant_for():
    with pytest.warns(jg.SamplingWarning, match="does not use `Y` from `data`. Did you mean `y`"):
        jg.from_bugs("model { y ~ dnorm(0, 1) }", {"Y": 1})


def test_initial_values_of_the_wrong_shape_or_name_are_pointed_out():
    text = "model { m ~ dnorm(0, 1); s <- 2 * m; y ~ dnorm(m, 1) }"
    with pytest.raises(ValueError, match="`m` is one number, but in `inits` it is a vector of 2"):
        jg.from_bugs(text, {"y": 1}, inits={"m": [1, 2]})
    with pytest.warns(jg.SamplingWarning, match=r"\['s'\], which are data or are worked out"):
        jg.from_bugs(text, {"y": 1}, inits={"s": 1, ".RNG.seed": 3})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("relations", "data", "message"),
    [
        (
            "z[1] <- 1; for (t in 2:3) { z[t] ~ dbern(z[t - 1] / 2); y[t] ~ dbern(z[t]) }",
            {"y": [NA, 0, 1]},
            r"line 1: No values .* make `y\[\d\]`, which is \d, possible",
        ),
        (
            "p ~ dunif(2, 3); for (i in 1:2) { y[i] ~ dbern(p / i ^ 2) }",
            {"y": [1, 1]},
            r"`y\[1\]`.* probability was 2\.",
        ),
    ],
)
def test_an_observation_that_no_start_allows_is_named(relations, data, message):
    with pytest.raises(ValueError, match=message):
        jg.sample(0, jg.from_bugs(f"model {{ {relations} }}", data), chains=8)
