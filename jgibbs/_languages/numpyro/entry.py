"""`from_numpyro`. NumPyro is imported only when it is called."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import jax

from jgibbs._cache import cached_compiling
from jgibbs._core.model import Model


def from_numpyro(program: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """A Gibbs sampler for the posterior of the NumPyro model `program(*args, **kwargs)`.

    Each site gets an exact update where the program's structure proves that one applies, and a slice sampler otherwise.
    Print the model to see which, and why; `Model.with_update` replaces one. This compiles, makes a short pilot run to
    place the starts, and holds the joint density against NumPyro's, and every derived conditional against that.

    Raises:
        ValueError: Naming the site, if the program's structure changes between runs, or it subsamples, has a `param`,
            a discrete site with no end to its values, an invalid parameter, an index out of range, or observations
            that broadcast against their distribution.
    """
    if not callable(program):
        raise TypeError(f"`program` must be a NumPyro model function, followed by its arguments; got {program!r:.80}.")
    if find_spec("numpyro") is None:
        raise ImportError('from_numpyro needs NumPyro: pip install "jgibbs[numpyro]".')
    from jgibbs._derive.assemble import assemble, sliced_betas
    from jgibbs._languages.numpyro.audit import audit
    from jgibbs._languages.numpyro.front import Front, front_for

    with jax.enable_x64(True), cached_compiling():
        front = front_for(program, args, kwargs)
        audit(front)
        if betas := sliced_betas(front.program):
            front = Front(front.run, as_log_odds=betas)
        return assemble(front.program, name=getattr(program, "__name__", "model"), **front.labels())
