"""Front ends, each of which translates a modelling language into a `Program`."""
