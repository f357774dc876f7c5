"""Data and initial values as users have them. Each reader gives a list of mappings, with values as it found them."""
