"""One bridge for many tests: imputer.py learns it, arms.py sums each test up, and past.py calibrates it."""
