"""The delay mixture's predictions and log likelihoods."""

import jax.numpy as jnp
from jax import Array

from jgibbs import dist
from jgibbs.models._parts.priors import Data, State
from jgibbs.models._parts.rows import with_new_levels


def predictive(key: Array, draw: State, rows: Data) -> State:
    level_key, delay_key, response_key = dist.split(key, 3)
    subject, affected = rows["subject"], rows["affected"] != 0
    levels = with_new_levels(level_key, draw["a"], dist.Normal(draw["nu"], draw["sigma_a"]), rows["unseen"]["subject"])
    level = levels[subject] + draw["beta"] * (affected & (subject >= len(draw["a"])))
    delay = draw["tau"] * dist.Bernoulli(draw["lam"] * affected).sample(delay_key)
    return {"y": dist.Normal(level + delay, draw["sigma_obs"]).sample(response_key)}


def log_likelihood(draw: State, rows: Data) -> State:
    errors, share = dist.Normal(draw["a"][rows["subject"]], draw["sigma_obs"]), draw["lam"] * rows["affected"]
    prompt, late = errors.log_density(rows["y"]), errors.log_density(rows["y"] - draw["tau"])
    return {"y": jnp.logaddexp(jnp.log1p(-share) + prompt, jnp.log(share) + late)}
