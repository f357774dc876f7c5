"""The way from a front end's `Program` to a `Model`: rewrites, then analysis, then updates. Nothing is compiled or run.

The rewrites look at every data set. The analysis and the updates are reused for as long as their facts hold.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State, compose
from jgibbs._core.model import Model
from jgibbs._derive import planner
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.facts import Answers, Facts, all_finite
from jgibbs._derive.analysis.structure import Structure
from jgibbs._derive.checks.examples import example
from jgibbs._derive.choices import choose
from jgibbs._derive.derived_model import DerivedModel
from jgibbs._derive.families import Beta
from jgibbs._derive.forward import with_forward_draws
from jgibbs._derive.hidden import states_in
from jgibbs._derive.marginal import block_to_integrate_out, marginal_density
from jgibbs._derive.possible import possible_values
from jgibbs._derive.program import Program
from jgibbs._derive.rewrites.barren import without_barren_sites
from jgibbs._derive.rewrites.censoring import with_censored_values_imputed
from jgibbs._derive.rewrites.constant_terms import without_constant_terms
from jgibbs._derive.rewrites.data_steps import with_data_steps_done
from jgibbs._derive.rewrites.deviance import with_deviance_from_terms
from jgibbs._derive.rewrites.equal_rows import with_equal_rows_merged
from jgibbs._derive.rewrites.inverse_links import with_links
from jgibbs._derive.rewrites.log_odds import as_log_odds
from jgibbs._derive.rewrites.missing import without_missing_values
from jgibbs._derive.rewrites.normal_rows import with_normal_rows_compressed
from jgibbs._derive.rewrites.padded_rows import with_rows_padded
from jgibbs._derive.rewrites.settled_labels import with_labels_settled
from jgibbs._derive.scatter import Scatter, first_settings
from jgibbs._derive.updates.tools.blocks import Tables
from jgibbs._derive.updates.tools.integrating import height_without
from jgibbs._kernels.gibbs import GibbsBlock

REWRITES = (
    without_barren_sites,
    without_missing_values,
    without_constant_terms,
    with_censored_values_imputed,
    with_labels_settled,
    with_deviance_from_terms,
    with_links,
    with_normal_rows_compressed,
    with_equal_rows_merged,
    with_rows_padded,
    with_data_steps_done,
)
_MOST_DIMENSIONS_TO_SEARCH = 50  # beyond this, importance weights are seldom even enough


class _Derivation(NamedTuple):
    answers: Answers
    fields: dict[str, Any]  # of the model
    tables: tuple[np.ndarray, ...]
    sliced_betas: tuple[str, ...]


def derive(
    program: Program, kind: type[DerivedModel] = DerivedModel, guides: State | None = None, **fields: Any
) -> Model:
    """Use it inside `jax.enable_x64(True)`, on a program that has been checked. `fields` go to the model.

    `guides` has, for some sites, stacks of values near which to look for starts. NaN is none.
    """
    whole = program
    for rewrite in REWRITES:
        program = rewrite(program)
    found = _derivation(program)
    log_odds = {name: program.unused_name(f"_{name}") for name in found.sliced_betas}
    if log_odds:
        program = with_data_steps_done(as_log_odds(program, log_odds))
        found = _derivation(program)
    data: dict[str, Any] = program.data | {"tables": found.tables, "example": example(program)} | first_settings(whole)
    if guides:
        as_log_odds_too = {
            new: np.log(guides[old] / (1 - guides[old])) for old, new in log_odds.items() if old in guides
        }
        data["guides"] = {name: x for name, x in (guides | as_log_odds_too).items() if name in program.shapes}
    if any(program.site(name).kind == "discrete" for name in found.fields["init"].names):
        data["possible"] = possible_values(program, data["response"][0], data.get("guides", {}))
    as_derived = {"_program": program.code, "_sweep": found.fields["kernel"], "_data": data, "_whole": whole}
    derived, data = with_forward_draws(whole, found.fields, data)
    return kind(data=data, _log_odds=log_odds, **as_derived, **derived, **fields)


@lru_cache(maxsize=32)
def _latest(code: Program) -> list[_Derivation]:
    """Room for the last derivation of programs like this one."""
    return []


def _derivation(program: Program) -> _Derivation:
    latest = _latest(program.code)
    for earlier in list(latest):
        if earlier.answers.hold_for(Facts(program)):
            return earlier
    latest[:] = [found := _derive_afresh(program)]
    return found


def _derive_afresh(program: Program) -> _Derivation:
    structure, tables, code = Structure(program), Tables(), program.code
    blankets = [Blanket(structure, site.name) for site in program.sites]
    for blanket in blankets:
        _require_informed(blanket)
    choices = choose(blankets)
    sweep = planner.Sweep(blankets, choices, tables)
    updates, moves = sweep.updates, sweep.moves

    # Drawn first, the block that is integrated out needs no start. Labels come next: otherwise their starts, which are
    # only draws of their priors, would undo all others.
    first = block_to_integrate_out(updates) if len(choices) > 1 and not sweep.openings else None
    updates.sort(key=lambda update: (update[1].blocks[-1] is not first, update[0].blanket.site.kind != "discrete"))
    kernel = compose(*sweep.openings, *(kernel for _, kernel in updates), *moves)
    unstarted = (first,) if first else tuple(sweep.unstarted)
    started = [site for site in program.sites if not any(site.name in block.names for block in unstarted)]
    marginal = Fixed(marginal_density, code, first) if first else Fixed(height_without, code, code.terms, unstarted)
    spare = [block for block in sweep.spare if type(block) is GibbsBlock]
    fields = {
        "kernel": kernel,
        "init": Scatter.of(blankets, [site.name for site in started], tables),
        "log_density": Fixed(Program.total, code, code.terms),
        "marginal_density": marginal if unstarted else None,
        "search_modes": _may_have_modes(started, kernel),
        "derived": Fixed(_quantities, code) if code.quantities else None,
        "conditionals": {block.name: block.given_rest for block in spare},
        "_spare": tuple(spare),
        "_states": states_in(blankets, choices),
        "support": {blanket.site.name: blanket.support for blanket in blankets},
    }
    sliced = [choice.blanket for choice in choices if not choice.exact]
    betas = tuple(blanket.site.name for blanket in sliced if blanket.prior and isinstance(blanket.prior.family, Beta))
    return _Derivation(structure.facts.record(), fields, tuple(tables.arrays), betas)


def _may_have_modes(sites: Sequence[Any], kernel: Kernel) -> bool:
    is_smooth = all(site.kind != "discrete" for site in sites) and not any(b.is_constrained for b in kernel.blocks)
    return is_smooth and sum(site.size for site in sites) <= _MOST_DIMENSIONS_TO_SEARCH


def _quantities(program: Program, state: State, data: Any) -> State:
    def deviance(sites: Sequence[str]) -> Array:
        return -2 * program.total([term for term in program.terms if term.site in sites], state, data)

    quantities = program.evaluate(program.quantities, state, data)
    return {x.name: deviance(x.sites) if x.sites else x.value for x in quantities}


def _require_informed(blanket: Blanket) -> None:
    site, ask = blanket.site, blanket.structure.facts.ask
    patterns = [blanket.dependence(term).pattern for term in blanket.terms]
    is_finite = [ask(end, all_finite) for end in (site.lower, site.upper)]
    if site.kind != "interval" or None in is_finite or all(is_finite) or any(x is None for x in patterns):
        return
    if len(np.unique(np.concatenate([[], *(pattern.indices for pattern in patterns)]))) < blanket.size:
        raise ValueError(
            f"`{site.name}` has a flat prior and elements that nothing depends on, so the posterior is improper."
        )
