"""What a `Program` does with its graph."""
