"""What XLA is asked for when it compiles for a CPU."""

from functools import cache
from typing import Any

import jax

from jgibbs._cache.entries import remembered
from jgibbs._core.plan import Plan

# XLA's own habits are vectors of 256 bits, and handing part of an operation to another thread even if that is busy.
_WIDEST_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_HANDING_OUT = "cpu-parallel-task-assigner"
# This pass can make one kernel of a whole run, which one core must compile. Only a long scan wins that time back.
_MERGING_LOOPS, _SHORT_SCAN = "small-while-loop-hoisting", 128

# A gradient's loops gain nothing from the higher levels, which take half as long again to compile.
_LESS_OPTIMISED = {"xla_backend_optimization_level": 1}
# This halves the time to compile, and runs seven times as slowly. For a small model's climb that is some milliseconds.
_UNOPTIMISED, _SMALL = {"xla_backend_optimization_level": 0}, 256
# Given other operations too, XLA's library goes element by element where chains are few, and is seldom quicker.
_LIBRARY_FOR_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


@cache
def _xla_takes(option: str, value: Any) -> bool:
    """XLA's options come and go between releases, and only speed depends on ours."""
    return remembered(_compiles_with, option, value)


def _compiles_with(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


def cpu_options(plan: Plan, fills_cores: bool) -> dict[str, Any]:
    has_short_scans = plan.has_gradient and 0 < plan.longest_scan <= _SHORT_SCAN
    skipped = [_HANDING_OUT] * fills_cores + [_MERGING_LOOPS] * has_short_scans
    wanted = _WIDEST_VECTORS | _LIBRARY_FOR_PRODUCTS | (_LESS_OPTIMISED if plan.has_gradient else {})
    wanted |= {"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {}
    return _taken(wanted)


def options_to_climb(plan: Plan) -> dict[str, Any]:
    return _taken(_UNOPTIMISED) if plan.size <= _SMALL and jax.default_backend() == "cpu" else {}


def _taken(wanted: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in wanted.items() if _xla_takes(name, value)}
