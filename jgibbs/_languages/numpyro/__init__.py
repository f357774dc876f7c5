"""The front end for NumPyro. Nothing else in the package imports NumPyro."""
