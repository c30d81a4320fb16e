"""A fitted model to and from its file. docs/files.md describes the format.

The modules named `earlier_*` are frozen: they answer for models of format versions 1 and 2, and for nothing else.
A model of version 3 is put in today's form when it is read.
"""

import json
from dataclasses import asdict
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from learn_jax.data.encoder import Encoder
from learn_jax.fitted import Fitted
from learn_jax.grounding import Curves, GroundedCurves, Population, Record
from learn_jax.grounding.surface import Surface
from learn_jax.grounding.trees import Trees
from learn_jax.methods import build, settings_for
from learn_jax.model_file import earlier_curves, earlier_surface, version_3
from learn_jax.model_file.earlier_networks import method_for
from learn_jax.settings import Settings
from learn_jax.storage import PathLike, read_arrays, write_arrays
from learn_jax.training.ensemble import Ensemble

_PLAIN = ("reference", "history", "weights", "dose_counts")


def _stored(value: Any) -> Any:
    """A record as nested dicts of arrays. The network is stored once, under `params`, and here only marked."""
    if hasattr(value, "_asdict"):
        return {name: _stored(part) for name, part in value._asdict().items() if part is not None}
    if isinstance(value, tuple):
        return _stored(json.dumps(value))
    if isinstance(value, Trees):
        return {str(index): _stored(model) for index, model in enumerate(value.models)}
    if isinstance(value, str):
        return np.frombuffer(value.encode(), np.uint8)
    return True if isinstance(value, Ensemble) else value


def _restored(kind: Any, stored: Any, ensemble: Ensemble) -> Any:
    """The inverse of `_stored`, for a value of the type `kind`."""
    if isinstance(kind, UnionType):  # The value is there, so it is not None.
        kind = get_args(kind)[0]
    if hasattr(kind, "_fields"):
        kinds = get_type_hints(kind)
        absent = {name: None for name in kinds if name not in kind._field_defaults}
        return kind(**absent | {name: _restored(kinds[name], part, ensemble) for name, part in stored.items()})
    if get_origin(kind) is tuple:
        return tuple(map(tuple, json.loads(stored.tobytes())))
    if kind is Trees:
        return Trees(tuple(stored[str(index)].tobytes().decode() for index in range(len(stored))))
    if kind in (str, float):
        return stored.tobytes().decode() if kind is str else float(stored)
    return ensemble if kind is Ensemble else stored


def write_model(path: PathLike, fitted: Fitted, settings: Settings) -> None:
    """Store a fit with all of its settings, so that later defaults cannot change it."""
    curves: Any = fitted.curves
    header = {"settings": asdict(settings), "encoder": curves.encoder.to_dict(), "metrics": fitted.metrics}
    header["plain_averages"] = fitted.plain_averages
    arrays = {name: getattr(fitted, name) for name in _PLAIN}
    arrays |= {"params": curves.ensemble.params, "population": _stored(fitted.population)}
    arrays["curves" if isinstance(curves, GroundedCurves) else "surface"] = _stored(curves.surface)
    if fitted.record:
        arrays["record"] = _stored(fitted.record)
        if np.array_equal(fitted.record.history.units, fitted.reference):
            del arrays["record"]["history"]["units"]
    write_arrays(path, "model", header, flatten_dict(arrays, sep="/"))


def read_model(path: PathLike) -> tuple[Fitted, Settings]:
    """The inverse of `write_model`, for a file of any version."""
    header, flat = read_arrays(path, "model")
    arrays, name = unflatten_dict(flat, sep="/"), header["metrics"]["method"]
    # Versions 1 and 2 did not cut the budget on small tables.
    settings = settings_for(name, {"most_epochs": None} | header["settings"])
    encoder = Encoder.from_dict(header["encoder"])
    steps = encoder.roles.short_term
    ensemble = Ensemble(
        build(method_for(name, arrays["params"]), settings, (len(steps), max(map(len, steps)))), arrays["params"]
    )
    curves: Curves
    if "grounding" in arrays:
        header, arrays = version_3.migrated(header, arrays)
    if "curves" in arrays:
        kind = version_3.Version3Curves if header.get("plain_averages") else GroundedCurves
        curves = kind(encoder, ensemble, _restored(Surface, arrays["curves"], ensemble), settings.grounding)
    else:
        surface = _restored(earlier_surface.Surface, arrays["surface"], ensemble)
        curves = earlier_curves.EarlierCurves(encoder, ensemble, surface, settings.grounding)
    population, plain = Population(**arrays.get("population", {})), {name: arrays[name] for name in _PLAIN}
    if "record" in arrays:
        arrays["record"]["history"].setdefault("units", arrays["reference"])
        plain["record"] = _restored(Record, arrays["record"], ensemble)
    plain["plain_averages"] = header.get("plain_averages", False)
    return Fitted(curves, population=population, metrics=header["metrics"], **plain), settings
