"""How far the two samples hold the same doses and units, and how far weights bring them together."""

from typing import Any

import numpy as np

from learn_jax.data.encoding import Prepared
from learn_jax.methods import hyper_of
from learn_jax.sample import Sample
from learn_jax.training.replication import Job, Networks
from learn_jax.training.step import Record

_MOST_ROWS, _BATCH, _ADJUSTED = 8192, 512, 24


def dose_ranges(prepared: Prepared) -> dict[str, list[float]]:
    """The doses that both samples cover, in the user's units: all, without the extreme ones, and the bulk."""
    result, shared = {}, np.array([0.0, 1.0])
    for name, tail in (("shared_doses", 0.0), ("supported_doses", 0.005), ("common_doses", 0.15)):
        samples = prepared.observational, prepared.experimental
        starts, ends = np.transpose([np.quantile(s.dose, [tail, 1 - tail], method="nearest") for s in samples])
        if starts.max() < ends.min():
            shared = np.array([starts.max(), ends.min()], float)
        result[name] = prepared.encoder.decode_dose(shared).tolist()
    return result


def dose_counts(prepared: Prepared) -> np.ndarray:
    """(3, bins + 1): edges in the user's units, then each sample's counts and a 0."""
    encoder = prepared.encoder
    low, high = encoder.dose_range
    edges = np.linspace(low, high, 21)
    if encoder.whole_doses:
        width = np.ceil((high - low + 1) / 30)
        edges = np.arange(low - 0.5, high + width, width)
    counts = [
        np.histogram(s.dose, encoder.encode_dose(edges))[0] for s in (prepared.observational, prepared.experimental)
    ]
    return np.stack([edges, *(np.append(each, 0) for each in counts)])


def overlap(prepared: Prepared, covariates: float, explained: float) -> dict[str, float]:
    """1 is full overlap and 0 is none; and how much of the experiment's dose its covariates explain."""
    observational, experimental = prepared.observational, prepared.experimental
    shares = [np.histogram(s.dose, bins=5, range=(0, 1))[0] / s.size for s in (observational, experimental)]
    inside = (observational.dose >= experimental.dose.min()) & (observational.dose <= experimental.dose.max())
    return {
        "doses": float(np.minimum(*shares).sum()),
        "observational_doses_in_experimental_range": float(inside.mean()),
        "covariates": covariates,
        "experimental_dose_explained": explained,
    }


def weights_and_balance(
    job: Job,
    projection: np.ndarray,
    steps: tuple[np.ndarray, np.ndarray],
    networks: Networks,
    plan_weights: np.ndarray,
) -> tuple[dict[str, Any], np.ndarray]:
    """How far weights bring the observational sample toward the experiment, and some of the weights.

    They are the row sums of grounding's transport plan, unless the method trained with weights of its own. The
    `projection` gives the screened covariates, and `steps` are both samples' complete short-term outcomes.
    """
    rng, size = np.random.default_rng(job.seed), min(_BATCH, job.observational.size)
    rows = rng.permutation(job.observational.size)[: size * (min(job.observational.size, _MOST_ROWS) // size)]
    some = rng.permutation(job.experimental.size)[:_MOST_ROWS]
    seen, target = (
        sample.take(own)._replace(covariates=sample.covariates[own] @ projection, short_term=values[own])
        for sample, own, values in zip((job.observational, job.experimental), (rows, some), steps, strict=True)
    )
    weights = plan_weights[rows] / plan_weights[rows].mean()
    trained = bool(np.nanmin(Record(*networks.history.T).effective_share, initial=1.0) < 1 - 1e-5)
    if trained and not networks.failure:
        hyper, experiment = hyper_of(job.settings), job.experimental.take(some[:_BATCH])
        batches = (job.observational.take(batch) for batch in rows.reshape(-1, size))
        weights = seen.masses * np.concatenate([networks.ensemble.weights(b, experiment, hyper) for b in batches])

    def basis(sample: Sample) -> np.ndarray:
        x, centred = sample.covariates[:, :_ADJUSTED].astype(float), sample.dose[:, None] - 0.5
        return np.column_stack([x, x * centred, centred ** np.arange(3)])

    known = basis(seen)
    slopes = np.linalg.solve(known.T @ known + np.eye(known.shape[1]), known.T @ seen.short_term)

    def compared(sample: Sample) -> dict[str, np.ndarray]:
        short_term, dose = sample.short_term, sample.dose[:, None]
        return {
            "covariates": sample.covariates,
            "dose": dose,
            "short_term": short_term,
            "short_term_residual_by_dose": (short_term - basis(sample) @ slopes) * (dose - seen.dose.mean()),
        }

    balance = {}
    for (name, ours), theirs in zip(compared(seen).items(), compared(target).values(), strict=True):
        spread, aim = (
            np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / 2) + 1e-9,
            np.average(theirs, 0, target.masses),
        )
        balance[name] = {
            when: float((np.abs(np.average(ours, 0, each) - aim) / spread).mean())
            for when, each in (("before", seen.masses), ("after", weights))
        }
    share = float(weights.mean() ** 2 / (weights**2).mean())
    summary = {
        "used_in_training": trained,
        "used_in_estimate": job.settings.grounding and job.settings.bridge_weights == "transport",
        "effective_share": share,
        "effective_sample_size": share * job.observational.size,
    }
    return {"weights": summary, "balance": balance}, weights
