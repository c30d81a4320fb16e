"""Write a simulated case: what a weekly bonus does to how long a delivery driver stays."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from learn_jax.cli import shell
from learn_jax.errors import InputError
from learn_jax.settings import SEED, require

_STORY = """Wrote history.csv, trial.csv and config.toml to {folder}.

A delivery firm pays drivers a weekly bonus, and wants them to stay. In its history, managers gave most to those
who seemed about to quit, so the bonus looks harmful. A trial gave bonuses by lot, but is only three months old.

Fit it with: learn-jax train --config {config}"""


def _write(folder: Path, seed: int) -> None:
    import tomli_w

    from learn_jax.datasets.drivers import COLUMNS, drivers
    from learn_jax.storage import write_atomically

    require("seed", seed, SEED)
    names, tables = {"observational": "history.csv", "experimental": "trial.csv"}, drivers(seed)
    files = {
        name: own.to_csv(index=False, lineterminator="\n") for name, own in zip(names.values(), tables, strict=True)
    }
    files["config.toml"] = tomli_w.dumps({"data": names | COLUMNS})
    for name, text in files.items():
        if (path := folder / name).exists() and (path.is_dir() or path.read_bytes() != text.encode()):
            raise InputError(f"{path} already exists, and is not this example's. Give another folder.")
    for name, text in files.items():
        write_atomically(folder / name, text)
    print(_STORY.format(folder=folder, config=shlex.quote(str(folder / "config.toml"))))


def main(arguments: Sequence[str] | None = None, name: str = "python -m learn_jax.example") -> int:
    """Run the command, which is called by this `name`, and return its exit code."""
    parser = argparse.ArgumentParser(prog=name, description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write; no file of yours is replaced")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="another draw of the same case")
    flags = parser.parse_args(arguments)
    return shell.run(lambda: _write(flags.folder, flags.seed))


if __name__ == "__main__":
    sys.exit(main())
