"""From a program to a `Model`."""

import dataclasses
import warnings
from contextlib import suppress
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import starts
from jgibbs._analysis.check import NothingToCheck, check_from
from jgibbs._core.kernel import Block, Kernel, State, compose
from jgibbs._core.model import Model
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.structure import Structure
from jgibbs._derive.blocks import PartBlock, Tables
from jgibbs._derive.by_element import declared_support
from jgibbs._derive.program import Program, Term
from jgibbs._derive.scatter import Scatter
from jgibbs._derive.sweep import choose_blocks
from jgibbs._kernels.gibbs import GibbsBlock
from jgibbs._problems import SamplingWarning, warn
from jgibbs._workflow.sample import pilot
from jgibbs.dist._random import as_key
from jgibbs.starts._resample import effective_size

_PILOT_SWEEPS, _FEWEST_SURVIVORS = 100, 4
_MOST_DIMENSIONS_TO_SEARCH = 50  # beyond this, importance weights are seldom even enough


def assemble(program: Program, **fields: Any) -> Model:
    """Use it inside `jax.enable_x64(True)`. `fields` are further arguments of `Model`."""
    model = draft(program, **fields)
    states, scatter = pilot(model, _PILOT_SWEEPS, list(program.sites)), cast(Scatter, model.init)
    # So few chains teach nothing. `sample` says what is wrong, unless the user gives it starts that serve.
    if len(next(iter(states.values()))) < _FEWEST_SURVIVORS:
        return dataclasses.replace(model, search_modes=False)
    model = dataclasses.replace(model, data=model.data | {"box": scatter.box_around(states, model.data)})
    with suppress(NothingToCheck):
        check_from(0, model, states)
    _warn_of_swamping(program, model, states)
    return dataclasses.replace(model, search_modes=model.search_modes and _resampling_works(model))


def _resampling_works(model: Model) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # no mode, or uneven weights: the answer is then no
        log_weights = starts.draw(0, model, 1024, pilot=False).log_weights
    return log_weights is not None and effective_size(log_weights) >= 2 * 1024


def draft(program: Program, **fields: Any) -> Model:
    """The model, with starts that know nothing yet of the posterior's place."""
    structure, tables = Structure(program), Tables()
    terms = [term for term in program.terms if _varies(structure, term)]
    program = dataclasses.replace(program, terms=terms)
    blankets = {name: Blanket(program, structure, name) for name in program.sites}
    for name, blanket in blankets.items():
        _require_informed(name, blanket)
    data: dict[str, Any] = {"constants": tuple(program.constants)}
    updates, moves = choose_blocks(blankets, tables, data)

    # Drawn first, the block that the search for modes integrates out needs no start.
    hidden = _to_integrate_out(updates, blankets)
    # Labels come next. Otherwise their starts, which are only draws of their priors, would undo all others.
    order = sorted(updates, key=lambda names: (names != hidden, program.sites[names[0]].kind != "discrete"))
    blocks = [*(block for names in order for block in updates[names]), *moves]
    scatter = Scatter(blankets, [name for name in program.sites if name not in hidden], tables)
    data |= {"tables": tuple(tables.arrays), "prior_side": False}
    dimension = sum(site.size for name, site in program.sites.items() if name not in hidden)
    is_discrete = any(site.kind == "discrete" for name, site in program.sites.items() if name not in hidden)

    def derived(state: State, data: Any) -> State:
        return dict(
            zip(program.deterministic, program.evaluate(program.deterministic.values(), state, data), strict=True)
        )

    return Model(
        kernel=Kernel(tuple(blocks)),
        init=scatter,
        data=data | {"box": scatter.first_box(data)},
        log_density=partial(program.total, terms),
        marginal_density=partial(_marginal_density, program, updates[hidden][0], hidden) if hidden else None,
        search_modes=not is_discrete
        and dimension <= _MOST_DIMENSIONS_TO_SEARCH
        and not any(b.is_constrained for b in blocks),
        derived=derived if program.deterministic else None,
        support={name: declared_support(blanket) for name, blanket in blankets.items()},
        **fields,
    )


