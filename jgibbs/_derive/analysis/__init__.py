"""What depends on what, and how."""
