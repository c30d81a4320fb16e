"""Whether a fit on the device gives the CPU's curve."""

import platform
import time
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from benchmarks.accelerator.plan import Outcome, Size
from learn_jax import LongTermDoseResponse
from learn_jax.datasets import generate
from learn_jax.threads import usable_cores

MOST_STANDARD_ERRORS = 0.1
DOSES = np.linspace(0.1, 0.9, 9)
FITS = {"default": "learn-grounded", "learn": "learn"}


class Curve(NamedTuple):
    """A fit's average curve at `DOSES`."""

    platform: str
    estimate: np.ndarray
    error: np.ndarray  #: standard errors, from the width of the band
    seconds: float  #: with compilation, while the other parts compile too


def describe_device(size: Size) -> Outcome:
    """What the figures were measured on."""
    import torch

    facts = {
        "device": f"{jax.devices()[0].device_kind} ({jax.default_backend()})",
        "PyTorch's GPU": torch.cuda.get_device_name() if torch.cuda.is_available() else "none",
        "cores": usable_cores(),
        "versions": f"Python {platform.python_version()}, JAX {jax.__version__}, PyTorch {torch.__version__}",
        "compiled": "only traced, so no time means anything" if size.small else 'mode="reduce-overhead"',
    }
    # JAX falls back to the CPU with no more than a warning, and the CPU would agree with itself.
    absent = jax.default_backend() == "cpu" and not size.small
    return Outcome(pd.Series(facts).to_frame("this run"), ["JAX found no accelerator."] if absent else [])


def fitted_curve(name: str, size: Size) -> Curve:
    """One of `FITS`, on the device that this process sees."""
    data = generate("trial", 0, observational_rows=size.tables[0], experimental_rows=size.tables[1])
    model, start = LongTermDoseResponse(FITS[name], **size.changes.get(name, {})), time.perf_counter()
    curve = model.fit(data.observational, data.experimental, **data.columns, progress=False).average_curve(DOSES)
    error = (curve["upper"] - curve["lower"]) / (2 * NormalDist().inv_cdf(0.975))
    return Curve(jax.default_backend(), curve["estimate"].to_numpy(), error.to_numpy(), time.perf_counter() - start)


def agreement(name: str, ours: Curve, reference: Curve, error: np.ndarray) -> Outcome:
    """The largest difference of two curves, in the standard errors `error`."""
    gap = np.max(np.abs(ours.estimate - reference.estimate) / error)
    row = {"devices": f"{ours.platform}, {reference.platform}", "largest difference, standard errors": f"{gap:.3g}"}
    row["first fit, on a busy machine, s"] = f"{ours.seconds:.0f}, {reference.seconds:.0f}"
    failure = f"The {name} fit is {gap:.3g} standard errors from the CPU's, past {MOST_STANDARD_ERRORS}."
    return Outcome(pd.DataFrame(row, [name]), [] if gap <= MOST_STANDARD_ERRORS else [failure])
