"""A tree of a few plain conditions that gives each unit a dose."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from learn_jax.curves import HeldOut
from learn_jax.data.covariates import Covariate
from learn_jax.data.encoder import Encoder
from learn_jax.decisions.doses import not_shown
from learn_jax.decisions.gains import Aim, Policy, judge
from learn_jax.warnings import ColumnWarning, warn

# These bound the search: covariates that are tried, and conditions on each.
_COVARIATES, _CONDITIONS = 8, 24
# A rule is for people to apply: a leaf holds this share of the units, and a condition earns it of the tree's gain.
_SMALLEST = 0.05

Values = dict[str, np.ndarray]


class Condition(NamedTuple):
    """That a number is above `value`, or that a category is its level number `value`. A missing one is neither."""

    covariate: Covariate
    value: float

    def __call__(self, values: Values) -> np.ndarray:
        own = values[self.covariate.name]
        return own == self.value if self.covariate.levels else own > self.value

    def __str__(self) -> str:
        if self.covariate.kind == "number":
            return f"{self.covariate.name} > {self.value:z.15g}"
        level = self.covariate.levels[int(self.value)] if self.covariate.levels else "yes"
        return f"{self.covariate.name} is {level}"


class Node(NamedTuple):
    """A dose for all units that reach it, or a condition and the nodes for those that meet it and the others."""

    place: int  #: of the best single dose, in the grid
    worth: float  #: of the leaves below, summed over their units
    condition: Condition | None = None
    children: tuple["Node", ...] = ()

    def __call__(self, values: Values, count: int) -> np.ndarray:
        if self.condition is None:
            return np.full(count, self.place)
        return np.where(self.condition(values), *(child(values, count) for child in self.children))

    def places(self) -> list[int]:
        """Of the leaves' doses."""
        return [place for child in self.children for place in child.places()] or [self.place]

    def conditions(self) -> list[Condition]:
        """Its own, and all below."""
        below = [each for child in self.children for each in child.conditions()]
        return [self.condition, *below] if self.condition else []


def _conditions(covariate: Covariate, values: np.ndarray) -> list[Condition]:
    distinct, counts = np.unique(known := values[~np.isnan(values)], return_counts=True)
    if covariate.levels:
        cuts = distinct[np.argsort(-counts, kind="stable")[:_CONDITIONS]]
    elif len(distinct) <= _CONDITIONS:
        cuts = distinct[:-1]
    else:
        cuts = np.quantile(known, np.linspace(_SMALLEST, 1 - _SMALLEST, _CONDITIONS), method="lower")
        # Round numbers, a tenth to a hundredth of the range apart.
        cuts = np.unique(np.round(cuts, 1 - int(np.floor(np.log10(np.ptp(cuts) or covariate.scale)))))
    return [Condition(covariate, float(cut)) for cut in cuts]


def grow(encoder: Encoder, values: Values, worth: np.ndarray, depth: int) -> Node:
    """The tree of most `worth` (n, grid). Each condition is chosen together with the best two below it."""
    worth = worth - worth.mean(axis=1, keepdims=True)
    differences, scored = worth - worth.mean(axis=0), []
    for covariate in encoder.covariates:
        if own := _conditions(covariate, values[covariate.name]):
            met = np.array([condition(values) for condition in own], float)
            explained = ((met @ differences) ** 2).sum(axis=1) / (met.var(axis=1) + 1 / len(worth))
            scored.append((explained.max(), own))
    conditions = [each for _, own in sorted(scored, key=lambda pair: -pair[0])[:_COVARIATES] for each in own]
    masks, fewest = np.array([each(values) for each in conditions], float), _SMALLEST * len(worth)

    def node(rows: np.ndarray, depth: int, price: float) -> Node:
        leaf = Node(int((total := worth[rows].sum(axis=0)).argmax()), total.max())
        if depth == 0 or not conditions:
            return leaf
        met, table = masks[:, rows], np.column_stack([worth[rows], np.ones(rows.sum())])
        everyone, first = table.sum(axis=0), met @ table

        def best(sums: np.ndarray) -> np.ndarray:
            return np.where(sums[..., -1] >= fewest, sums[..., :-1].max(axis=-1), -np.inf)

        sides = [best(first), best(everyone - first)]
        if depth > 1:
            both = np.stack([(met * column) @ met.T for column in table.T], axis=-1)
            for side, part, whole in ((0, both, first), (1, first - both, everyone - first)):
                below = (best(part) + best(whole[:, None] - part)).max(axis=1)
                sides[side] = np.maximum(sides[side], below - price)
        chosen = int((sides[0] + sides[1]).argmax())
        if sides[0][chosen] + sides[1][chosen] - price <= leaf.worth + 1e-9 * abs(leaf.worth):
            return leaf
        children = tuple(node(rows & (masks[chosen] == side), depth - 1, price) for side in (1, 0))
        return Node(leaf.place, sum(child.worth for child in children), conditions[chosen], children)

    everyone = np.ones(len(worth), bool)
    return node(everyone, depth, _SMALLEST * (node(everyone, depth, 0.0).worth - node(everyone, 0, 0.0).worth))


