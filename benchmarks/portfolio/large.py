"""Very many tests from Parquet, beside reading their columns and predicting with the bridge's learners."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import in_new_process, peak_gib
from learn_jax import Bridge, load
from learn_jax.datasets.launches import COLUMNS, app_tests
from learn_jax.portfolio.arms import BLOCK_ROWS, parts_of
from learn_jax.portfolio.learning import request_of
from learn_jax.threads import ahead, one_blas_thread

TESTS, ROWS_A_FILE = 1000, 1_000_000


def _write(folder: Path, rows: int) -> None:
    """Each file has rows of every test, in random order, as a day's export has. The bridge has trees."""
    for seed in range(rows // ROWS_A_FILE):
        table = (
            app_tests(seed, TESTS, ROWS_A_FILE // TESTS)
            .drop(columns=["spend", "effect"])
            .sample(frac=1, random_state=0)
        )
        table.assign(test=table["test"] % TESTS).to_parquet(folder / "tests" / f"{seed}.parquet", index=False)
    past = app_tests(9999, 60)
    past["spend"] += 6 * ((past["visits_1"] > 10) & (past["visits_3"] > 11))
    Bridge().fit(past, **COLUMNS).save(folder / "bridge")


def _timed(folder: Path, whole: bool) -> tuple[float, float]:
    bridge, start = load(folder / "bridge"), time.perf_counter()
    imputer = bridge.learned.imputer

    def predicted(frame: object) -> float:
        rows, steps, _ = imputer.read(frame)
        return float(imputer.bridge.stack.at_own_doses(imputer.bridge.reader(rows, steps)).sum())

    if whole:
        assert bridge.effects(folder / "tests")["estimate"].count() == TESTS
    else:
        parts = parts_of(folder / "tests", request_of(imputer, "test", "variant"), BLOCK_ROWS)
        with one_blas_thread():
            assert np.isfinite(sum(ahead(lambda part: sum(map(predicted, part())), parts)))
    return time.perf_counter() - start, peak_gib()


def measure(rows: int, _: int) -> dict[str, float]:
    """Each in a process of its own."""
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "tests").mkdir()
        in_new_process(_write, Path(name), rows)
        (least, _), (seconds, memory) = (in_new_process(_timed, Path(name), whole) for whole in (False, True))
    return {"seconds": seconds, "ratio": seconds / least, "GiB": memory}
