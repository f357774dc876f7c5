import numpy as np
import pytest

from jgibbs._derive.checks.validation import summands_at
from jgibbs._languages.bugs.graph.pieces import Role
from jgibbs._languages.bugs.tracing.terms import is_sampled_as_log
from tests.bugs.helpers import front
from tests.bugs.plain import Interpreter, RandomModel

SEEDS = [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 100))]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_vectorised_model_is_the_plain_one_element_by_element(seed, x64):
    model = RandomModel(seed)
    plain = Interpreter(model)
    shares = {name: model.pick([0, 0, 0.6, 1]) for name in plain.shapes}
    seen = {key: plain.values[key] for key in plain.log_densities if model.random.random() < shares[key[0]]}
    traced = front(model.text, **model.data, **{name: plain.array(name, seen) for name, _ in seen})
    values = {name: plain.array(name, plain.values) for name in plain.shapes}
    program, state = traced.program, {"_nothing": np.zeros(())}
    for number, name in traced.sites.items():
        piece = traced.pieces[number]
        own = values[piece.statement.variable.name].ravel()[piece.statement.positions]
        state[name] = (np.log(own) if is_sampled_as_log(piece) else own).astype(program.site(name).dtype)

    quantities = {quantity.name: quantity.value for quantity in program.on_host(program.quantities, state)}
    for name, expected in values.items():
        np.testing.assert_allclose((state | quantities)[name], expected, 1e-9, 1e-9, err_msg=f"{name} in {model.text}")
    if seen:
        assert quantities["deviance"] == pytest.approx(-2 * sum(plain.log_densities[key] for key in seen))

    found = {}
    for piece, summands in zip(traced.piece_of_term, summands_at(program, program.terms, state), strict=True):
        for row in np.ndindex(piece.statement.rows.shape) if piece else ():
            variable = piece.statement.variable
            index = tuple(int(i) + 1 for i in np.unravel_index(piece.statement.positions[row], variable.shape))
            # A state whose innovation is normal has taken over that density.
            key = variable.name + "b" * ((variable.name, index) not in plain.log_densities), index
            start = -np.log(plain.values[key]) if is_sampled_as_log(piece) else 0
            found[key] = found.get(key, start) + np.broadcast_to(summands, piece.statement.rows.shape)[row]
    assert set(found) >= set(seen)
    assert found == pytest.approx({key: plain.log_densities[key] for key in found}, rel=1e-9, abs=1e-9), model.text

    barren = {name for number, name in traced.sites.items() if traced.pieces[number].role is Role.BARREN}
    assert barren.isdisjoint(program.reads(program.terms))
    assert len(found) == len(seen) + sum(program.site(name).size for name in set(traced.sites.values()) - barren)
