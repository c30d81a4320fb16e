"""What stands behind the two command lines."""
