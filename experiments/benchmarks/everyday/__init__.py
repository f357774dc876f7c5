"""Everyday regressions and hierarchies, on simulated data: `from_numpyro` beside NumPyro's NUTS and nutpie."""
