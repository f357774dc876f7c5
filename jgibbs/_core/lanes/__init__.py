"""A `vmap` that keeps the chains on the last axis."""
