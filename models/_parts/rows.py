"""What predictions and log likelihoods share: the rows that were fitted, or new ones, coded alike."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs.models._parts.columns import take_rows
from jgibbs.models._parts.design import design_matrix
from jgibbs.models._parts.inputs import code_labels, column, numbers, require
from jgibbs.models._parts.priors import Data, State


@dataclass(frozen=True)
class Rows:
    """A model's `inputs`. Labels become positions, and `unseen` has an empty array for each factor's new levels."""

    observed: Mapping[str, Any]
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    numeric: tuple[str, ...] = ()
    covariates: list[str] | None = None  # the names of the columns of X, the intercept first
    constants: Mapping[str, Any] = field(default_factory=dict)
    open_ended: Collection[str] = ()  # the factors that may have new levels

    def __call__(self, /, **new: Any) -> Data:
        return self._coded(take_rows(new))

    def with_groups(self, /, groups: Any = (), **new: Any) -> Data:
        """The factors may come together, as a dict or a frame."""
        taken = take_rows({"groups": groups, **new})
        try:
            factors = dict(taken.pop("groups"))
        except (TypeError, ValueError):
            raise TypeError(f"`groups` must be a dict or a frame of labels; got {groups!r:.80}.") from None
        if twice := sorted(factors.keys() & taken.keys()):
            raise TypeError(f"Give {twice} either in `groups` or by name, but not both.")
        return self._coded(factors | taken)

    def _coded(self, new: Data) -> Data:
        wanted = [*self.labels, *self.numeric, *["X"] * (len(self.covariates or []) > 1)]
        if not new and "y" not in self.observed:
            raise ValueError(
                f"The model was given summaries, so it has no observations. Predict at new {wanted or ['n']}."
            )
        if new and set(new) != set(wanted or ["n"]):
            raise TypeError(f"This model predicts at the inputs {wanted or ['n']}; got {list(new)}.")
        columns = self._checked(new) if new else dict(self.observed)
        unseen = {}
        for name, known in self.labels.items():
            columns[name], unseen[name] = self._positions(name, columns[name], known)
        return {**columns, **self.constants, "unseen": unseen}

    def _checked(self, new: Data) -> Data:
        """One value may stand for all rows. With no inputs of its own, a model predicts `n` observations."""
        columns = {name: np.atleast_1d(values) for name, values in new.items() if name != "X"}
        if "n" in new and not (isinstance(new["n"], int | np.integer) and new["n"] > 0):
            raise ValueError(f"`n` must be how many new observations to predict; got {new['n']!r}.")
        X = self._covariates(new["X"]) if "X" in new else np.ones((1, 1))
        length = columns.pop("n")[0] if "n" in new else max(len(X), *map(len, columns.values()), 1)
        for name, values in columns.items():
            columns[name] = values = values.repeat(length) if len(values) == 1 else values
            if name in self.numeric:
                columns[name] = values = column(name, values, length)
                require(name, values, np.isfinite(values), "finite")
            elif len(values) != length:
                raise ValueError(f"`{name}` has {len(values)} values, but another input has {length}.")
        if len(X) not in (1, length):
            raise ValueError(f"`X` has {len(X)} rows, but another input has {length}.")
        return columns | {"X": np.broadcast_to(X, (length, X.shape[1])), "y": np.full(length, np.nan)}

    def _covariates(self, X: Any) -> np.ndarray:
        names = (self.covariates or [])[1:]
        if hasattr(X, "columns") and set(names) <= set(map(str, X.columns)):
            X = X.rename(columns=str)[names]
        elif hasattr(X, "iloc") and X.ndim == 1 and sorted(map(str, X.index)) == sorted(names):
            X = X.rename(index=str)[names]  # one row of a frame
        values = np.atleast_1d(numbers("X", X))
        values = values.reshape(-1, len(names)) if values.ndim == 1 and len(names) in (1, len(values)) else values
        if values.shape[1:] != (len(names),) or (
            hasattr(X, "columns") and names[0] != "x1" and list(X.columns) != names
        ):
            raise ValueError(f"`X` must have the columns {names}; got {getattr(X, 'columns', values.shape)}.")
        return design_matrix(values, np.ones(len(values), bool))[0]

    def _positions(self, name: str, values: Any, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        labels, codes = code_labels(name, values, len(values))
        positions = {label: i for i, label in enumerate(known.tolist())}
        fresh = [label for label in labels.tolist() if label not in positions]
        # The text "26" for the number 26 is a slip, and not a new group.
        if fresh and (name not in self.open_ended or set(map(str, fresh)) & set(map(str, positions))):
            raise ValueError(f"`{name}` must be among the fitted labels, {known.tolist()!s:.200}; got {fresh!s:.200}.")
        positions |= {label: len(known) + i for i, label in enumerate(fresh)}
        return np.array([positions[label] for label in labels.tolist()])[codes], np.zeros((len(fresh), 0))


def with_new_levels(key: Array, effects: Array, population: dist.Distribution, unseen: Array) -> Array:
    return jnp.concatenate([effects, population.sample(key, len(unseen))]) if len(unseen) else effects


@dataclass(frozen=True)
class Observations:
    """A model's `predictive` and `log_likelihood`, from the distribution of each row's `y`."""

    response: Callable[[State, Data], dist.Distribution]
    new_effects: Callable[[Array, State, Data], State] | None = None

    def predictive(self, key: Array, draw: State, rows: Data) -> State:
        effects_key, response_key = dist.split(key)
        draw = draw | (self.new_effects(effects_key, draw, rows) if self.new_effects else {})
        return {"y": self.response(draw, rows).sample(response_key, rows["y"].shape)}

    def log_likelihood(self, draw: State, rows: Data) -> State:
        return {"y": self.response(draw, rows).log_density(rows["y"])}
