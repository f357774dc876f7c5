from dataclasses import replace

import jax
import numpy as np
from numpyro import handlers

import jgibbs as jg
from jgibbs._derive.checks.validation import validate
from jgibbs._languages.numpyro.audit import audit
from jgibbs._languages.numpyro.call import Call
from jgibbs._languages.numpyro.front import translated


def updates(program, *arguments):
    """Each variable's update and its note, as they are printed."""
    blocks = jg.from_numpyro(program, *arguments).kernel.blocks
    words = {block: "; ".join(filter(None, [block.method, block.note])) for block in blocks if not block.is_extra}
    return {", ".join(block.names): text.removeprefix("exact draw: ") for block, text in reversed(words.items())}


def audited(program, *arguments):
    """The front end's `Program`, after all its checks."""
    with jax.enable_x64(True):
        front = Call.of(program, arguments, {}).traced(translated)
        audit(front, validate(front.program))
        return front.program


def rewritten(program, *arguments):
    """The `Program` that the sampler is derived from."""
    model = jg.from_numpyro(program, *arguments)
    return replace(model._program, constants=model.data["constants"])


def assert_passes_geweke(program, y, chains=1500):
    """For a program of one argument, its observations `y`. NumPyro draws from the prior, and the fresh data."""
    model = jg.from_numpyro(program, y)
    are_observations = [np.array_equal(np.ravel(x), y.ravel()) for x in model.data["constants"]]
    assert any(are_observations)

    def simulated(key, state):
        trace = handlers.trace(handlers.seed(handlers.substitute(_Unobserved(program), state), key)).get_trace(y)
        return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}

    def prior(key, data):
        return {name: x for name, x in simulated(key, {}).items() if name != "y"}

    def simulate(key, state, data):
        fresh = simulated(key, {name: state[name] for name in model.data["example"]})["y"]
        pairs = zip(are_observations, data["constants"], strict=True)
        return state, data | {"constants": tuple(fresh.reshape(x.shape) if is_y else x for is_y, x in pairs)}

    jg.calibration.geweke(0, model, prior, simulate, chains=chains, sweeps=20)


class _Unobserved(handlers.Messenger):
    """It forgets `obs`, also inside a scan."""

    def process_message(self, site):
        if site["type"] == "control_flow":
            site["args"] = (_Unobserved(site["args"][0]), *site["args"][1:])
        elif site["type"] == "sample" and site["is_observed"]:
            site["value"], site["is_observed"] = None, False


def log_densities(program):
    """A compiled function from a state to each site's log density."""

    def totals(state):
        return {term.site: program.total(program.terms_of(term.site), state, program.data) for term in program.terms}

    return jax.jit(totals)
