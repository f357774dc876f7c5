"""`sample`: starts, warm-up, stopping, tiles, progress and ArviZ. It knows no particular model."""
