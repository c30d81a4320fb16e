"""A fitted model to and from its file. docs/files.md describes the format."""

from dataclasses import asdict
from typing import Any

from flax.traverse_util import flatten_dict, unflatten_dict

from learn_jax.data.encoding import Encoder
from learn_jax.inference.curves import Curves
from learn_jax.inference.features import DoseBasis, UnitBasis
from learn_jax.inference.fitting import Fitted
from learn_jax.inference.surface import Basis, Surface
from learn_jax.methods import METHODS, build, settings_for
from learn_jax.settings import Settings
from learn_jax.storage import PathLike, read_arrays, write_arrays
from learn_jax.training.ensemble import Ensemble

_PLAIN = ("reference", "history", "weights", "dose_counts")


def _named(value: Any) -> Any:
    return {name: _named(part) for name, part in value._asdict().items()} if hasattr(value, "_asdict") else value


def write_model(path: PathLike, fitted: Fitted, settings: Settings) -> None:
    """Store a fit with all of its settings, so that later defaults cannot change it."""
    curves = fitted.curves
    header = {"settings": asdict(settings), "encoder": curves.encoder.to_dict(), "metrics": fitted.metrics}
    arrays = {name: getattr(fitted, name) for name in _PLAIN}
    arrays |= {"params": curves.ensemble.params, "surface": _named(curves.surface)}
    write_arrays(path, "model", header, flatten_dict(arrays, sep="/"))


def read_model(path: PathLike) -> tuple[Fitted, Settings]:
    """The inverse of `write_model`."""
    header, flat = read_arrays(path, "model")
    arrays, name = unflatten_dict(flat, sep="/"), header["metrics"]["method"]
    settings, encoder = settings_for(name, header["settings"]), Encoder.from_dict(header["encoder"])
    steps = encoder.roles.short_term
    method = build(METHODS[name], settings, (len(steps), max(map(len, steps))))
    parts = arrays["surface"]["basis"]
    basis = Basis(**parts | {"units": UnitBasis(**parts["units"]), "doses": DoseBasis(**parts["doses"])})
    surface = Surface(**arrays["surface"] | {"basis": basis})
    curves = Curves(encoder, Ensemble(method, arrays["params"]), surface, settings.grounding)
    return Fitted(curves, metrics=header["metrics"], **{name: arrays[name] for name in _PLAIN}), settings
