"""jgibbs beside JAGS, NumPyro's NUTS and nutpie, on the same cores, models and priors."""
