"""How far the two samples hold the same doses and units, and how far weights bring them together."""

from typing import Any

import numpy as np

from learn_jax import tuning
from learn_jax.bridge import History, Steps
from learn_jax.data.encoding import Prepared
from learn_jax.methods import hyper_of
from learn_jax.sample import Sample
from learn_jax.score import Samples
from learn_jax.training.replication import Job, Networks
from learn_jax.training.step import Record
from learn_jax.treatment import are_arms

_BATCH = 512  # A network's own weights are found batch by batch, as in training.


def dose_counts(prepared: Prepared) -> np.ndarray:
    """(3, bins + 1): edges in the user's units, then each sample's counts and a 0."""
    encoder = prepared.encoder
    low, high = (0, len(encoder.arms.texts) - 1) if encoder.arms else encoder.dose_range
    edges = np.linspace(low, high, 21)
    if encoder.whole_doses:
        width = 1 if encoder.arms else np.ceil((high - low + 1) / 30)
        edges = np.arange(low - 0.5, high + width, width)
    counts = [
        np.histogram(s.dose, encoder.encode_dose(edges))[0] for s in (prepared.observational, prepared.experimental)
    ]
    return np.stack([edges, *(np.append(each, 0) for each in counts)])


def overlap(prepared: Prepared, covariates: float, explained: float) -> dict[str, float]:
    """1 is full overlap and 0 is none; and how much of the experiment's dose its covariates explain."""
    observational, experimental = prepared.observational, prepared.experimental
    bins = np.arange(len(arms.texts) + 1) if (arms := prepared.encoder.arms) else np.linspace(0, 1, 6)
    shares = [np.histogram(s.dose, bins)[0] / s.size for s in (observational, experimental)]
    inside = (observational.dose >= experimental.dose.min()) & (observational.dose <= experimental.dose.max())
    return {
        "doses": float(np.minimum(*shares).sum()),
        "observational_doses_in_experimental_range": float(inside.mean()),
        "covariates": covariates,
        "experimental_dose_explained": explained,
    }


def _trained_weights(job: Job, networks: Networks | None, rows: np.ndarray) -> np.ndarray | None:
    """Of the history's `rows`, if the method trained with weights of its own."""
    if (
        not networks
        or networks.failure
        or np.nanmin(Record(*networks.history.T).effective_share, initial=1) > 1 - 1e-5
    ):
        return None
    rng, size, weights = np.random.default_rng(job.seed), min(_BATCH, len(rows)), np.empty(len(rows))
    experiment = job.experimental.take(rng.permutation(job.experimental.size)[:_BATCH])
    for batch in np.resize(rng.permutation(len(rows)), (-(-len(rows) // size), size)):
        weights[batch] = networks.ensemble.weights(
            job.observational.take(rows[batch]), experiment, hyper_of(job.settings)
        )
    return job.observational.masses[rows] * weights


def weights_and_balance(
    job: Job, history: History, steps: Steps, networks: Networks | None, samples: Samples, rows: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    """How far weights bring the history's rows in `samples`, which are at the places `rows`, toward the experiment.

    The weights come second. They are α_o for the experiment's mean, unless the method trained with its own.
    """
    some = job.experimental.spaced(tuning.SUBSAMPLE)
    seen, target = (
        sample.take(own)._replace(
            covariates=sample.covariates[own] @ history.projection, short_term=filled.values[own]
        )
        for sample, own, filled in ((job.observational, rows, history.steps), (job.experimental, some, steps))
    )
    trained = _trained_weights(job, networks, rows)
    weights = samples.history_weights(job.experimental.masses[:, None])[:, 0] if trained is None else trained
    weights, count = weights / weights.mean(), int(max(seen.dose.max(), target.dose.max())) + 1

    def of_dose(sample: Sample) -> np.ndarray:
        return np.eye(arms)[sample.dose] if (arms := count * are_arms(sample.dose)) else sample.dose[:, None]

    def basis(sample: Sample) -> np.ndarray:
        x, centred = sample.covariates[:, : tuning.LEADING].astype(float), of_dose(sample) - 0.5
        return np.column_stack([x, x * centred[:, :1], centred, centred[:, :1] ** [0, 2]])

    known = basis(seen)
    slopes = np.linalg.solve(known.T @ known + np.eye(known.shape[1]), known.T @ seen.short_term)

    def compared(sample: Sample) -> dict[str, np.ndarray]:
        short_term, dose = sample.short_term, of_dose(sample)
        return {
            "covariates": sample.covariates,
            "dose": dose,
            "short_term": short_term,
            "short_term_residual_by_dose": (short_term - basis(sample) @ slopes)
            * (dose - of_dose(seen).mean(axis=0))[:, :1],
        }

    balance = {}
    for (name, ours), theirs in zip(compared(seen).items(), compared(target).values(), strict=True):
        spread = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / 2) + 1e-9
        aim = np.average(theirs, 0, target.masses)
        balance[name] = {
            when: float((np.abs(np.average(ours, 0, each) - aim) / spread).mean())
            for when, each in (("before", seen.masses), ("after", weights))
        }
    share = float(weights.mean() ** 2 / (weights**2).mean())
    summary = {
        "used_in_training": trained is not None,
        "used_in_estimate": job.settings.grounding and job.settings.bridge_weights != "none",
        "effective_share": share,
        "effective_sample_size": share * job.observational.size,
    }
    return {"weights": summary, "balance": balance}, weights
