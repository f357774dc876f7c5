"""Changes from a `Program` to another with the same posterior, one a file. `pipeline.py` lists them in order."""
