"""A call that resumes another release's run: what the user gave is compared, and the rest is the checkpoint's."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jgibbs._core.kernel import State
from jgibbs._core.model import Model, as_arrays
from jgibbs._core.plan import Plan
from jgibbs._workflow.initial import BY_THE_USER, as_given
from jgibbs._workflow.results import Description
from jgibbs._workflow.storage import folder as files
from jgibbs.starts._search import Starts


class AnotherRun(Exception):
    """Its text says what differs from the checkpoint's run."""


@dataclass(frozen=True)
class Inherited:
    """Stand-ins for arguments of `sample`, whose defaults and variables may have changed since the run began."""

    manifest: dict[str, Any]

    def setting(self, name: str, given: Any) -> Any:
        return self.manifest["run"][name] if given is None else given

    def keep(self, given: Any, plan: Plan) -> Any:
        stored, ended = self.manifest["run"]["keep"], self.manifest.get("ended", {})
        if given is not None and ([given] if isinstance(given, str) else list(dict.fromkeys(given))) != stored:
            return given
        return [name for name in stored if name in plan.variables and name not in ended] or given

    def init(self, given: Any, plan: Plan) -> Starts | None:
        """It is only compared, and may name variables that the chains no longer start from."""
        if isinstance(given, Mapping):
            return Starts(as_arrays("init", dict(given)), BY_THE_USER)
        return given if isinstance(given, Starts) else as_given(given, plan)


def require_same_init(stored: State, description: Description, given: Starts | None) -> None:
    # What `jgibbs.starts` makes of the same key is the release's doing.
    if stored and given and BY_THE_USER not in (given.method, description.attrs["starts"]):
        return
    if not files.agree(stored, given.values if given else {}, 1e-10):
        raise AnotherRun("its `init` differs")


def require_same_observations(description: Description, model: Model) -> None:
    """Which arrays a model stores with its results may change, so only those that both have are compared."""
    for stored, given in ((description.observed, model.observed), (description.coords, model.coords)):
        for name in stored.keys() & given.keys():
            if not _same_values(stored[name].ravel(), files.plain(given[name]).ravel()):
                raise AnotherRun(f"its data or priors differ, in `{name}`")
    # An order is part of the prior, but shows in no density.
    if _orders(description.attrs["kernel"]) != _orders(repr(model.kernel)):
        raise AnotherRun(f"its `order` differs, for its sweep was {description.attrs['kernel']}")


def _same_values(stored: np.ndarray, given: np.ndarray) -> bool:
    if stored.dtype.kind != given.dtype.kind:
        with suppress(ValueError, TypeError):
            stored, given = stored.astype(float), given.astype(float)
    # Observations that a program computes may be rounded differently.
    return files.agree({"": stored}, {"": given}, 1e-14)


def _orders(sweep: str) -> set[str]:
    return set(re.findall(r"ordered\(.*?, ('\w+'|\d+)\)", sweep))
