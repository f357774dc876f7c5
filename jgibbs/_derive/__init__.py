"""From a `Program`, whatever language it was written in, to a Gibbs sampler. `pipeline.py` has the way through."""
