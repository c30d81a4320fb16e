"""Every setting of a fit, with its default and its valid range."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import takewhile
from numbers import Integral, Real
from typing import Any

from learn_jax.errors import InputError, brief, unknown

Check = tuple[Callable[[Any], bool], str]


def is_number(value: object) -> bool:
    """Whether `value` is one finite number. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def whole(low: int, high: int) -> Check:
    """The check for a whole number in a range."""
    return (
        lambda v: isinstance(v, Integral) and not isinstance(v, bool) and low <= int(v) <= high,
        f"a whole number from {low} to {high:,}",
    )


def one_of(*names: str) -> Check:
    """The check for one of a few words."""
    return lambda v: isinstance(v, str) and v in names, f"{', '.join(map(repr, names[:-1]))} or {names[-1]!r}"


def require(name: str, value: object, check: Check) -> None:
    """Refuse a value that fails its check."""
    if not check[0](value):
        raise InputError(f"{name} must be {check[1]}, not {brief(value)}.")


SEED = whole(0, 2**31 - 10_001)
FINITE: Check = (is_number, "a finite number")
OPEN_SHARE: Check = (lambda v: is_number(v) and 0 < v < 1, "a number between 0 and 1")
POSITIVE: Check = (lambda v: is_number(v) and v > 0, "a number above 0")
_NOT_NEGATIVE: Check = (lambda v: is_number(v) and v >= 0, "a number, 0 or more")
SHARE: Check = (lambda v: is_number(v) and 0 <= v <= 1, "a number from 0 to 1")
FLAG: Check = (lambda v: isinstance(v, bool), "true or false")
AUTO: Check = (lambda v: isinstance(v, bool | str) and v in (True, False, "auto"), "true, false or 'auto'")
SUSTAINED: Check = (
    lambda v: v is None or v is False or whole(1, 1000)[0](v),
    "the outcome's step, up to 1,000, or false",
)
LINKS = ("identity", "logit", "log")
ALL_LEARNERS, WITHOUT_NETWORK = "linear,splines,trees,network,joint,sequence", "linear,splines,trees,joint,sequence"
_NAME: Check = (lambda v: isinstance(v, str), "the name of a column")
_TRANSPORT = one_of("none", "embeddings", "outcomes")
_WEIGHTS = one_of("linear", "transport", "none")
_TERMS = one_of("none", "transport", "ipm", "transport,ipm")
_TEXT: Check = (lambda v: isinstance(v, str), "one text")
_REGRESSOR: Check = (
    lambda v: (
        isinstance(v, str)
        or (not isinstance(v, type) and all(hasattr(v, n) for n in ("fit", "predict", "get_params")))
    ),
    "a scikit-learn regressor, such as RandomForestRegressor(), or its class's name",
)
_RANGE: Check = (
    lambda v: isinstance(v, list | tuple) and len(v) == 2 and all(map(is_number, v)) and v[0] < v[1],
    "two numbers, the lower first",
)


def _setting(default: Any, check: Check, text: str) -> Any:
    return field(default=default, metadata={"check": check, "help": text})


@dataclass(frozen=True)
class Settings:
    """How a method is built and trained. Each method changes some of these defaults."""

    hidden: int = _setting(50, whole(1, 2048), "width of the hidden layers")
    recurrent: bool = _setting(True, FLAG, "LEARN's GRU and attention; off, plain varying-coefficient heads")
    targeted: bool = _setting(False, FLAG, "VCNet's targeted regularization")
    steps: int = _setting(1000, whole(1, 10**9), "training budget, rounded up to epochs, if epochs is unset")
    most_epochs: int | None = _setting(None, whole(1, 10**6), "cuts that budget on a small table")
    epochs: int | None = _setting(None, whole(1, 10**6), "passes over the rows, after pre-training")
    pretrain_epochs: int | None = _setting(None, whole(0, 10**6), "unweighted passes; unset, a fifth of all")
    patience: int = _setting(30, whole(1, 10**6), "epochs without a better validation loss before stopping")
    batch_size: int = _setting(512, whole(2, 16384), "observational rows a step")
    experiment_batch_size: int = _setting(512, whole(2, 16384), "most experimental rows a step")
    learning_rate: float = _setting(5e-3, POSITIVE, "Adam's step size")
    decay: bool = _setting(True, FLAG, "lower the learning rate along a cosine")
    weight_decay: float = _setting(5e-4, _NOT_NEGATIVE, "L2 penalty, added to the gradient")
    balance: float = _setting(0.01, _NOT_NEGATIVE, "strength of the balancing penalty (lambda_b)")
    observational_share: float = _setting(0.5, SHARE, "observational part of the short-term loss (lambda_o)")
    transport: str = _setting("none", _TRANSPORT, "what the cost of the weights compares")
    entropy: float = _setting(1e-2, _NOT_NEGATIVE, "pull of the weights toward uniform (lambda_e)")
    transport_step_size: float = _setting(1e-3, POSITIVE, "step size of the mirror descent (eta)")
    transport_iterations: int = _setting(100, whole(1, 10**5), "steps of the mirror descent")
    grounding: bool = _setting(False, FLAG, "correct the curve on the experiment")
    link: str = _setting("auto", one_of("auto", *LINKS), "of the outcome: identity, logit or log; auto chooses")
    learners: str = _setting(ALL_LEARNERS, _TEXT, "what grounding stacks, with commas between")
    most_steps: int | None = _setting(None, whole(1, 10**9), "caps the joint step's steps, and the trees' rounds")
    joint_terms: str = _setting("none", _TERMS, "further terms in the joint step: transport, ipm, or both")
    bridge_weights: str = _setting("linear", _WEIGHTS, "what corrects the bridge: linear, transport or none")
    bridge_learner: Any = field(
        default=None, metadata={"check": _REGRESSOR, "help": "a scikit-learn regressor for the bridge, by name"}
    )
    folds: int = _setting(4, whole(2, 20), "folds: one is validation data; grounding cross-fits on all")
    dose_range: tuple[float, float] | None = _setting(None, _RANGE, "doses mapped to 0 and 1; unset, the data's")
    data_parallel: bool = _setting(False, FLAG, "split each batch over the devices")
    assumption: str = _setting("partial", _TEXT, "partial, latent, surrogate, persistent or equal-bias")
    drift: bool | str = _setting("auto", AUTO, "take a constant gap in the steps off; auto, as far as it shows")
    same_scale: str | None = _setting(None, _NAME, "for equal-bias or sustained: the outcome's own measure")

    @property
    def learner_names(self) -> list[str]:
        """`learners`, one by one."""
        return self.learners.replace(" ", "").split(",")

    @property
    def of_network(self) -> list[Any]:
        """The values of those that only the method's own network reads. They stand before `grounding`."""
        return [value for _, value in takewhile(lambda each: each[0] != "grounding", self.as_dict().items())]

    def as_dict(self) -> dict[str, Any]:
        """By name. A regressor stays the very object."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def updated(self, changes: Mapping[str, Any]) -> "Settings":
        """These settings with `changes`, each one checked."""
        known = {each.name: each for each in fields(self)}
        for name, value in changes.items():
            if name not in known:
                raise unknown("setting", name, known)
            if value is not None or known[name].default is not None:
                require(name, value, known[name].metadata["check"])
        return replace(self, **{name: _plain(value) for name, value in changes.items()})


def _plain(value: Any) -> Any:
    """Built-in, hashable types in place of NumPy's numbers and of lists."""
    if type(value) in (list, tuple):
        return tuple(map(float, value))
    return value.item() if hasattr(value, "item") else value
