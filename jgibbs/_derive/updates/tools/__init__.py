"""What the updates share."""
