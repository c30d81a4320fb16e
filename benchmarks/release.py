"""The time to fit and to predict, beside an earlier release's. Run it in a git checkout, on an idle machine."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, figure, parser, show

RELEASE, ROUNDS = "b1adde4", 5
_FITS = """
import json, time, warnings, numpy as np
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import generate

warnings.simplefilter("ignore")
seconds = []
for seed, more in enumerate((0, 3)):
    data = generate("trial", seed, observational_rows=5000 + more, experimental_rows=500 + more)
    start = time.perf_counter()
    model = LongTermDoseResponse().fit(data.observational, data.experimental, **data.columns)
    seconds.append(time.perf_counter() - start)
units, start = generate("trial", 1, test_rows=1_000_000).test, time.perf_counter()
model.predict(units, np.linspace(0.05, 0.95, 20))
print(json.dumps([*seconds, time.perf_counter() - start]))
"""


def timed(folder: Path) -> list[float]:
    """Seconds for a first fit, a second fit and a prediction, by the package in `folder`."""
    return json.loads(subprocess.check_output([sys.executable, "-c", _FITS], cwd=folder, env=cold(folder)))


def cold(folder: Path) -> dict[str, str]:
    """The environment of a process that imports the package in `folder`, and has no compiled programs."""
    return os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}


@contextlib.contextmanager
def checked_out(commit: str = RELEASE) -> Iterator[Path]:
    """A folder with the package as it was at this commit."""
    archive = subprocess.check_output(["git", "archive", commit, "learn_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def main() -> None:
    """Print the medians of rounds in which the two take turns."""
    options = parser(__doc__)
    options.add_argument("--commit", default=RELEASE, help="the release to compare with")
    flags = options.parse_args()
    with checked_out(flags.commit) as folder:
        ours, theirs = np.median([[timed(ROOT), timed(folder)] for _ in range(ROUNDS)], axis=0)
    rows = {"seconds": ours, "seconds of the earlier release": theirs, "ratio": ours / theirs}
    tasks = ["first fit, 5,000 + 500 rows", "second fit, 5,003 + 503 rows", "predict a million units at 20 doses"]
    table = pd.DataFrame(rows, index=tasks)
    show("release", table.map(figure), flags.publish)


if __name__ == "__main__":
    main()
