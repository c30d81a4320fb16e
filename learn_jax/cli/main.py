"""Long-term dose-response curves, from a confounded history and a short-term experiment."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from learn_jax import __version__

_COMMANDS = {
    "example": "write two example tables, and a config file that fits them",
    "train": "fit a model, and write its report",
    "predict": "give each unit's curve, from a saved model",
    "plan": "say how large an experiment must be, from the history alone",
    "bridge": "learn once how short-term outcomes turn into the long-term one, from a history or past tests",
    "effects": "give each test's long-term effects, by a saved bridge",
    "backtest": "try a saved bridge on each of its past tests",
    "impute": "give each row's long-term outcome, by a saved bridge",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the first argument names, and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    listed = "\n".join(f"  {name:<10}{text}" for name, text in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="learn-jax",
        usage="learn-jax [--version] COMMAND ...",
        description=f"{__doc__}\n\ncommands:\n{listed}",
        epilog="Start with: learn-jax example demo\nEach command has its own --help.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"learn-jax {__version__}")
    parser.add_argument("command", choices=_COMMANDS, help=argparse.SUPPRESS)
    name = parser.parse_args(arguments[:1] or ["--help"]).command
    module = name if name in ("example", "train", "predict", "plan") else "bridges"
    return importlib.import_module(f"learn_jax.{module}").main(arguments[1:], f"learn-jax {name}")
