"""Holding a `Program` against its NumPyro source at a few points, in one small compiled program."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._core.reads import needed_equations
from jgibbs._derive.lookups import UNDISTURBED, Overrun, Watcher
from jgibbs._derive.source_lines import line_of_equation
from jgibbs._languages.numpyro.checks import require_sums_of_one
from jgibbs._languages.numpyro.front import Front
from jgibbs._languages.numpyro.reference import Reference, references

_TOLERANCE = 1e-4  # relative; constants in float32 leave NumPyro this far off
_MOST_SMALL_LABELS = 8
_UNOPTIMISED: Any = {"xla_backend_optimization_level": 0}


class _Point(NamedTuple):
    outputs: dict[int, Any]
    overrun: Overrun
    references: dict[str, Reference]


class _Probe:
    """Evaluates our terms and NumPyro's."""

    def __init__(self, front: Front) -> None:
        program = front.program
        self.lookups: list[Any] = []
        bounds = [end for site in program.sites.values() for end in (site.lower, site.upper)]
        wanted = [*(term.log_density for term in program.terms), *program.deterministic.values(), *bounds]
        results = [program.jaxpr.outvars[output] for output in wanted]
        debug_info = program.jaxpr.debug_info.with_unknown_names()
        equations = needed_equations(program.jaxpr, results)[0]
        jaxpr = program.jaxpr.replace(eqns=equations, outvars=results, debug_info=debug_info)

        def evaluate(state: State, disturbed: Array) -> _Point:
            watcher = Watcher(disturbed)
            found, overrun = watcher.evaluate(jaxpr, program.constants, *(state[name] for name in program.sites))
            outputs, self.lookups = dict(zip(wanted, found, strict=True)), watcher.lookups
            visible = state | {name: outputs[output] for name, output in program.deterministic.items()}
            values = {name: visible[front.names[name]] for name in front.latent}
            return _Point(outputs, overrun, references(front.run, values, front.imputed))

        self._evaluate = _compiled_in_haste(evaluate, front.examples[0], np.int64(UNDISTURBED))

    def __call__(self, state: State, disturbed: int = UNDISTURBED) -> _Point:
        return self._evaluate(state, np.int64(disturbed))


