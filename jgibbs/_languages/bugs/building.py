"""The way from `from_bugs`'s arguments to a model."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jgibbs._core.model import Model
from jgibbs._derive.pipeline import derive
from jgibbs._languages.bugs import observations
from jgibbs._languages.bugs.data.arrays import data_of, inits_of, mention_unused
from jgibbs._languages.bugs.faults import require_numbers, with_indices_checked
from jgibbs._languages.bugs.graph.network import Network
from jgibbs._languages.bugs.limits import LONGEST_MODEL
from jgibbs._languages.bugs.model import BugsModel, guides_of, labels_of
from jgibbs._languages.bugs.parser import parse
from jgibbs._languages.bugs.source import Source, bytes_of
from jgibbs._languages.bugs.syntax import Script
from jgibbs._languages.bugs.tracing.front import Front

_TEXT = "The model"


def built(model: Any, data: Any, inits: Any) -> Model:
    source = _source_of(model)
    script = parse(source)
    given, unused = data_of(data, script.names)
    initial_values = inits_of(inits, script.names)
    front = Front(network_of(script, given, unused))
    mention_unused("data", unused, script.names - set(given))
    require_numbers(front)
    return derive(
        with_indices_checked(front),
        kind=BugsModel,
        guides=guides_of(front, initial_values),
        _front=front,
        name="model" if source.name == _TEXT else Path(source.name).stem,
        inputs=observations.no_inputs,
        predictive=partial(observations.predictive, front),
        log_likelihood=partial(observations.log_likelihood, front),
        **labels_of(front, given),
    )


def _source_of(model: Any) -> Source:
    if not isinstance(model, str | os.PathLike):
        raise TypeError(f"`model` must be the text of a BUGS model, or the path of its file; got {model!r:.80}.")
    if isinstance(model, str) and not os.path.isfile(model) and any(mark in model for mark in ("{", "\n", "<-", "(")):
        return Source.of_text(_TEXT, model)
    return Source.of_bytes(os.fspath(model), bytes_of(model, 4 * LONGEST_MODEL))


def network_of(script: Script, data: Mapping[str, np.ndarray], other_names: list[str]) -> Network:
    """Whatever the data block defines is data for the model. `other_names` may be meant by a misspelt one."""
    if script.data:
        block = Network(script.data, script.declarations, data, other_names, is_data_block=True)
        data = dict(data) | {name: x.values.reshape(x.shape) for name, x in block.variables.items()}
    if not script.model:
        raise ValueError("The model has no relations. Write some between the braces of `model { }`.")
    return Network(script.model, script.declarations, data, other_names)
