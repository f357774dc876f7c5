"""The calls behind the folders in checkpoints_0_1_0, which release 0.1.0 wrote. Never write those again.

To add fixtures for a later release, run this file under that release, with a new folder as its argument.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import numpyro
import numpyro.distributions as npd

import jgibbs as jg
from jgibbs._workflow.storage.stores import Store

EFFECTS = np.array([1.5, -0.5, 0.25, 2.5])
SAMPLE = [1.0, 2.5, 2.0, 4.0, 5.5, 0.5, 1.0, 3.0]


def program(y, spread=2.0):
    """`tau` is sliced and interwoven with `theta`, and `p` is sliced as its log odds."""
    tau = numpyro.sample("tau", npd.HalfNormal(spread))
    with numpyro.plate("group", len(y)):
        theta = numpyro.sample("theta", npd.Normal(0, tau))
        numpyro.sample("y", npd.Normal(theta, 1), obs=y)
    p = numpyro.sample("p", npd.Beta(2, 3))
    numpyro.sample("hits", npd.Binomial(10, 0.1 + 0.8 * p), obs=7)


def screening(positives=6, **options):
    return jg.models.prevalence(positives, 20, 0.9, 0.8, **options)


def means(order="increasing"):
    return jg.models.normal_means(SAMPLE, [0, 0, 1, 1, 2, 2, 0, 2], order=order)


# The model, the options, and how many chunks of sweeps pass before Ctrl-C.
CALLS = {
    "default_chains": (screening, {"draws": 4}, None),
    "derived": (lambda: jg.from_numpyro(program, EFFECTS), {"chains": 32, "draws": 10}, None),
    "unfinished": (lambda: jg.models.normal_sample(SAMPLE), {"chains": 8, "init": {"sigma2": 2.0}}, 1),
    "summary": (screening, {"chains": 4, "draws": 200, "warmup": 50, "summary_only": True}, 1),
    "ordered": (means, {"chains": 4, "draws": 4}, None),
}


def write(folder, build, options, chunks):
    room_for, calls = Store.room_for, []

    def interrupting(store, draws):
        if len(calls) == chunks:
            raise KeyboardInterrupt
        calls.append(draws)
        return room_for(store, draws)

    model = build()
    with mock.patch.object(Store, "room_for", interrupting), suppress(KeyboardInterrupt):
        jg.sample(0, model, checkpoint=folder, **options)
    (folder / "run.lock").unlink(missing_ok=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jg.SamplingWarning)
    Path(sys.argv[1]).mkdir()
    for name, call in CALLS.items():
        write(Path(sys.argv[1], name), *call)
