"""What multiplies a site before anything else uses it, as `tau` does in `tau * z`. A wrong guess only wastes time."""

from typing import NamedTuple

import numpy as np

from jgibbs._core.graph import Graph, Step
from jgibbs._core.host.rules import RULES
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.dependence import Shape, positions
from jgibbs._derive.analysis.facts import as_it_is
from jgibbs._derive.graphs.reach import inputs_behind

_MOVES = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "gather", "copy", "name")


class Multiplier(NamedTuple):
    number: int  # of a value in the program's graph
    places: np.ndarray  # for each of the site's elements, the flat position in that value of what multiplies it
    sites: frozenset[str]  # those that the value depends on
    axis: int | None = None  # of the site, if the value is a matrix that acts along it; `places` are then its entries'


class _Product(NamedTuple):
    """An array whose elements are the site's at `origins`, after the multipliers."""

    origins: np.ndarray
    multipliers: tuple[Multiplier, ...]


def multipliers_of(blanket: Blanket, made_from_it: tuple[int, np.ndarray] | None = None) -> tuple[Multiplier, ...]:
    """Or those of a value that is made from the site, given its number and the element behind each of its own."""
    program, site = blanket.program, blanket.site
    graph = program.part(blanket.terms)
    own = graph.inputs[len(program.constants) + program.sites.index(site)]
    number, origins = made_from_it or (own, positions(site.shape))
    products = {number: _Product(origins, ())}
    for step in graph.steps:
        sides = [side for side, number in enumerate(step.inputs) if number in products]
        if len(sides) == 1 and (found := _next(blanket, graph, step, sides[0], products[step.inputs[sides[0]]])):
            products[step.outputs[0]] = found
    return max((product.multipliers for product in products.values()), key=len)


def _next(blanket: Blanket, graph: Graph, step: Step, side: int, product: _Product) -> _Product | None:
    if step.name in _MOVES and side == 0:
        indices = [blanket.structure.facts.values.ask(number, as_it_is) for number in step.inputs[1:]]
        moved = None if any(x is None for x in indices) else RULES[step.name](step.params, product.origins, *indices)
        return None if moved is None else product._replace(origins=np.asarray(moved))
    if step.name not in ("mul", "dot_general"):
        return None
    other, shape = step.inputs[1 - side], graph.types[step.outputs[0]].shape
    first = len(blanket.program.constants)
    (behind,) = inputs_behind(graph.only([other]))
    sites = frozenset(blanket.program.sites[place - first].name for place in behind if place >= first)
    if blanket.site.name in sites:
        return None
    places = positions(graph.types[other].shape)
    if step.name == "dot_general":
        return _times_matrix(step, side, product, Multiplier(other, places, sites), blanket.site.shape)
    origins, places = np.broadcast_to(product.origins, shape), np.broadcast_to(places, shape)
    if not sites:
        return product._replace(origins=origins)
    own_places = np.zeros(blanket.size, int)
    own_places[origins.clip(0, blanket.size - 1)] = places
    # An element that several values multiply, as a factor's loadings do, has no one scale.
    if not np.array_equal(own_places[origins.clip(0, blanket.size - 1)], places):
        return None
    return _Product(origins, (*product.multipliers, Multiplier(other, own_places.reshape(blanket.site.shape), sites)))


def _times_matrix(step: Step, side: int, product: _Product, matrix: Multiplier, shape: Shape) -> _Product | None:
    """By a square one that depends on other sites, such as a Cholesky factor."""
    summed, batch = step.params["dimension_numbers"]
    if not matrix.sites or batch[0] or len(summed[side]) != 1:
        return None
    origins = np.moveaxis(product.origins, summed[side][0], -1)
    size, indices = origins.shape[-1], np.unravel_index(origins.clip(0, np.prod(shape) - 1), shape)
    axes = [axis for axis, index in enumerate(indices) if shape[axis] == size and (index == np.arange(size)).all()]
    if matrix.places.shape != (size, size) or not axes or {m.axis for m in product.multipliers} - {None, axes[0]}:
        return None
    matrix = matrix._replace(places=matrix.places if summed[1 - side][0] else matrix.places.T, axis=axes[0])
    return _Product(np.moveaxis(origins, -1, -1 if side == 0 else 0), (*product.multipliers, matrix))
