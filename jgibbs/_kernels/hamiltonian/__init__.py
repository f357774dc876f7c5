"""The gradient kernel. `block.py` has the step, in the coordinates of `charts.py` and `space.py`. `tuning.py` has what
each chain tunes for itself, and `learning.py` and `metric.py` what pilot chains learn for all."""
