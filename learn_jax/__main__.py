"""`python -m learn_jax` is the command `learn-jax`."""

import sys

from learn_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
