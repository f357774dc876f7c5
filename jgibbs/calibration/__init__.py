"""Statistical checks of a whole kernel, plain functions included, against simulation from the model.

Both need proper priors, and two pure functions written in JAX:

- `prior(key, data) -> state` draws the variables in the model's `init` from their prior.
- `simulate(key, state, data) -> (state, data)` draws new data given the state. It returns the state too, so that it can
  replace latent values that fix the data, such as those behind censored or grouped observations.

Each returns a table of z scores for the `location` and `spread` of every scalar and of the log density. If any is too
large it raises ValueError, naming the scalars. A correct kernel fails by chance once in 10,000 calls.
"""

from jgibbs.calibration._tests import geweke, simulation_based

__all__ = ["geweke", "simulation_based"]
