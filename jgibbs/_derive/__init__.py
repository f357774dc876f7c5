"""From a probabilistic program to a Gibbs sampler. Only `numpyro_front` knows NumPyro's types."""
