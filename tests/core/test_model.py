import jax.numpy as jnp
import pytest

import jgibbs as jg
from tests.examples import pair, y_given_x


def test_a_model_prints_its_sweep():
    sweep = jg.collapsed(jg.every(2, jg.slice_sampler("x", lambda state, data: 0.0)), y=y_given_x)
    assert repr(pair(name="pair", kernel=sweep)).splitlines() == [
        "Model 'pair'. Each sweep makes these updates in turn:",
        "  variables  update",
        "  x          slice sampling, with y integrated out, every 2 sweeps",
        "  y          exact draw",
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"init": None}, "`init` must be a dict"),
        ({"init": {"x": 0.0}}, "looked up 'y'"),
        ({"init": {"x": 0.0, "y": 0.0, "z": 0.0}}, r"`init` gives \['z'\], which no block updates"),
        ({"init": {"y": 0.0}}, "`log_density` looked up 'x'"),
        ({"data": {"rho": "high"}}, r"`data\['rho'\]` must be a number"),
        ({"data": {"r": 0.5}}, "looked up 'rho'"),
        ({"log_density": lambda state, data: jnp.zeros(2)}, "must return one number"),
        ({"log_density": 3}, "`log_density` must be a function"),
        ({"derived": lambda state, data: {"x": 1.0}}, "`derived` returns names that the state has too"),
        ({"derived": lambda state, data: {"chain": 1.0}}, "rename those variables"),
        ({"support": {"z": "positive"}}, r"`support` names \['z'\]"),
        ({"dims": {"x": ("a",)}}, r"`dims\['x'\]` must be 0 distinct"),
        ({"observed": {"v": [1, 2]}, "dims": {"v": "a"}, "coords": {"a": [1, 2, 3]}}, "has 2 elements along 'a'"),
    ],
)
def test_mistakes_are_named_before_anything_compiles(changes, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.sample(0, pair(**changes))
    assert not compilations
