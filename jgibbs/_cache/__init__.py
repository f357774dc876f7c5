"""What one process leaves on disk for the next: compiled programs, and the results of tracing."""

import time

IMPORTED_AT = time.time()  # before any other part of jgibbs