def sliced_betas(program: Program) -> set[str]:
    """Sites with a beta prior and no exact update. Such a prior can have much of its mass within rounding of 1."""
    betas = {term.site for term in program.terms if term.family == "Beta" and term.site in program.sites}
    blocks = compose(draft(program).kernel).blocks if betas else ()
    return betas - {name for block in blocks if isinstance(block, GibbsBlock) for name in block.names}


def _warn_of_swamping(program: Program, model: Model, states: State) -> None:
    """A gamma prior of shape under 1 is meant to be vague. A rate in the wrong units defeats that, in most states."""
    state = {name: x[0] for name, x in states.items()}
    for term in program.terms:
        block = next((b for b in compose(model.kernel).blocks if type(b) is GibbsBlock and b.name == term.site), None)
        if block is None or term.family not in ("Gamma", "InverseGamma"):
            continue
        shape, rate = program.evaluate([term.parameters["concentration"], term.parameters["rate"]], state, model.data)
        if not np.any(shape < 1):
            continue
        found = jax.jit(jax.vmap(block.conditional, (0, None)))(states, model.data)
        if type(found).__name__ == term.family:
            new_shape, new_rate = (np.median(x, 0) for x in jax.tree.leaves(found))
            if np.any((shape < 1) & (new_shape - shape > 0.5) & (rate > 2 * (new_rate - rate))):
                warn(
                    f"The prior of `{term.site}` looks vague but swamps the data. Use a smaller rate, or rescale the "
                    f"data."
                )


def _varies(structure: Structure, term: Term) -> bool:
    value = structure.known(term.log_density)
    if value is not None and not np.isfinite(value).all():
        raise ValueError(f"The observations of `{term.site}` are impossible under its distribution, or not numbers.")
    return value is None


def _require_informed(name: str, blanket: Blanket) -> None:
    patterns = [blanket.dependence(term).pattern for term in blanket.terms]
    lower, upper = blanket.bounds
    unbounded = lower is not None and upper is not None and not np.isfinite(upper - lower).all()
    if not unbounded or blanket.sites[0].kind != "interval" or any(pattern is None for pattern in patterns):
        return
    if len(np.unique(np.concatenate([[], *(pattern.indices for pattern in patterns)]))) < blanket.size:
        raise ValueError(
            f"`{name}` has a flat prior and elements that nothing depends on, so the posterior is improper."
        )


def _to_integrate_out(updates: dict[tuple[str, ...], list[Block]], blankets: dict[str, Blanket]) -> tuple[str, ...]:
    """Labels, or else the largest normal block: with group effects left in, there is often no mode."""

    def rank(names: tuple[str, ...]) -> tuple[bool, int]:
        (block, *more), own = updates[names], [blankets[name] for name in names]
        whole = not more and (
            type(block) is GibbsBlock or (isinstance(block, PartBlock) and block.marginal is not None)
        )
        if whole and own[0].sites[0].kind == "discrete":
            return True, own[0].size
        is_normal = whole and block.note.startswith(("normal", "multivariate normal", "truncated normal"))
        return False, sum(blanket.size for blanket in own) * is_normal

    best = max(updates, key=rank)
    return best if rank(best)[1] and len(updates) > 1 else ()


def _marginal_density(program: Program, block: Any, names: tuple[str, ...], state: State, data: Any) -> Array:
    """The joint density over the block's conditional, which is the same wherever it is taken."""
    drawn = block.update(as_key(0), jax.lax.stop_gradient(state), data)
    at = state | {name: jax.lax.stop_gradient(jnp.asarray(drawn[name])) for name in names}
    return program.total(program.terms, at, data) - block.log_conditional(at, data, at)
