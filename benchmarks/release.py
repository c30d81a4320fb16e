"""The time of a fit beside an earlier release's, in one run. Run it in a git checkout, on an idle machine."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, figure, parser, show

ROUNDS = 3
_FITS = """
import json, time, warnings
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import generate

warnings.simplefilter("ignore")
seconds = []
for seed, more in enumerate((0, 3)):
    data = generate("trial", seed, observational_rows=5000 + more, experimental_rows=500 + more)
    start = time.perf_counter()
    LongTermDoseResponse().fit(data.observational, data.experimental, **data.columns)
    seconds.append(time.perf_counter() - start)
print(json.dumps(seconds))
"""


def two_fits(folder: str | os.PathLike[str]) -> list[float]:
    """Seconds for a first and a second fit by the package in `folder`, in a new process with no cache."""
    environment = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output([sys.executable, "-c", _FITS], cwd=folder, env=environment))


def main() -> None:
    """Print the medians of rounds in which the two take turns."""
    options = parser(__doc__)
    options.add_argument("--commit", default="b1adde4", help="the release to compare with")
    flags = options.parse_args()
    archive = subprocess.check_output(["git", "archive", flags.commit, "learn_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        ours, theirs = np.median([[two_fits(ROOT), two_fits(folder)] for _ in range(ROUNDS)], axis=0)
    rows = {"this code, s": ours, f"commit {flags.commit}, s": theirs, "times as fast": theirs / ours}
    table = pd.DataFrame(rows, index=["first fit, 5,000 + 500 rows", "second fit, 5,003 + 503 rows"])
    show("release", table.map(figure), flags.publish)


if __name__ == "__main__":
    main()
