"""Overdispersed starting points, by Gelman and Rubin's recipe: modes, a mixture of t, and resampling.

`draw` does all three, and is what `jgibbs.sample` calls. Each step can also be called alone.
"""

from jgibbs.starts._draw import dispersed, draw, find_modes
from jgibbs.starts._mixture import t_mixture
from jgibbs.starts._resample import resample

__all__ = ["dispersed", "draw", "find_modes", "resample", "t_mixture"]
