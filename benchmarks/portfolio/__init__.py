"""One bridge for many tests, and a dose that stays on."""
