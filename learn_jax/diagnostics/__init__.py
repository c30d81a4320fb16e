"""What can be checked about a fit without knowing the truth, and the warnings that follow from it."""
