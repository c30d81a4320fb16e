"""Models that each earlier format stored, beside the answers that its own code gave. Run it in a git checkout."""

import contextlib
import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import answers
from benchmarks.common import ROOT, parser, show
from learn_jax import InputError, load

COMMITS = {1: "fbbab72", 2: "e457f52", 3: "b1adde4", 4: "ac0bf0e"}
_FITS = """
import json, pathlib, pickle, sys, warnings
from answers import Study, answers
from learn_jax import InputError, LongTermDoseResponse, load

warnings.simplefilter("ignore")
for path, own in pickle.load(sys.stdin.buffer).items():
    own = Study(*own)
    LongTermDoseResponse(**own.settings).fit(*own.tables, **own.columns).save(path)
    found = answers(load(path), own, (InputError, AttributeError, TypeError))
    pathlib.Path(path).with_suffix(".json").write_text(json.dumps(found))
"""


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with the package as it was at this commit."""
    archive = subprocess.check_output(["git", "archive", commit, "learn_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def store(version: int, out: Path) -> dict[str, Path]:
    """The model file of each case that this version could fit. Its answers lie beside it."""
    names = [name for name, (*_, first) in answers.CASES.items() if first <= version]
    paths = {name: out.resolve() / f"{version} {name}.safetensors" for name in names}
    missing = [name for name in names if not paths[name].with_suffix(".json").exists()]
    out.mkdir(parents=True, exist_ok=True)
    with checked_out(COMMITS[version]) as folder:
        shutil.copy(answers.__file__, folder)
        studies = pickle.dumps({str(paths[name]): tuple(answers.study(name)) for name in missing})
        environment = os.environ | {"PYTHONPATH": str(folder)}
        subprocess.run([sys.executable, "-c", _FITS], input=studies, cwd=folder, env=environment, check=True)
    return paths


def moved(name: str, path: Path) -> dict[str, float]:
    """Each answer's largest change, in widths of the average effect's interval, once the file is saved again."""
    load(path).save(again := path.with_suffix(".again"), rows=True)
    then = json.loads(path.with_suffix(".json").read_text("utf-8"))
    now, width = answers.answers(load(again), answers.study(name), (InputError,)), np.ptp(then["ate"])
    return {call: np.abs(np.subtract(now.get(call, np.inf), then[call])).max() / width for call in then}


def main() -> None:
    """Print the largest change of each answer, over the cases."""
    options = parser(__doc__)
    options.add_argument("--out", type=Path, default=Path("runs/stored"), help="where the files are kept")
    options.add_argument("--versions", type=int, nargs="+", choices=COMMITS, default=[*COMMITS])
    flags = options.parse_args()
    files = {version: store(version, flags.out) for version in flags.versions}
    changes = {
        f"version {version}": pd.DataFrame([moved(*case) for case in own.items()]).max()
        for version, own in files.items()
    }
    show("stored", pd.DataFrame(changes).map("{:.0e}".format, "ignore"), flags.publish)


if __name__ == "__main__":
    main()
