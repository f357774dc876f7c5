"""Finding a missing observation that another term reads, after a comparison or a cast has made a number of its NaN.

Leaving an observation out is right only if nothing depends on it.
"""

from typing import Any

import jax
import numpy as np

from jgibbs._core.graph import Step
from jgibbs._core.host.calling import on_host
from jgibbs._core.host.interpreter import apply
from jgibbs._derive.checks.examples import example
from jgibbs._derive.checks.source_lines import line_of_step
from jgibbs._derive.graphs.known import known_values
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program
from jgibbs._problems import warn

_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


def warn_of_lost_gaps(program: Program) -> None:
    """For a program whose gaps are masked. It tries whether a summand changes if NaN counts as something else."""
    graph = program.part(program.terms)
    known = known_values(graph, program.given)
    for step in graph.steps:
        is_cast = step.name == "convert_element_type" and step.params["new_dtype"].kind in "biu"
        is_comparison = step.name in _COMPARISONS and len(set(step.inputs)) == 2  # with one, it is a test for NaN
        operands = [known[number] for number in step.inputs if number in known] if is_cast or is_comparison else []
        gaps = [np.isnan(x) for x in operands if x.dtype.kind == "f" and np.isnan(x).any()]
        if not gaps or any(np.isinf(x).all() for x in operands):
            continue
        for term, before, after in zip(
            program.terms, *(_summands(program, step, x) for x in (False, gaps[0])), strict=True
        ):
            if not np.array_equal(before, after, equal_nan=True):
                warn(
                    f"The distribution of `{term.site}` depends on missing values, which {line_of_step(step)} takes "
                    f"for numbers, so the posterior is wrong if they are unknown. Have them imputed, with `obs_mask` "
                    f"or as a latent site. If that is meant, say so with `jnp.nan_to_num`."
                )
                return


def _summands(program: Program, disturbed: Step, where: Any) -> list[np.ndarray]:
    def applied(step: Step, operands: list[Any]) -> list[Any]:
        results = apply(graph, step, operands)
        if step.outputs != disturbed.outputs:
            return results
        return [np.where(where, results[0] == 0, results[0]).astype(results[0].dtype)]

    graph, state = program.part(program.terms), example(program)
    with np.errstate(all="ignore"):
        arrays = graph.run([*program.constants, *state.values()], applied)
    terms = jax.tree.unflatten(jax.tree.structure(program.terms), arrays)
    return [on_host(Term.summands, term) for term in terms]
