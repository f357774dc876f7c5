"""Scripts to run from the checkout's root, as in `python -m experiments.demo`. They are not installed."""
