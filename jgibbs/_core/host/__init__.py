"""Running a JAX function in NumPy, for work that is done once and is not worth compiling."""
