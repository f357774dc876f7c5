"""`from_numpyro`. NumPyro is imported only when it is called."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import jax

from jgibbs._cache.folder import cached_compiling
from jgibbs._core.model import Model


def from_numpyro(program: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """A Gibbs sampler for the posterior of the NumPyro model `program(*args, **kwargs)`.

    Each site gets an exact update where the program's structure proves that one applies, and a slice sampler otherwise.
    Sites that would then hold each other back move together by their gradient, with hidden states summed out.
    A site that informs nothing is drawn forward from its own distribution, only for the draws that are kept.
    Print the model to see which, and why; `Model.with_update` replaces one. The program is traced, and its density is
    held against NumPyro's; no chain is run. The same program with new data of the same structure reuses all that
    was compiled, and can be fitted many times at once by `jgibbs.sample_batch`.

    Raises:
        ValueError: Naming the site, if the program's structure changes between runs, or it subsamples, has a `param`,
            an invalid parameter, an index out of range, or observations that broadcast against their distribution.
    """
    if not callable(program):
        raise TypeError(f"`program` must be a NumPyro model function, followed by its arguments; got {program!r:.80}.")
    if find_spec("numpyro") is None:
        raise ImportError('from_numpyro needs NumPyro: pip install "jgibbs[numpyro]".')
    from jgibbs._derive.checks.validation import validate
    from jgibbs._derive.pipeline import derive
    from jgibbs._languages.numpyro import predictions
    from jgibbs._languages.numpyro.audit import audit
    from jgibbs._languages.numpyro.call import Call
    from jgibbs._languages.numpyro.front import translated
    from jgibbs._languages.numpyro.labels import labels

    with jax.enable_x64(True), cached_compiling():
        call = Call.of(program, args, kwargs)
        front = call.traced(translated)
        audit(front, validate(front.program))
        return derive(
            front.program,
            name=getattr(program, "__name__", "model"),
            inputs=predictions.Inputs(call, front),
            predictive=predictions.predictive,
            log_likelihood=predictions.log_likelihood,
            **labels(front.program, front.axes, call.leaves()),
        )
