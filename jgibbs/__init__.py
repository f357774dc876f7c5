"""Gibbs sampling in JAX, thousands of chains at a time."""

from jgibbs import calibration, datasets, diagnostics, dist, plots, starts
from jgibbs._analysis.check import check
from jgibbs._analysis.density import density
from jgibbs._analysis.predict import log_likelihood, predict
from jgibbs._analysis.questions import interval, probability, with_derived
from jgibbs._core.inequalities import constrained_normal
from jgibbs._core.kernel import compose, gibbs
from jgibbs._core.metropolis import metropolis
from jgibbs._core.model import Model
from jgibbs._core.ordered import ordered
from jgibbs._core.run import run
from jgibbs._core.slice import slice_sampler
from jgibbs._derive.entry import from_numpyro
from jgibbs._problems import SamplingWarning
from jgibbs._version import __version__
from jgibbs._workflow.batch import sample_batch
from jgibbs._workflow.folder import load_checkpoint
from jgibbs._workflow.sample import sample
from jgibbs.diagnostics._summary import summary

# isort: split
from jgibbs import models  # last, because the models are built from the names above

__all__ = [
    "Model",
    "SamplingWarning",
    "__version__",
    "calibration",
    "check",
    "compose",
    "constrained_normal",
    "datasets",
    "density",
    "diagnostics",
    "dist",
    "from_numpyro",
    "gibbs",
    "interval",
    "load_checkpoint",
    "log_likelihood",
    "metropolis",
    "models",
    "ordered",
    "plots",
    "predict",
    "probability",
    "run",
    "sample",
    "sample_batch",
    "slice_sampler",
    "starts",
    "summary",
    "with_derived",
]
