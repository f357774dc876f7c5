"""The gradient kernel: its step in `block.py`, its coordinates in `charts.py`, and what it learns in the others."""
