"""Looking at a program's values at a few points, in NumPy."""
