"""A method's trained members, and their predictions in chunks of one fixed shape."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from learn_jax.methods import Batch, Hyper, Method, Params
from learn_jax.sample import Sample
from learn_jax.schema import stored
from learn_jax.training.devices import in_float32, padded

_CHUNK_ROWS, _CHUNK_DOSES = 1024, 4


@partial(jax.jit, static_argnums=0)
def _predict_chunk(method: Method, params: Params, covariates: Array, doses: Array) -> Array:
    """One member's (m, n), for `doses` (m, n), or (m,) if all units share them."""
    # A TPU's default is bfloat16, whose rounding is as large as a small effect.
    with jax.default_matmul_precision("highest"):
        return method.predict_grid(params, covariates, doses)


@partial(jax.jit, static_argnums=0)
def _weigh(method: Method, params: Params, batch: Batch, hyper: Hyper) -> Array:
    with jax.default_matmul_precision("highest"):
        return method.weights(params, batch, hyper)


@in_float32
def predict(method: Method, members: list[Params], covariates: np.ndarray, doses: np.ndarray) -> np.ndarray:
    """(n, p), (n or 1, m) -> (n, m, members). Outside [0, 1] a network stays at its value on the edge."""
    shape = len(covariates), doses.shape[1], len(members)
    # Small requests, which are all that a fit makes, take the program that validation has already compiled.
    if doses.shape[1] > 1 and (doses.shape[1] <= _CHUNK_DOSES or len(covariates) <= _CHUNK_ROWS // 2):
        pairs = np.repeat(covariates, shape[1], axis=0), np.broadcast_to(doses, shape[:2]).reshape(-1, 1)
        return predict(method, members, *pairs).reshape(shape)
    # The doses come last in memory, as in the arrays that grounding adds this to.
    result = np.empty((shape[0], shape[2], shape[1]), np.float32).swapaxes(1, 2)
    shared = len(doses) == 1 and doses.shape[1] > 1
    width = method.grid_width if shared else min(doses.shape[1], _CHUNK_DOSES)
    targets, chunks = [], []
    for row in range(0, len(covariates), _CHUNK_ROWS):
        rows = slice(row, row + _CHUNK_ROWS)
        units = padded(covariates[rows], (_CHUNK_ROWS, covariates.shape[1]))
        own = np.clip(np.broadcast_to(doses, result.shape[:2])[rows], 0.0, 1.0)
        for column in range(0, doses.shape[1], width):
            part = padded(own[:, column : column + width].T, (width, _CHUNK_ROWS))
            chunks.append([_predict_chunk(method, each, units, part[:, 0] if shared else part) for each in members])
            targets.append(result[rows, column : column + width])
    # The device works through all chunks, and the host waits only once.
    for target, chunk in zip(targets, jax.device_get(chunks), strict=True):
        target[:] = np.transpose(chunk)[: len(target), : target.shape[1]]
    return result


@partial(jax.jit, static_argnums=0)
def _heads_chunk(method: Any, params: Params, rows: Sample) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return method.heads(params, rows)


@in_float32
def heads(method: Method, members: list[Params], sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """For a method with `heads`: their predictions (n, members, heads), and the mean attention (steps,)."""
    chunks = []
    for start in range(0, sample.size, _CHUNK_ROWS):
        rows = Sample(*sample[:5]).take(slice(start, start + _CHUNK_ROWS))
        whole = Sample(*(padded(part, (_CHUNK_ROWS, *part.shape[1:])).astype(part.dtype) for part in rows[:5]))
        chunks.append([_heads_chunk(method, each, whole) for each in members])
    found = [[np.stack(each, axis=1) for each in zip(*chunk, strict=True)] for chunk in jax.device_get(chunks)]
    predicted, attention = (np.concatenate(each)[: sample.size] for each in zip(*found, strict=True))
    return predicted, attention.mean(axis=(0, 1), dtype=float)


@stored("ensemble", "method parameters")
@dataclass(frozen=True)
class Ensemble:
    """One network for each fold of a cross-fit, or a single one."""

    method: Method
    params: Params  #: stacked over the members

    @property
    def size(self) -> int:
        """The number of members."""
        return len(jax.tree.leaves(self.params)[0])

    @property
    def members(self) -> list[Params]:
        """Each one's parameters."""
        return [jax.tree.map(lambda x, k=k: x[k], self.params) for k in range(self.size)]

    def predict(self, covariates: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, p), (n or 1, m) -> (n, m, members)."""
        return predict(self.method, self.members, covariates, doses)

    def at_own_doses(self, sample: Sample) -> np.ndarray:
        """(n, members): each row's prediction at the dose that it got."""
        return self.predict(sample.covariates, sample.dose[:, None])[:, 0]

    @in_float32
    def weights(self, observational: Sample, experimental: Sample, hyper: Hyper) -> np.ndarray:
        """The weights that the first member gives one batch of rows."""
        rows, experiment = Sample(*observational[:5]), Sample(*experimental[:5])
        batch = Batch(rows, np.ones(rows.size, np.float32), experiment, np.bool_(False))  # type: ignore[arg-type]
        return np.asarray(_weigh(self.method, jax.tree.map(lambda x: x[0], self.params), batch, hyper))
