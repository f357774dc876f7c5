"""`from_bugs`. The parser is imported only when it is called."""

import os
from typing import Any

import jax
import numpy as np

from jgibbs._cache.folder import cached_compiling
from jgibbs._core.model import Model


def from_bugs(model: str | os.PathLike[str], data: Any = None, *, inits: Any = None) -> Model:
    """A sampler for a model in the BUGS language, read as JAGS 4 reads it. JAGS is not needed.

    Loops become operations on whole arrays, and the updates are chosen from their structure. Print the model to see
    those. Variables keep their names and shapes, with coordinates from 1. An observed element is constant; an undefined
    one is NaN, and is left out of the summary and the verdict. `keep` in `sample` plays the part of monitors. By
    default it has the `deviance`, the stochastic variables that observations depend on, and all other unknown ones of
    up to 100 elements.

    Args:
        model: The model's text, or the path of its file.
        data: A dict of arrays in which NaN is NA, a data frame, a path, or a list of those. A file may be an R dump, a
            WinBUGS list or table, JSON, `.rds`, `.RData`, CSV or xlsx.
        inits: Initial values in any of those forms; in a list, several sets. They are not needed. Given ones guide
            some of the pilot chains, from which the starts come.

    Raises:
        ValueError: For a fault in the model or the data, with its line and element.
    """
    from jgibbs._languages.bugs.building import built

    with jax.enable_x64(True), cached_compiling(), np.errstate(all="ignore"):
        return built(model, data, inits)
