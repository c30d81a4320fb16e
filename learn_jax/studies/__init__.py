"""Studies as they are run: outcomes that are censored or still arriving, and what is said of each kind."""
