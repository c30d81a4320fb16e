"""The experiment lost some rows whole, more at some doses than at others, and the history cannot say who they are.

At a dose that keeps the share p of its rows, where the best keeps p*, a share q = 1 − p / p* is lost because of
the dose. They may be the highest or the lowest, so the mean of the others is off by at most q / (1 − q) times the
mean residual in such a tail (after Lee 2009).
"""

import numpy as np
from scipy import stats

from learn_jax import tuning
from learn_jax.arrays import FLAT
from learn_jax.data.encoding import Prepared
from learn_jax.designs.protocol import Design, Findings, register
from learn_jax.sample import Sample
from learn_jax.score import EXPERIMENTAL, Imputed, Sampling, balancer, on_the_dose
from learn_jax.treatment import fit_dose_basis
from learn_jax.warnings import FollowUpWarning, of_kind

_LEVEL = 0.01  # of the test that the dose predicts who is lost


def _share_lost(enrolled: Sample) -> np.ndarray | None:
    """(n,): at each row's dose, or offer; None unless that clearly matters."""
    drawn = enrolled.dose if enrolled.offer is None else enrolled.offer[:, 0]
    shares, slopes = on_the_dose(
        Sampling.of(EXPERIMENTAL, enrolled), drawn, ~enrolled.observed.any(axis=(1, 2)) * 1.0
    )
    return (
        None
        if stats.chi2.sf(slopes.chi_square, len(slopes.value)) > _LEVEL
        else shares.clip(0, 1 - tuning.LEAST_SHARE)
    )


def largest_shift(residuals: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """How far the mean of `residuals` (n,) can move, if each of these `shares` of them is lost.

    >>> largest_shift(np.array([-3.0, 1, 1, 1]), np.array([0, 0.25]))
    array([0., 1.])
    """
    ordered, lost = np.sort(residuals - residuals.mean()), np.linspace(0, 1, len(residuals) + 1)
    tails = np.maximum(-np.r_[0, ordered.cumsum()], np.r_[0, ordered[::-1].cumsum()]) / len(ordered)
    return np.interp(shares, lost, tails) / (1 - shares)


@register
class Attrition(Design):
    order = 2  # It bounds whatever outcomes the other designs leave.

    def imputed(
        self, prepared: Prepared, seen: Sample, sampling: Sampling, imputed: Imputed
    ) -> tuple[Imputed, Findings]:
        if (enrolled := prepared.enrolled) is None or (lost := _share_lost(enrolled)) is None:
            return imputed, ({}, [])
        rows, kept = prepared.experimental, enrolled.observed.any(axis=(1, 2))
        plain = balancer(fit_dose_basis(rows.dose)(rows.dose), Sampling.of(EXPERIMENTAL, rows), FLAT)
        bound = largest_shift(plain.residuals(imputed.values), 1 - (1 - lost[kept]) / (1 - lost.min()))
        # With a deviation of 1 / √2 of the bound, a 95% interval holds a truth at the very bound 9 times in 10.
        imputed = imputed.doubting("rows lost", bound[:, None] / np.sqrt(2))
        count = prepared.counts["experimental"]["dropped_without_outcome"]
        figures = {"rows": count, "least_share": float(lost.min()), "most_share": float(lost.max())}
        message = (
            f"The experiment lost {figures['rows']:,} rows, which have no short-term outcome, and the dose "
            f"predicts which: from {lost.min():.0%} at some doses to {lost.max():.0%} at others. The history "
            "cannot show who they are, so the intervals allow that they did as well as the best who stayed, or as "
            "badly as the worst. If an empty step means 0, fill that in."
        )
        return imputed, ({"lost": figures}, of_kind(FollowUpWarning, [message]))