@dataclass(frozen=True, repr=False)
class DoseRule:
    """Prints as text that a person can apply by hand."""

    tree: Node
    doses: np.ndarray  #: that the tree's places stand for
    encoder: Encoder  #: of the covariates that the tree asks about
    uniform_dose: Any  #: the best single dose
    gain: float  #: over that, for each unit, net of the cost, on held-out rows
    gain_interval: tuple[float, float]
    verdict: str

    def predict(self, units: Any) -> np.ndarray:
        """Each unit's dose. The table needs only the columns that the rule names."""
        x, notes = self.encoder.encode_units(units)
        warn(notes, ColumnWarning)
        return self.encoder.labelled(self.doses[self.tree(self.encoder.decode_units(x), len(x))])

    def _lines(self, node: Node) -> Iterator[str]:
        if node.condition is None:
            dose, encoder = self.doses[node.place], self.encoder
            yield f"{encoder.roles.dose} = {encoder.name(dose) if encoder.arms else format(dose, 'z.15g')}"
        for head, child in zip((f"if {node.condition}:", "otherwise:"), node.children, strict=False):
            lines = list(self._lines(child))
            yield from [head, *(f"    {line}" for line in lines)] if child.condition else [f"{head} {lines[0]}"]

    def __repr__(self) -> str:
        gaps = [each.name for each in self.encoder.covariates if each.missing_share > 0]
        missing = [f"A missing {' or '.join(gaps)} counts as otherwise."] * bool(gaps)
        return "\n".join([*self._lines(self.tree), *missing, self.verdict])


def dose_rule(held: HeldOut, x: np.ndarray, depth: int, aim: Aim, alpha: float) -> DoseRule:
    """The rule for a population like `x`, with its gain on held-out rows."""
    encoder, grid = held.scorer.curves.encoder, held.grid
    values, worth = encoder.decode_units(x), aim.worth(held.scorer.curves.predict(x, grid[None]), grid)
    tree = grow(encoder, values, worth, depth)

    def choose(own: np.ndarray) -> tuple[np.ndarray, Policy]:
        other = grow(encoder, values, own, depth)
        return other(values, len(x)), lambda units, _: other(encoder.decode_units(units), len(units))

    uniform = float(grid[tree.place])
    gain = judge(held, x, grid[tree(values, len(x))], uniform, choose, aim, alpha)
    estimate, lower, upper = map(float, gain.total)
    verdict = (
        f"Compared with giving everyone {encoder.name(uniform)}, this gains {estimate:.3g} on average "
        f"({100 * (1 - alpha):g}% interval {lower:.3g} to {upper:.3g})."
    )
    if not gain.shown:
        verdict = (
            " ".join(not_shown(gain, encoder.name(uniform)))
            or "No rule of this depth does better on the fitted curves."
        )
    used = [*{each.covariate.name: each.covariate for each in tree.conditions()}.values()]
    return DoseRule(
        tree,
        grid,
        replace(encoder, covariates=used),
        encoder.labelled([uniform]).item(),
        estimate,
        (lower, upper),
        verdict,
    )
