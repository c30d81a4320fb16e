"""Read the user's own copies of the News and TCGA covariates, and split Project STAR."""

import gzip
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from learn_jax.errors import InputError
from learn_jax.storage import PathLike

STAR_COLUMNS: dict[str, Any] = {
    "dose": "gkclasssize",
    "outcome": "g3tmathss",
    "short_term": ["gktmathss", "g1tmathss", "g2tmathss"],
    "covariates": ["gender", "race", "gkfreelunch", "gksurban"],
}


@contextmanager
def _reading(path: PathLike, layouts: str) -> Iterator[Path]:
    try:
        yield Path(path)
    except (OSError, ValueError, LookupError, TypeError, EOFError, pickle.UnpicklingError) as error:
        raise InputError(f"Cannot read {path}: {error}. Give the path of {layouts}.") from error


def _over(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return (matrix / np.where(scale > 0, scale, 1)).astype(np.float32)


def load_news(path: PathLike) -> np.ndarray:
    """Word counts (articles, words), each column divided by its largest value."""
    with _reading(path, "a .csv.x, .npy or .ldac(.gz) file of word counts") as file:
        if file.suffix == ".npy":
            counts = np.load(file, allow_pickle=False)
        elif file.suffix == ".x":
            (articles, words, _), *entries = np.loadtxt(file, delimiter=",", dtype=int, ndmin=2)
            article, word, count = np.array(entries).T
            counts = np.zeros((articles, words))
            counts[article - 1, word - 1] = count
        else:
            content = gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
            lines = [line.replace(b":", b" ").split()[1:] for line in content.splitlines()]
            pairs = [np.array(line, dtype=int).reshape(-1, 2) for line in lines]
            counts = np.zeros((len(pairs), 1 + np.concatenate(pairs)[:, 0].max()), np.float32)
            for row, pair in zip(counts, pairs, strict=True):
                row[pair[:, 0]] = pair[:, 1]
        return _over(counts, counts.max(axis=0))


class _ArraysOnly(pickle.Unpickler):
    """A pickle can call any function that it names, so this one may name only what builds NumPy arrays."""

    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy.core", "numpy._core")
        if (module, name) not in {
            ("numpy", "ndarray"),
            ("numpy", "dtype"),
            ("numpy._core.multiarray", "_reconstruct"),
            ("numpy._core.multiarray", "scalar"),
            ("numpy._core.numeric", "_frombuffer"),
            ("_codecs", "encode"),
        }:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, and only NumPy arrays are allowed")
        return super().find_class(module, name)


def load_tcga(path: PathLike) -> np.ndarray:
    """Gene expression (samples, genes): columns scaled to [0, 1], then rows to unit length."""
    with _reading(path, "tcga.p, or of a CSV file with a column for each gene") as file:
        if file.suffix == ".p":
            with open(file, "rb") as stream:
                matrix = np.asarray(_ArraysOnly(stream, encoding="latin1").load()["rnaseq"], float)
        else:
            matrix = pd.read_csv(file).select_dtypes("number").to_numpy(float)
        if matrix.shape[1] < 5 or not np.isfinite(matrix).all():
            raise ValueError("it needs five or more columns of finite numbers")
        matrix = _over(matrix - matrix.min(axis=0), np.ptp(matrix, axis=0))
        return _over(matrix, np.linalg.norm(matrix, axis=1, keepdims=True))


def split_star(
    pupils: pd.DataFrame, seed: int, keep_gaps: bool = False, selected_on: Sequence[str] = ()
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Project STAR's kindergarten cohort as a confounded sample and an experiment.

    A random quarter is the experiment. Each other pupil is kept with a probability that puts strong pupils
    in large classes. With `keep_gaps`, pupils with missing values stay in. Strength is the mean of the
    columns `selected_on`; by default, of the short-term scores.
    """
    dose, outcome, short_term, covariates = STAR_COLUMNS.values()
    if not keep_gaps:
        pupils = pupils.dropna(subset=[dose, outcome, *short_term, *covariates])
    rng = np.random.default_rng(seed)
    score, size = (
        (v - v.mean()) / v.std() for v in (pupils[[*selected_on] or short_term].mean(axis=1), pupils[dose])
    )
    experiment = rng.permutation(len(pupils)) < len(pupils) // 4
    kept = rng.uniform(size=len(pupils)) < expit(1.5 * (score * size).fillna(0).to_numpy())
    return pupils[kept & ~experiment], pupils[experiment].drop(columns=outcome)
