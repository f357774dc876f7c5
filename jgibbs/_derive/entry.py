"""`from_numpyro`. NumPyro is imported only when it is called."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from jgibbs._cache import cached_compiling
from jgibbs._core.model import Model


def _fresh_copy(x: Any) -> Any:
    if not isinstance(x, np.ndarray | jax.Array):
        return x
    if x.dtype != np.float32:
        return x.copy()
    with jax.enable_x64(True):
        return x.astype(np.float64)


def from_numpyro(program: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """A Gibbs sampler for the posterior of the NumPyro model `program(*args, **kwargs)`.

    Each site gets an exact update where the program's structure proves that one applies, and a slice sampler otherwise.
    Print the model to see which, and why; `Model.with_update` replaces one. This compiles, makes a short pilot run to
    place the starts, and holds every derived conditional against the joint density.

    Raises:
        ValueError: Naming the site, if the program's structure changes between runs, or it subsamples, has a `param`,
            or has a discrete site with no end to its values.
    """
    if not callable(program):
        raise TypeError(f"`program` must be a NumPyro model function, followed by its arguments; got {program!r:.80}.")
    if find_spec("numpyro") is None:
        raise ImportError('from_numpyro needs NumPyro: pip install "jgibbs[numpyro]".')
    from jgibbs._derive.assemble import assemble, sliced_betas
    from jgibbs._derive.numpyro_front import Front

    # JAX remembers the precision in which it last met a NumPy array. So it gets copies of the arguments, and forgets
    # everything if the program holds an array that it has met in float32.
    args, kwargs = jax.tree.map(_fresh_copy, (args, kwargs))
    run = partial(program, *args, **kwargs)
    with jax.enable_x64(True), cached_compiling():
        try:
            front = Front(run)
        except jax.errors.JaxRuntimeError:
            jax.clear_caches()
            front = Front(run)
        if betas := sliced_betas(front.program):
            front = Front(run, as_log_odds=betas)
        return assemble(front.program, name=getattr(program, "__name__", "model"), **front.labels())
