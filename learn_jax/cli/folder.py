"""A run's folder of results. One run holds it at a time, and earlier results stay until the new are whole."""

import itertools
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from learn_jax.errors import InputError
from learn_jax.storage import check_writable, write_atomically

#: In the order in which they are put in place.
RESULTS = (
    "model.safetensors",
    "curve.csv",
    "assumptions.csv",
    "effects.csv",
    "report.html",
    "curves.png",
    "config.toml",
    "metrics.json",
)
#: While this folder exists, the run is unfinished. It holds the checkpoints, and the results as they are written.
UNFINISHED = ".unfinished"


def _results(folder: Path) -> list[Path]:
    places = (*sorted(folder.glob("seed-*")), *sorted(folder.glob("outcome-*")), folder)
    return [(place / name).relative_to(folder) for place in places for name in RESULTS if (place / name).exists()]


def is_free(folder: Path, config: str) -> bool:
    """Whether the folder holds no results, or only those of the run with this `config`, cut short."""
    marker = folder / UNFINISHED / "config.toml"
    return not _results(folder) or (marker.exists() and marker.read_text("utf-8") == config)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """It raises `filelock.Timeout` if another run holds the folder. A run that is refused leaves nothing behind."""
    check_writable(folder)
    made = [place for place in (folder / UNFINISHED, folder, *folder.parents) if not place.exists()]
    (folder / UNFINISHED).mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(lock := folder / UNFINISHED / "lock", timeout=0):
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink(missing_ok=True)
                for place in filter(Path.exists, made or [folder / UNFINISHED]):
                    place.rmdir()


@contextmanager
def held(out: Path | None, config: str, overwrite: bool) -> Iterator[Path]:
    """`out`, if it may be written to; by default, the first free folder under runs/."""
    if out and any(place.exists() and not place.is_dir() for place in (out, *out.parents)):
        raise InputError(f"{out} is a file, or lies inside one. Give a folder as --out.")
    for folder in [out] if out else (Path("runs") / str(number) for number in itertools.count(1)):
        with ExitStack() as stack:
            try:
                stack.enter_context(_locked(folder))
            except filelock.Timeout:
                refusal = f"Another run is writing to {folder}. Wait for it, or choose another --out."
                continue
            if (overwrite and out) or is_free(folder, config):
                yield folder
                return
            refusal = f"{folder} already holds results. Choose another --out, or pass --overwrite."
    raise InputError(refusal)


@contextmanager
def replacing_results(folder: Path, config: str) -> Iterator[Path]:
    """A folder to write all results to. Only once that is done do they take the place of those in `folder`."""
    new = folder / UNFINISHED / "results"
    shutil.rmtree(new, ignore_errors=True)
    try:
        new.mkdir(mode=0o700, parents=True)
        yield new
        write_atomically(folder / UNFINISHED / "config.toml", config)
        earlier, written = _results(folder), _results(new)
        for name in written:
            (folder / name).parent.mkdir(exist_ok=True)
            if name in earlier:
                shutil.copymode(folder / name, new / name)
            os.replace(new / name, folder / name)
        for name in {*earlier} - {*written}:
            (folder / name).unlink()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Run the same command again.") from error
    shutil.rmtree(folder / UNFINISHED, ignore_errors=True)
