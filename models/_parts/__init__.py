"""What the ready-made models share."""
