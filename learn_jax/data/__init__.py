"""Reading, checking, encoding and writing tables."""
