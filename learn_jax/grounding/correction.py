"""The curve f: a regression of the experiment's imputed outcomes on the design, shrunk as far as they ask.

f(x, a) = g⁻¹(level(x) + h(x, a)ᵀγ),    Σ_e w h (m − f) = Λ⁻¹ γ    (after Kallus, Puli and Shalit 2018)
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from learn_jax.grounding.balance import Balancer, balancer
from learn_jax.grounding.design import FURTHER, INITIAL, INSTRUMENTED, INTERACTION, LEARNED, SHAPE, UNSEEN
from learn_jax.grounding.doses import DoseColumns
from learn_jax.grounding.links import Link
from learn_jax.grounding.lottery import PLAIN, Lottery
from learn_jax.grounding.regression import cluster_sums, weighted_product
from learn_jax.grounding.shrinkage import Evidence, Group, by_column, choose_variances
from learn_jax.grounding.terms import Term

# Rounds of choosing Λ and solving for γ, and the most steps of Fisher scoring in each.
_SWEEPS, _SCORING_STEPS = 3, 50
# Past a parabola, the initial fit's shape may be of no use, or right (a coefficient of 1), or smoothed too much.
# These are the mean and the variance of that coefficient. A wider prior trades a little bias for noise.
_SHAPE_MEAN, _SHAPE_VARIANCE = 0.5, 0.5
# Units differ less in how their curves bend than in their slopes: a smoothness prior, of deviation 1 / degree².
_BENDS = 1 / 4


class Regression(NamedTuple):
    """The experiment's rows."""

    link: Link
    basis: DoseColumns
    places: dict[Term, np.ndarray]
    offset: np.ndarray  #: (n,)
    columns: np.ndarray  #: (n, k) h
    masses: np.ndarray  #: (n,) w, of mean 1
    imputed: np.ndarray  #: (n,) m
    cluster: np.ndarray | None
    lottery: Lottery = PLAIN

    def shows(self, term: Term) -> bool:
        """Whether the design has the term, and the experiment can decide it. Offers decide only a few."""
        return term in self.places and (not self.lottery.offers or term in INSTRUMENTED)


class Correction(NamedTuple):
    """The solution. Variances are over `noise`."""

    coefficients: np.ndarray  #: (k,) γ
    variances: np.ndarray  #: (k,) Λ
    allowed: np.ndarray  #: (k,) the prior variances that intervals allow for
    noise: float  #: of a row of mass 1, over V(f)
    fitted: np.ndarray  #: (n,) f


def prior_mean(places: dict[Term, np.ndarray]) -> np.ndarray:
    """(k,): what γ is shrunk toward."""
    return np.concatenate([np.full(len(own), _SHAPE_MEAN * (term == SHAPE)) for term, own in places.items()])


def _fixed_variances(rows: Regression, count: float, noise: float) -> np.ndarray:
    """(k,): the prior variances, over `noise`, that follow from the design. The others are 0 here."""
    places, basis, result = rows.places, rows.basis, np.zeros(rows.columns.shape[1])
    sizes = basis.freedom * np.where(np.arange(len(basis.freedom)) < 2, 1, _BENDS**2)
    for (unit, dose), columns in places.items():
        if (unit, dose) not in INITIAL + FURTHER + LEARNED:
            freedom = np.resize(sizes, len(columns)) if dose == "basis" else 1.0
            result[columns] = freedom * UNSEEN**2 / noise
    result[places["one", "basis"]] = rows.lottery.dose_variances(basis, count, noise)
    result[places[SHAPE]] = _SHAPE_VARIANCE / noise
    return result


def _groups(rows: Regression) -> list[Group]:
    """The initial fit's interaction and the other learners; then each further term, and each covariate in it."""
    # A coefficient of 1 is a learner as it stands, which is as likely to be of use as not.
    result = [
        Group(rows.places[term], odds=1.0, largest=1.0) for term in filter(rows.shows, (INTERACTION, *LEARNED))
    ]
    # Of the rival ways to be wrong, one is expected to hold.
    for term in filter(rows.shows, FURTHER):
        columns = rows.places[term]
        if term[0] != "one" and len(columns) > 1:
            result += [Group(own, 1 / max(len(columns), len(FURTHER)), 1.0) for own in columns[:, None]]
        result += [Group(columns, 1 / len(FURTHER), 1.0)] * (len(columns) > 0)
    return result


def _solve(rows: Regression, variances: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, Balancer]:
    """γ, by Fisher scoring from these `coefficients`, and the last step's weighted regression."""
    link, columns = rows.link, rows.columns
    for _ in range(_SCORING_STEPS):
        slope = link.slope(fitted := link.mean(rows.offset + columns @ coefficients))
        linear = balancer(columns, rows.masses, variances, rows.lottery, slope)
        step = linear.inverse @ (linear.moments(rows.imputed - fitted) + linear.gram @ coefficients) - coefficients
        coefficients = coefficients + link.step(columns @ step) * step
        if link.name == "identity" or np.abs(columns @ step).max() < 1e-6:
            break
    return coefficients, linear


def own_covariance(rows: Regression, errors: np.ndarray) -> np.ndarray:
    """(k, k): the experiment's part in the covariance of Σ w h (m − f), from its left-out residuals."""
    drawn, errors = rows.lottery(rows.lottery(rows.columns, rows.masses), rows.masses), rows.masses * errors
    if rows.cluster is None:
        return weighted_product(drawn, errors**2, drawn)
    shares = cluster_sums(drawn, rows.cluster, times=errors)
    return shares.T @ shares


def fit_correction(rows: Regression, covariance: Callable[[np.ndarray], np.ndarray]) -> Correction:
    """Choose Λ, and solve for γ. `covariance` gives that of Σ w h (m − f), from the rows' left-out residuals."""
    groups, coefficients = _groups(rows), np.zeros(rows.columns.shape[1])
    centre = prior_mean(rows.places)
    rows = rows._replace(offset=rows.offset + rows.columns @ centre)
    typical = float(rows.link.slope(rows.imputed.mean()))
    noise = float(np.var(rows.imputed)) / typical + 1e-12
    # The initial fit starts inside, or all that it explains would pass for noise.
    chosen = allowed = np.eye(len(groups))[0]
    for sweep in range(_SWEEPS + 1):
        fixed = _fixed_variances(rows, rows.masses.sum() * typical, noise)
        coefficients, linear = _solve(rows, by_column(groups, chosen, fixed), coefficients)
        fitted = rows.link.mean(rows.offset + rows.columns @ coefficients)
        if sweep < _SWEEPS:
            errors = linear.left_out(residuals := rows.imputed - fitted, rows.cluster)[0]
            squares = rows.lottery.net(residuals, rows.masses) * errors
            noise = float(rows.masses**2 @ squares / (rows.masses @ linear.slope)) + 1e-12
            score = linear.moments(residuals) + linear.gram @ coefficients
            evidence = Evidence(linear.gram, score, covariance(errors), noise)
            chosen, allowed = choose_variances(evidence, groups, fixed, chosen)
    variances, allowed = (by_column(groups, each, fixed) for each in (chosen, allowed))
    return Correction(centre + coefficients, variances, allowed, noise, fitted)
