"""The command line: files in, a report out. It knows no mathematics, and no particular model."""
