"""The state of a training loop on disk, so that a killed run goes on to the same result."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from learn_jax.errors import InputError
from learn_jax.storage import digest, read_arrays, write_arrays
from learn_jax.training.devices import is_writer, of_first_process

SECONDS_BETWEEN = 5.0

# Checkpoints without it come from a release whose batches and estimator were others.
_PREFIX = "v3-"

_T = TypeVar("_T")


def outdated(folder: Path | None) -> list[str]:
    """A warning, if the folder holds checkpoints that this release cannot go on from."""
    if folder is None or all(path.name.startswith(_PREFIX) for path in folder.glob("*.checkpoint")):
        return []
    return [
        f"{folder} holds checkpoints of an earlier release, which this one cannot resume. "
        "Training starts again from the beginning."
    ]


def _numbered(tree: Any) -> dict[str, np.ndarray]:
    return {str(index): np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(tree))}


class Checkpoint:
    """One loop's file in `folder`. Its name is a digest of the loop's inputs, so no other loop can take it up."""

    def __init__(self, folder: Path, description: str, inputs: Any) -> None:
        # Runs share their tables, and each table is read once.
        leaves, seen = jax.tree.leaves(inputs), {}
        for leaf in leaves:
            if id(leaf) not in seen:
                seen[id(leaf)] = digest("", _numbered(leaf))
        name = digest(description + "".join(seen[id(leaf)] for leaf in leaves), {})[:24]
        self.path = folder / f"{_PREFIX}{name}.checkpoint"
        self._saved_at = time.monotonic()

    def restore(self, like: _T) -> _T:
        """What was last saved, as a tree of the structure of `like`; `like` itself if nothing was."""
        arrays = dict[str, np.ndarray]()
        # One that is absent or was cut short only costs its epochs, which give the same result again.
        with suppress(InputError):
            arrays = read_arrays(self.path, "checkpoint")[1] if is_writer() else {}
        if not (arrays := of_first_process(arrays)):
            return like
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[str(i)] for i in range(len(arrays))])

    def due(self) -> bool:
        """Whether it is time to save again."""
        return time.monotonic() - self._saved_at >= SECONDS_BETWEEN

    def save(self, state: Any, history: np.ndarray) -> None:
        """Store the state, and the records of the epochs that led to it."""
        if is_writer():
            write_arrays(self.path, "checkpoint", {}, _numbered((state, history)))
        self._saved_at = time.monotonic()
