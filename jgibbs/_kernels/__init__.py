"""The public kernels, one a file, and what only they share."""
