"""A distribution's parameters: their number and shapes, and the ranges of those that are known."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jgibbs._languages.bugs.graph.indexing import require_room
from jgibbs._languages.bugs.graph.nodes import (
    Chosen,
    Known,
    Node,
    Read,
    applied,
    as_whole,
    known,
    padded,
    require_even,
    reshaped,
)
from jgibbs._languages.bugs.graph.rows import Rows, element
from jgibbs._languages.bugs.graph.variables import dropped, in_words
from jgibbs._languages.bugs.laws.base import COUNT, Demand, Law
from jgibbs._languages.bugs.laws.continuous import Uniform
from jgibbs._languages.bugs.laws.discrete import Categorical, Hypergeometric
from jgibbs._languages.bugs.laws.multivariate import Multinomial, Wishart
from jgibbs._languages.bugs.source import Place
from jgibbs._languages.bugs.syntax import Call

TAKE_WEIGHTS = (Categorical, Multinomial)  # these can be padded with zeros, and are divided by their sum


def bound_parameters(law: type[Law], call: Call, given: Sequence[Node], rows: Rows, is_checked: bool) -> list[Node]:
    """Vectors and matrices get back their axes of length 1. `given` are the call's last arguments."""
    names = law.parameter_names()[: len(law.demands) - (law is Hypergeometric)]
    if len(given) != len(names):
        wanted = f"the {', '.join(names)}" if names else "no parameters"
        raise call.place.error(f"`{call.name}` takes {wanted}, so {len(names)} in all; here it has {len(given)}.")
    require_even(given[law in TAKE_WEIGHTS :])
    length, found = length_of_value([x for x, demand in zip(given, law.demands, strict=False) if demand.ndim]), []
    texts = call.arguments[len(call.arguments) - len(given) :]
    for node, name, demand, text in zip(given, names, law.demands, texts, strict=False):
        subject, shape = f"The {name} of `{call.name}`", (length,) * demand.ndim
        if node.shape != dropped(shape):
            remedy = "" if demand.ndim else " Give it an index, within a loop."
            raise text.place.error(f"{subject} must be {in_words(shape)}; it is {in_words(node.shape)}.{remedy}")
        found.append(reshaped(padded(as_whole(node) if demand is COUNT else node, 0), shape))
        if is_checked:
            _require(demand, found[-1], subject, text.place, rows)
    if is_checked:
        _require_agreement(law, call, found, rows)
    if law in TAKE_WEIGHTS and not _sums_to_one(given[0]):
        found[0] = applied(_normalised, found[:1], found[0].shape)
    return [*found, _possible_counts(call, found, rows)] if law is Hypergeometric else found


def length_of_value(parameters: Sequence[Node]) -> int:
    return next((node.shape[0] for node in parameters[:1] if node.shape), 1)


def _require(demand: Demand, node: Node, subject: str, place: Place, rows: Rows) -> None:
    if isinstance(node, Known) and (is_wrong := ~demand.is_met(node.value)).any():
        where, when = rows.first(is_wrong)
        value = np.array2string(element(node.value, where), separator=", ", threshold=16).replace("\n", "")
        raise place.error(f"{subject} must be {demand.words}; it is {value.rstrip('.')}{when}. Mend it, or its data.")


def require_rising_cuts(call: Call, cuts: Node, rows: Rows) -> None:
    if cuts.shape:
        demand = Demand("in rising order", lambda x: (x[..., 1:] >= x[..., :-1]).all(-1))
        _require(demand, cuts, "The cuts of `dinterval`", call.arguments[1].place, rows)


def _require_agreement(law: type[Law], call: Call, parameters: Sequence[Node], rows: Rows) -> None:
    """Of a parameter whose range depends on the others."""
    values: list[Any] = [node.value if isinstance(node, Known) else None for node in parameters]
    if law is Wishart:
        size = parameters[0].shape[0]
        place, demand = 1, Demand(f"above {size - 1}", lambda df: df > size - 1)
    elif law is Uniform and values[0] is not None:
        place, demand = 1, Demand("above the lower end", lambda upper: upper > values[0])
    elif law is Hypergeometric and values[0] is not None and values[1] is not None:
        place, demand = 2, Demand("at most the two groups together", lambda drawn: drawn <= values[0] + values[1])
    else:
        return
    subject = f"The {law.parameter_names()[place]} of `{call.name}`"
    _require(demand, parameters[place], subject, call.arguments[place].place, rows)


def _normalised(weights: Any) -> Any:
    """Weights that are negative, or all 0, stay so, and make every value impossible."""
    total = weights.sum(-1, keepdims=True)
    return weights / jnp.where(total > 0, total, 1)


def _sums_to_one(node: Node) -> bool:
    """Whether each vector is known to, or is one whole Dirichlet. Left undivided, that keeps its conjugate update."""
    read = node.candidates if isinstance(node, Chosen) else node
    if not isinstance(read, Read) or not node.shape or node.lengths is not None:
        return False
    variable, table = read.variable, read.table
    is_known = variable.is_known[table]
    known_total = np.where(is_known, variable.values[table], 0).sum(-1)
    is_fine = is_known.all(-1) & (abs(known_total - 1) < 1e-12)
    if variable.simplices is not None and (np.diff(table) > 0).all():
        first, length = np.moveaxis(variable.simplices[table], -1, 0)
        is_one = (np.where(is_known, first.max(-1, keepdims=True), first) == first.max(-1, keepdims=True)).all(-1)
        is_fine |= is_one & (known_total == 0) & ((~is_known).sum(-1) == length.max(-1)) & (first.max(-1) >= 0)
    return bool(is_fine.all())


def _possible_counts(call: Call, parameters: Sequence[Node], rows: Rows) -> Known:
    largest = [node.value.max() for node in (parameters[0], parameters[2]) if isinstance(node, Known)]
    if not largest:
        raise call.place.error(f"`{call.name}` needs the first group's size, or the number drawn, to be data.")
    require_room(rows.size * (min(largest) + 1), call.place)
    return known(np.arange(max(min(largest), 0) + 1).reshape(*rows.ones, -1), 1)
