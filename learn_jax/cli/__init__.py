"""What stands behind the command lines."""
