import jax
import numpy as np

from jgibbs._languages.bugs.building import network_of
from jgibbs._languages.bugs.parser import parse
from jgibbs._languages.bugs.source import Source
from jgibbs._languages.bugs.tracing.front import Front


def network(text, **data):
    with jax.enable_x64(True), np.errstate(all="ignore"):
        arrays = {name: np.array(x, float) for name, x in data.items()}
        return network_of(parse(Source.of_text("The model", text)), arrays, [])


def front(text, **data):
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return Front(network(text, **data))


def worked_out(expression, **data):
    variable = network(f"model {{ answer <- {expression} }}", **data).variables["answer"]
    return variable.values.reshape(variable.shape)