def _compiled_in_haste(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """It runs only a few times, so it is not worth optimising. The data are arguments, which are never folded."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    constants, jaxpr = [np.array(x) for x in closed.consts], closed.jaxpr
    lowered = jax.jit(lambda *arguments: jax.core.eval_jaxpr(jaxpr, *arguments)).lower(
        constants, *jax.tree.leaves(examples)
    )
    try:
        compiled = lowered.compile(_UNOPTIMISED)
    except jax.errors.JaxRuntimeError:  # an XLA without that option
        compiled = lowered.compile()

    def call(*arguments: Any) -> Any:
        results = compiled(constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.device_get(results))

    return call


def audit(front: Front) -> None:
    """Raise if an index is out of range, probabilities do not sum to 1, or our density is not NumPyro's."""
    probe = _Probe(front)
    points = []
    for state, point in _points(front, probe):
        if not _impossible_priors(front, point):
            _require_in_range(front, probe, state, point)
            for name, reference in point.references.items():
                for probs, counts in reference.simplexes:
                    require_sums_of_one(name, probs, counts)
        points.append(point)
    for name in points[0].references:
        _require_agreement(front, name, points)


def _points(front: Front, probe: _Probe) -> Iterator[tuple[State, _Point]]:
    """The examples, and then the first again with its labels at their extremes and in between."""
    found = [(state, probe(state)) for state in front.examples]
    yield from found
    (example, first), ranges = found[0], {}
    for name, site in front.program.sites.items():
        if site.kind == "discrete" and np.isfinite(first.outputs[site.upper]).all():
            lower, upper = (np.broadcast_to(first.outputs[end], site.example.shape) for end in (site.lower, site.upper))
            ranges[name] = lower.astype(int), (upper - lower).astype(int) + 1
    if not ranges:
        return
    most = max(int(count.max(initial=1)) for _, count in ranges.values())
    generator = np.random.default_rng(0)
    choices = [{name: generator.integers(count) for name, (_, count) in ranges.items()}]
    for offset in (-1, *range(min(most - 1, _MOST_SMALL_LABELS))):
        choices.append({name: offset % count for name, (_, count) in ranges.items()})
    for offsets in choices:
        state = example | {name: np.asarray(lower + offsets[name]) for name, (lower, _) in ranges.items()}
        point = probe(state)
        # A label that its own prior rules out may index anything.
        for name, impossible in _impossible_priors(front, point).items():
            if name in ranges and impossible.shape == state[name].shape:
                state[name] = np.where(impossible, example[name], state[name])
                point = probe(state)
        yield state, point


def _impossible_priors(front: Front, point: _Point) -> dict[str, np.ndarray]:
    """The elements of labels, and of factors, that rule this point out."""
    found = {}
    for term in front.program.terms:
        site, impossible = front.program.sites.get(term.site), point.outputs[term.log_density] == -np.inf
        if (term.family == "factor" or (site and site.kind == "discrete")) and impossible.any():
            found[term.site] = impossible
    return found


def _require_in_range(front: Front, probe: _Probe, state: State, point: _Point) -> None:
    if not point.overrun.length:
        return
    program = front.program
    # An observation outside its support has a better message coming.
    outside = {t.site for t in program.terms if t.family == "support" and np.isinf(point.outputs[t.log_density]).any()}
    results = [(term.site, term.log_density) for term in program.terms if term.site not in outside]
    for number, equation in enumerate(probe.lookups):
        disturbed = probe(state, number)
        for name, output in [*results, *program.deterministic.items()]:
            if not np.array_equal(point.outputs[output], disturbed.outputs[output], equal_nan=True):
                position, length = disturbed.overrun
                raise ValueError(
                    f"`{name}` depends on the index {position}, which is out of range for an axis of length {length}, "
                    f"at {line_of_equation(equation)}. Count codes from 0, and give the array an element for each "
                    f"code or each value of a latent label."
                )


def _our_log_prob(front: Front, name: str, point: _Point, shape: tuple[int, ...]) -> np.ndarray:
    """With NaN where the site's outermost support, which is ours to judge, rules the point out."""
    total = np.zeros(shape)
    for term in front.program.terms:
        if term.site == front.names[name] and term.family != "transform":
            summands = point.outputs[term.log_density]
            if term.family in ("support", "censoring"):
                summands = np.where(summands == 0, 0, np.nan)
                summands = summands if summands.shape == shape else summands.sum()
            total = total + summands.sum(tuple(range(len(shape), summands.ndim)))
    return total


def _require_agreement(front: Front, name: str, points: list[_Point]) -> None:
    """Each element's log density may differ from NumPyro's by a constant, which changes no posterior."""
    found: list[Any] = [point.references[name] for point in points]
    if found[0].log_prob is None:
        return
    theirs, reliable = np.stack([x.log_prob for x in found]), np.stack([x.is_reliable for x in found])
    with np.errstate(invalid="ignore"):
        ours = np.stack([_our_log_prob(front, name, point, theirs.shape[1:]) for point in points])
        ours, theirs, reliable = (
            np.stack([np.broadcast_to(row, ours.shape[1:]) for row in x]) for x in (ours, theirs, reliable)
        )
        lost_support = reliable & np.isfinite(ours) & (theirs == -np.inf)
        comparable = reliable & np.isfinite(ours) & np.isfinite(theirs)
        gap, slack = ours - theirs, _TOLERANCE * (1 + abs(theirs))
        highest = np.where(comparable, gap - slack, -np.inf).max(0)
        lowest = np.where(comparable, gap + slack, np.inf).min(0)
    wrong = lost_support | (comparable & (highest > lowest))
    if wrong.any():
        worst = np.argmax(np.where(wrong, abs(gap), -1))
        raise ValueError(
            f"The log density that was derived for `{name}` is {ours.flat[worst]:.8g} where NumPyro's is "
            f"{theirs.flat[worst]:.8g}, so the posterior would be wrong. Write that site's log probability with "
            f"numpyro.factor, and please report the program as a bug in jgibbs."
        )
