"""The graph's pieces as JAX operations on whole arrays, and those as a `Program`."""
