"""Simulation studies, which are also examples of batches."""
