"""Import paths that earlier releases documented."""
