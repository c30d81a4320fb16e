"""Atomic writes, and one versioned file of arrays with a JSON header. Nothing here unpickles."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import safetensors
import safetensors.numpy

from learn_jax.errors import InputError

FORMAT_VERSION = 5

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file to write to, which becomes `path` once it is complete. An earlier file stays until then.

    That file's permissions are kept, and nobody else can read the new one in the meantime.
    """
    path = Path(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.touch(0o600 if (exists := path.is_file()) else 0o666)
            with open(partial, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if exists:
                shutil.copymode(path, partial)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Write `path` whole or not at all."""
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def check_writable(folder: Path) -> None:
    """Raise unless files can be made in `folder`, which need not exist yet. Nothing is left behind."""
    try:
        whole = folder.resolve()
        nearest = next(place for place in (whole, *whole.parents) if os.path.lexists(place))
        with tempfile.TemporaryDirectory(dir=nearest) as trial:
            (trial / whole.relative_to(nearest)).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another --out.") from error


def digest(text: str, arrays: Mapping[str, np.ndarray]) -> str:
    """A checksum of a text and of named arrays."""
    total = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        total.update(f"{name}{array.dtype}{array.shape}".encode())
        total.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def write_arrays(path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Store `arrays` and `header` as a safetensors file that is marked as holding a `kind` of thing."""
    stored = {name: np.array(array, order="C") for name, array in arrays.items()}
    text = json.dumps(header)
    metadata = {
        "format": f"learn_jax {kind}",
        "version": str(FORMAT_VERSION),
        "header": text,
        "sha256": digest(text, stored),
    }
    write_atomically(path, safetensors.numpy.save(stored, metadata))


def read_arrays(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays that `write_arrays` stored."""
    if not Path(path).is_file():
        raise InputError(f"There is no {kind} file at {path}. Check the path.")
    damaged = InputError(f"{path} is damaged, or is not a learn_jax {kind}. Restore it from a copy, or fit again.")
    try:
        with safetensors.safe_open(os.fspath(path), framework="numpy") as file:
            metadata = file.metadata() or {}
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    except (safetensors.SafetensorError, OSError, TypeError) as error:
        raise damaged from error
    if metadata.get("format") != f"learn_jax {kind}" or not metadata.get("version", "").isdecimal():
        raise damaged
    if int(metadata["version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {metadata['version']}, and this learn_jax reads up to version "
            f"{FORMAT_VERSION}. Upgrade learn_jax to open it."
        )
    if metadata.get("sha256") != digest(metadata.get("header", ""), arrays):
        raise damaged
    return json.loads(metadata["header"]), arrays
