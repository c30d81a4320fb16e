"""What to do with the curves."""
