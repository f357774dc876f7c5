"""Kernels, `Model` and `run`: pure transitions, with no files, clocks or ArviZ."""
