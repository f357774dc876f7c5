"""Gibbs sampling in JAX, thousands of chains at a time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jgibbs import _cache, _clone  # noqa: F401  The first notes the time.
from jgibbs._version import __version__

if TYPE_CHECKING:
    from jgibbs import calibration, datasets, diagnostics, dist, models, plots, starts
    from jgibbs._analysis.check import check
    from jgibbs._analysis.density import density
    from jgibbs._analysis.predict import log_likelihood, predict
    from jgibbs._analysis.questions import interval, probability, with_derived
    from jgibbs._core.kernel import compose, every
    from jgibbs._core.model import Model
    from jgibbs._core.run import run
    from jgibbs._kernels.collapsing import collapsed
    from jgibbs._kernels.gibbs import gibbs, overrelaxed
    from jgibbs._kernels.hamiltonian.entry import hamiltonian
    from jgibbs._kernels.inequalities import constrained_normal
    from jgibbs._kernels.interweaving import interweave
    from jgibbs._kernels.metropolis import metropolis
    from jgibbs._kernels.ordered import ordered
    from jgibbs._kernels.paths import banded_normal, forward_backward
    from jgibbs._kernels.slice import slice_sampler
    from jgibbs._kernels.tabulated import tabulated
    from jgibbs._languages.bugs.entry import from_bugs
    from jgibbs._languages.numpyro.entry import from_numpyro
    from jgibbs._problems import SamplingWarning
    from jgibbs._workflow.batch import sample_batch
    from jgibbs._workflow.sample import sample
    from jgibbs._workflow.storage.folder import load_checkpoint
    from jgibbs.diagnostics._summary import summary

__all__ = [
    "Model",
    "SamplingWarning",
    "__version__",
    "banded_normal",
    "calibration",
    "check",
    "collapsed",
    "compose",
    "constrained_normal",
    "datasets",
    "density",
    "diagnostics",
    "dist",
    "every",
    "forward_backward",
    "from_bugs",
    "from_numpyro",
    "gibbs",
    "hamiltonian",
    "interval",
    "interweave",
    "load_checkpoint",
    "log_likelihood",
    "metropolis",
    "models",
    "ordered",
    "overrelaxed",
    "plots",
    "predict",
    "probability",
    "run",
    "sample",
    "sample_batch",
    "slice_sampler",
    "starts",
    "summary",
    "tabulated",
    "with_derived",
]

# Each name is imported when it is first used, so that `jgibbs --help` does not wait for JAX. The rest are packages.
_MODULES = {
    "Model": "_core.model",
    "SamplingWarning": "_problems",
    "banded_normal": "_kernels.paths",
    "check": "_analysis.check",
    "collapsed": "_kernels.collapsing",
    "compose": "_core.kernel",
    "constrained_normal": "_kernels.inequalities",
    "density": "_analysis.density",
    "every": "_core.kernel",
    "forward_backward": "_kernels.paths",
    "from_bugs": "_languages.bugs.entry",
    "from_numpyro": "_languages.numpyro.entry",
    "gibbs": "_kernels.gibbs",
    "hamiltonian": "_kernels.hamiltonian.entry",
    "interweave": "_kernels.interweaving",
    "interval": "_analysis.questions",
    "load_checkpoint": "_workflow.storage.folder",
    "log_likelihood": "_analysis.predict",
    "metropolis": "_kernels.metropolis",
    "ordered": "_kernels.ordered",
    "overrelaxed": "_kernels.gibbs",
    "predict": "_analysis.predict",
    "probability": "_analysis.questions",
    "run": "_core.run",
    "sample": "_workflow.sample",
    "sample_batch": "_workflow.batch",
    "slice_sampler": "_kernels.slice",
    "summary": "diagnostics._summary",
    "tabulated": "_kernels.tabulated",
    "with_derived": "_analysis.questions",
}


def __dir__() -> list[str]:
    return __all__


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jgibbs' has no attribute {name!r}")
    module = import_module(f"jgibbs.{_MODULES.get(name, name)}")
    return globals().setdefault(name, getattr(module, name) if name in _MODULES else module)


_clone.follow_link_to_models()

if not TYPE_CHECKING:  # or type checkers would accept any name
    __getattr__ = _load
