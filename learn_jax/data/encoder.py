"""The map between the user's columns and units, and the model's arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from learn_jax.data.arms import Arms
from learn_jax.data.cells import key
from learn_jax.data.covariates import Covariate
from learn_jax.data.formats.request import Request, request_for
from learn_jax.data.missing import Codes, without_codes
from learn_jax.data.reading import as_frame
from learn_jax.data.roles import Roles, find_columns
from learn_jax.data.study import Study
from learn_jax.errors import InputError

_UNITS = "table of units"


@dataclass(frozen=True)
class Encoder:
    """The map between the user's units and the model's."""

    roles: Roles
    covariates: list[Covariate]
    dose_range: list[float]
    whole_doses: bool
    outcome_mean: float
    outcome_scale: float
    binary: bool
    missing: dict[str, Codes] = field(default_factory=dict)  #: of the covariates
    mostly_zero: bool = False  #: whether the outcome is an amount, of which most rows have none
    arms: Arms | None = None  #: if the dose is a label. Their codes are then the doses "in the user's units"

    def request(self, *kept: str) -> Request:
        """How a file of units is read, with further columns that are `kept` as they are."""
        labels = [each.name for each in self.covariates if each.levels]
        names = [each.name for each in self.covariates] or self.roles.columns
        return request_for([*names, *kept], [*labels, *kept], blank_rows=True)

    def units_frame(self, units: Any, *kept: str, also: Sequence[str] = ()) -> pd.DataFrame:
        """Units as a frame, `also` with these columns if a file has them.

        An array has a column for each covariate, in the order of the fit.
        """
        names = self.roles.covariates
        if isinstance(units, list | tuple) and units and all(isinstance(row, Mapping) for row in units):
            return pd.DataFrame(units)
        plain = (
            hasattr(units, "__dlpack__")
            and not hasattr(units, "columns")
            and not getattr(units.dtype, "names", None)
        )
        if not plain and type(units) not in (list, tuple):
            return as_frame(units, _UNITS, self.request(*kept)._replace(also=frozenset(map(key, also))))
        array = np.asarray(units, None if plain else object)
        if array.ndim == 1:
            array = array[:, None] if len(names) == 1 else array[None]
        if array.ndim != 2 or array.shape[1] != len(names):
            raise InputError(
                f"An array of units needs a column for each of the {len(names)} covariates, in this order: "
                f"{', '.join(names[:30])}. This one has the shape {np.shape(np.asarray(units, object))}."
            )
        return pd.DataFrame(array, columns=names).infer_objects()

    def encode_units(self, units: Any) -> tuple[np.ndarray, list[str]]:
        """Encoded covariates (n, p) of new units, followed by the codes of any with many levels; and warnings."""
        frame = self.units_frame(units)
        columns = find_columns(frame, [covariate.name for covariate in self.covariates], _UNITS)
        columns = {name: without_codes(column, self.missing.get(name, [])) for name, column in columns.items()}
        encoded, _, notes = encode_covariates(self.covariates, columns, len(frame), _UNITS)
        return encoded, notes

    def split(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Encoded units as a `Sample` has them: covariates (n, p), and codes (n, q)."""
        width = units.shape[1] - sum(covariate.kind == "levels" for covariate in self.covariates)
        return units[:, :width], units[:, width:].astype(np.int32)

    def decode_units(self, units: np.ndarray) -> dict[str, np.ndarray]:
        """`Covariate.decode` of each covariate of encoded units."""
        (x, levels), result, start = self.split(units), {}, 0
        codes = iter(levels.T)
        for each in self.covariates:
            own = next(codes) if each.kind == "levels" else None
            result[each.name], start = each.decode(x[:, start : start + each.width], own), start + each.width
        return result

    def encode_dose(self, dose: Any) -> np.ndarray:
        """The user's doses on the model's scale."""
        low, high = self.dose_range
        return (np.asarray(dose, float) - low) / (high - low)

    def decode_dose(self, encoded: np.ndarray) -> np.ndarray:
        """The inverse of `encode_dose`. Rounding takes off the error that float32 put on."""
        low, high = self.dose_range
        return np.round(low + encoded.astype(float) * (high - low), 6 - int(np.ceil(np.log10(high - low)))) + 0.0

    def labelled(self, doses: Any) -> np.ndarray:
        """The `doses` (m,) as users write them."""
        if self.arms is None:
            return np.asarray(doses, float)
        return pd.Series(self.arms.values, dtype=object).to_numpy()[np.asarray(doses, int)]

    def shown(self, doses: Any) -> list[Any]:
        """The same, as JSON holds them."""
        return [[*each] if isinstance(each, tuple) else each for each in self.labelled(doses).tolist()]

    def name(self, dose: float) -> str:
        """One dose, for a message."""
        return f"{dose:z.6g}" if self.arms is None else self.arms.names[int(dose)]

    @property
    def outcome_limits(self) -> tuple[float, float]:
        """The least and the most that an outcome can be."""
        if self.roles.study.restricted_mean:
            return 0.0, float(self.roles.study.horizon or 0)
        return (0.0, 1.0) if self.binary else (0.0 if self.mostly_zero else -np.inf, np.inf)

    @property
    def effect_limits(self) -> tuple[float, float]:
        """The least and the most that an effect can be."""
        low, high = self.outcome_limits
        return low - high, high - low

    def decode_outcome(self, standardized: np.ndarray) -> np.ndarray:
        """Outcomes in the user's units, within their limits."""
        return np.clip(standardized * self.outcome_scale + self.outcome_mean, *self.outcome_limits)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Encoder":
        """From the header of a file of version 4 or earlier."""
        covariates = [Covariate(**each) for each in stored["covariates"]]
        roles = Roles(**stored["roles"] | {"study": Study(**stored["roles"].get("study", {}))})
        return replace(cls(**stored), roles=roles, covariates=covariates)


def encode_covariates(
    covariates: list[Covariate], columns: dict[str, pd.Series], rows: int, table: str
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The matrix, which has one column of zeros if there are no covariates; gaps in each row; warnings."""
    width, many = max(1, sum(each.width for each in covariates)), [c for c in covariates if c.kind == "levels"]
    encoded = np.zeros((rows, width + len(many)), np.float32)
    for place, covariate in enumerate(many, width):
        encoded[:, place] = covariate.codes(columns[covariate.name])[0]
    gaps, start = np.zeros(rows, int), 0
    notes: list[str] = []
    for covariate in covariates:
        encoded[:, start : start + covariate.width], missing, found = covariate.encode(
            columns[covariate.name], table
        )
        gaps, notes, start = gaps + missing, notes + found, start + covariate.width
    return encoded, gaps, notes
