"""A ridge regression of the experiment's imputed outcomes, whose columns are shrunk as far as the rows ask.

f(x, a) = g⁻¹(offset(x, a) + h(x, a)ᵀγ),    Σ_e w h (m − f) = Λ⁻¹ (γ − γ₀)    (after Kallus, Puli and Shalit 2018)
"""

from typing import NamedTuple

import numpy as np

from learn_jax import tuning
from learn_jax.curves.columns import BALANCED, EDGES, FINE, FURTHER, INTERACTION, JOINT, SHAPE, TREES
from learn_jax.curves.shrinkage import Evidence, Group, by_column, choose_variances
from learn_jax.learners import Link, Term
from learn_jax.schema import stored
from learn_jax.score import Balancer, Imputed, Randomization, Sampling, Variances, balancer
from learn_jax.treatment import DoseBasis

# Rounds of choosing Λ and solving for γ, and the most steps of Fisher scoring in each.
SWEEPS, _SCORING_STEPS = 3, 50


@stored("prior", "basis mean variances groups")
class Prior(NamedTuple):
    """Of γ, in η."""

    basis: DoseBasis  #: the first columns, whose prior is flat or follows from how they are shrunk
    mean: np.ndarray  #: (k,) γ₀
    variances: np.ndarray  #: (k,) those that are set beforehand; 0 for the others
    groups: list[Group]  #: columns whose variance the rows choose. The first is the initial fit's interaction


def prior_of(
    places: dict[Term, np.ndarray], basis: DoseBasis, randomization: Randomization, scale: float = 1.0
) -> Prior:
    """For terms at these `places`, and an outcome whose deviation is `scale`."""
    mean, variances = np.zeros((2, sum(map(len, places.values()))))
    mean[places[SHAPE]] = variances[places[SHAPE]] = tuning.SHAPE
    of_basis = basis.unshrunk * basis.sizes(tuning.BENDS) ** 2
    for term in (term for term in places if term[0] in BALANCED):
        variances[places[term]] = np.resize(of_basis, len(places[term])) * (tuning.UNSEEN * scale) ** 2
    decided = {term: own for term, own in places.items() if len(own) and randomization.decides(term)}
    # A coefficient of 1 is a learner as it stands, which is as likely to be of use as not.
    groups = [Group(decided[term], 1.0, 1.0) for term in (INTERACTION, JOINT, TREES) if term in decided]
    for term, own in ((term, decided[term]) for term in (FINE, EDGES, *FURTHER) if term in decided):
        # Either a single covariate matters, or all of them a little.
        if term[0] != "one" and len(own) > 1:
            groups += [Group(each, min(tuning.ODDS, 1 / len(own)), scale**2) for each in own[:, None]]
        groups += [Group(own, tuning.ODDS, scale**2)]
    return Prior(basis, mean, variances, groups)


class Regression(NamedTuple):
    """The experiment's rows."""

    link: Link
    sampling: Sampling
    offset: np.ndarray  #: (n,)
    columns: np.ndarray  #: (n, k) h
    values: np.ndarray  #: (n,) m

    @property
    def instruments(self) -> np.ndarray:
        """(n, k): w T T h, by which a row's residual enters the equations for γ."""
        return self.sampling.masses[:, None] * self.sampling.drawn(self.sampling.drawn(self.columns))

    def of_history(self, imputed: Imputed) -> np.ndarray:
        """(k, k): the bridge's part in the covariance of those equations."""
        loadings = imputed.loadings.T @ self.instruments
        return loadings.T @ imputed.errors.covariance @ loadings


class Correction(NamedTuple):
    """The solution."""

    prior: Prior
    coefficients: np.ndarray  #: (k,) γ
    variances: Variances
    fitted: np.ndarray  #: (n,) f
    errors: np.ndarray  #: (n,) m less the f that was fitted without the row, or its cluster
    covariance: np.ndarray  #: (k, k) of γ, with what shrinking may have left out


def _solve(rows: Regression, variances: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, Balancer]:
    """γ, by Fisher scoring from these `coefficients`, and the last step's weighted regression."""
    link, columns = rows.link, rows.columns
    for _ in range(_SCORING_STEPS):
        slope = link.slope(fitted := link.mean(rows.offset + columns @ coefficients))
        linear = balancer(columns, rows.sampling, variances, slope)
        step = linear.inverse @ (linear.moments(rows.values - fitted) + linear.gram @ coefficients) - coefficients
        coefficients = coefficients + link.step(columns @ step) * step
        if link.name == "identity" or np.abs(columns @ step).max() < 1e-6:
            break
    return coefficients, linear


def fixed_variances(rows: Regression, prior: Prior, count: float, noise: float) -> np.ndarray:
    """(k,): the part of Λ that is not chosen, over the `noise`, for `count` rows like these."""
    typical = float(rows.link.slope(rows.values.mean()))
    of_doses = rows.sampling.randomization.dose_variances(prior.basis, count * typical, noise)
    return np.r_[of_doses, prior.variances[len(of_doses) :] / noise]


def fit_correction(rows: Regression, prior: Prior, of_history: np.ndarray) -> Correction:
    """Solve for γ, and choose Λ, in turns. `of_history` is as in `Regression`."""
    sampling, groups, instruments = rows.sampling, prior.groups, rows.instruments
    rows, gamma = rows._replace(offset=rows.offset + rows.columns @ prior.mean), 0 * prior.mean
    noise = float(np.var(rows.values) / rows.link.slope(rows.values.mean())) + 1e-12
    # The first group, the interaction, starts with a variance of 1, or all that it explains would pass for noise.
    chosen = allowed = 1.0 * (np.arange(len(groups)) == 0)
    for sweep in range(SWEEPS + 1):
        fixed = fixed_variances(rows, prior, sampling.masses.sum(), noise)
        gamma, linear = _solve(rows, by_column(groups, chosen, fixed), gamma)
        fitted = rows.link.mean(rows.offset + rows.columns @ gamma)
        errors = linear.left_out(residuals := rows.values - fitted)[0]
        of_experiment = sampling.total(instruments, residuals, errors).covariance
        if sweep < SWEEPS:
            squares = sampling.masses**2 @ (sampling.net(residuals) * errors)
            noise = float(squares / (sampling.masses @ linear.slope)) + 1e-12
            moments = linear.moments(residuals) + linear.gram @ gamma
            evidence = Evidence(linear.gram, moments, of_experiment + of_history, noise)
            chosen, allowed = choose_variances(evidence, groups, fixed, chosen)
    variances = Variances(by_column(groups, chosen, fixed), by_column(groups, allowed, fixed), noise)
    # Shrinking biases γ by (shrunk − whole) times coefficients as large as their prior allows.
    missed = (linear.inverse @ linear.gram - np.eye(len(fixed))) * np.sqrt(noise * variances.allowed)
    covariance = linear.inverse @ (of_experiment + of_history) @ linear.inverse + missed @ missed.T
    return Correction(prior, prior.mean + gamma, variances, fitted, errors, covariance)
