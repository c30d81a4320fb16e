"""How much a run does, and what its parts give back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.speed import SETTINGS
from learn_jax.settings import Settings

#: Does some work, and returns when the device has finished it.
Call = Callable[[], Any]


class Size(NamedTuple):
    """How much a run does."""

    small: bool
    tables: tuple[int, int]  #: rows of the history and of the experiment, in the fits that are compared
    changes: dict[str, dict[str, Any]]  #: to those fits' settings
    batch: tuple[int, int]  #: rows of each sample in the kernel and in the step of `learn`
    settings: Settings  #: of `learn`, where it is timed
    history: int  #: rows that each seed gets
    seeds: tuple[int, ...]
    whole: Settings  #: of a fit of full length, which compiles nothing further
    rounds: int
    #: Seconds from the start, by which: a contender has compiled; a part is ready to be timed; all is over.
    limits: tuple[int, int, int]


# With no pre-training, each step has its weights, and PyTorch has one program to compile.
_TIMED = SETTINGS.updated({"pretrain_epochs": 0, "epochs": 5})
_TINY = {"hidden": 8, "pretrain_epochs": 0, "epochs": 1, "transport_iterations": 3}
_SHORT = _TIMED.updated(_TINY | {"transport_iterations": 4, "batch_size": 32})
FULL = Size(False, (5000, 500), {}, (512, 500), _TIMED, 8000, (1, 8, 64), SETTINGS, 9, (330, 350, 460))
SMALL = Size(
    small=True,
    tables=(300, 100),
    changes={
        "default": _TINY | {"learners": "linear,joint", "most_steps": 16},
        "learn": _TINY | {"learners": "linear", "recurrent": False},
    },
    batch=(32, 30),
    settings=_SHORT,
    history=80,
    seeds=(1, 2),
    whole=_SHORT.updated({"epochs": 2}),
    rounds=1,
    # CI's machine may be slow or busy, and there time is not what is checked.
    limits=(1200, 1220, 1500),
)


class Outcome(NamedTuple):
    """What a part found."""

    table: pd.DataFrame
    failures: list[str]
