"""The cells of the study: which fits they need, and what is measured of each."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy import stats

from benchmarks.common import Results, prepared
from benchmarks.study import probes
from learn_jax.cli.config import read_toml
from learn_jax.data.encoding import Prepared
from learn_jax.datasets import MISE_DOSES, Dataset, generate
from learn_jax.errors import InputError, unknown
from learn_jax.fitting import Task, fit_tasks
from learn_jax.methods import settings_for
from learn_jax.settings import Settings
from learn_jax.storage import write_atomically
from learn_jax.training.loop import Watch
from learn_jax.training.replication import train_jobs

_TUNING_SEED = 1000


@dataclass(frozen=True)
class Plan:
    """A study's config file. configs/study.toml explains each key."""

    seeds: int
    methods: list[str]
    budget: dict[str, Any]
    candidates: list[dict[str, Any]]
    data: dict[str, dict[str, Any]]
    base_data: str
    transport_batches: list[int]
    experiment_sizes: list[int]
    sensitivity: dict[str, list[float]]
    tuning_draws: int = 1
    same_optimizer: str | None = None
    by_dose: dict[str, list[str]] = field(default_factory=dict)
    without_balance: dict[str, list[str]] = field(default_factory=dict)
    full_schedule: dict[str, Any] = field(default_factory=dict)


def load_plan(path: Path, out: Path) -> Plan:
    """Read a config, and make sure that the cells in `out` were not computed under another."""
    stored = read_toml(path)
    for key in stored.keys() - Plan.__dataclass_fields__:
        raise unknown("config key", key, Plan.__dataclass_fields__, f" in {path}")
    required = {each.name for each in fields(Plan) if each.default is MISSING and each.default_factory is MISSING}
    if missing := required - stored.keys():
        raise InputError(f"{path} lacks {', '.join(sorted(missing))}. Start from configs/study.toml.")
    conditions = {
        key: stored[key] for key in ("budget", "candidates", "data", "base_data", "tuning_draws") if key in stored
    }
    record = out / "study.toml"
    if record.exists() and read_toml(record) != conditions:
        raise InputError(f"{out} holds a study with another budget or other data. Choose another --out.")
    write_atomically(record, tomli_w.dumps(conditions))
    return Plan(**stored)


@lru_cache(maxsize=10)
def _draw(seed: int, generator: str, **options: Any) -> tuple[Dataset, Prepared]:
    data = generate(generator, seed, **options)
    return data, prepared(data)


@dataclass(frozen=True)
class Study:
    """`paths` has the user's files for the generators that need one."""

    plan: Plan
    results: Results
    paths: dict[str, str | None]

    def run(self, method: str) -> None:
        """Every cell that belongs to a method."""
        plan, base = self.plan, self.plan.base_data
        for name, options in plan.data.items():
            if self.paths.get(options["generator"], True):
                self._cell("rq1", name, method, method, name)
                if method in plan.by_dose.get(name, []):
                    self._cell("by-dose", name, method, method, name, measure=_errors_by_dose)
                if method in plan.without_balance.get(name, []):
                    row = f"{method}, λ_b = 0"
                    self._cell("by-dose", name, row, method, name, changes={"balance": 0}, measure=_errors_by_dose)
        if plan.same_optimizer and not method.startswith("learn"):
            theirs = self._tuned("learn", plan.same_optimizer)
            same = {"learning_rate": theirs.learning_rate, "weight_decay": theirs.weight_decay}
            self._cell("same-optimizer", plan.same_optimizer, method, method, plan.same_optimizer, changes=same)
        if method in (full := plan.full_schedule).get("methods", []):
            for name in full["data"]:
                self._cell("full-schedule", name, method, method, name, changes=full["settings"])
        if method in ("learn", "learn-none"):
            self._cell("probes", base, method, method, base, measure=self._probe)
        if method == "learn":
            for value in (value for value in plan.sensitivity.get("balance", []) if value >= 1):
                own, row = {"balance": value}, f"learn, λ_b = {value:g}"
                self._cell(
                    "probes", base, row, method, base, changes=own, measure=partial(self._probe, batches=False)
                )
            for size in plan.experiment_sizes:
                self._cell("rq4", str(size), method, method, base, options={"experimental_rows": size})
            for setting, values in plan.sensitivity.items():
                for value in values:
                    self._cell("rq5", f"{value:g}", setting, method, base, changes={setting: value})

    def _options(self, name: str) -> dict[str, Any]:
        options = {key: value for key, value in self.plan.data[name].items() if key != "tuned_on"}
        return options | ({"path": self.paths[options["generator"]]} if options["generator"] in self.paths else {})

    def _settings(self, method: str, candidate: int) -> Settings:
        # A method without a balancing penalty must not be given one.
        has_penalty = settings_for(method, {}).balance > 0
        changes = {k: v for k, v in self.plan.candidates[candidate].items() if k != "balance" or has_penalty}
        return settings_for(method, self.plan.budget | changes)

    def _tuned(self, method: str, name: str) -> Settings:
        """The candidate with the lowest error on held-out observational rows, over draws that are not reported."""
        name = self.plan.data[name].get("tuned_on", name)

        def sweep(candidates: list[int]) -> list[dict[str, float]]:
            seeds = range(_TUNING_SEED, _TUNING_SEED + self.plan.tuning_draws)
            # Tuning has one validation fold for every method.
            settings = [self._settings(method, index).updated({"grounding": False}) for index in candidates]
            errors = []
            for seed in seeds:
                jobs = [Task(method, each, seed, _draw(seed, **self._options(name))[1]).job for each in settings]
                errors.append([each.validation_loss for each in train_jobs(jobs, Watch())])
            # In logarithms, so that the noisiest draw does not decide alone.
            return [{"validation_error": error} for error in np.exp(np.log(errors).mean(axis=0))]

        self.results.cell("tuning", name, method, range(len(self.plan.candidates)), sweep)
        tried = self.results.frame("tuning").query("data == @name and method == @method")
        return self._settings(method, int(tried.loc[tried["validation_error"].idxmin(), "seed"]))

    def _cell(
        self,
        part: str,
        column: str,
        row: str,
        method: str,
        name: str,
        options: dict[str, Any] | None = None,
        changes: dict[str, Any] | None = None,
        measure: Callable[[list[Task], list[Dataset]], list[dict[str, float]]] | None = None,
    ) -> None:
        def run(seeds: list[int]) -> list[dict[str, float]]:
            settings = self._tuned(method, name).updated(changes or {})
            draws = [_draw(seed, **self._options(name) | (options or {})) for seed in seeds]
            tasks = [Task(method, settings, seed, tables) for seed, (_, tables) in zip(seeds, draws, strict=True)]
            return (measure or _errors)(tasks, [data for data, _ in draws])

        self.results.cell(part, column, row, range(self.plan.seeds), run)

    def _probe(self, tasks: list[Task], _: list[Dataset], batches: bool = True) -> list[dict[str, float]]:
        options, results = self._options(self.plan.base_data), []
        for task, networks in zip(tasks, train_jobs([task.job for task in tasks], Watch()), strict=True):
            results.append(probes.dependence_removed(task, networks.ensemble, options))
            if batches and task.settings.transport != "none":
                results[-1] |= probes.batch_errors(task, networks.ensemble, self.plan.transport_batches)
        return results


def _curves(tasks: list[Task], datasets: list[Dataset]) -> list[np.ndarray]:
    """Each task's, for its test units. Without grounding, the network gives the curve, and no more is fitted."""
    units = [task.prepared.encoder.encode_units(data.test)[0] for task, data in zip(tasks, datasets, strict=True)]
    if tasks[0].settings.grounding:
        fits = fit_tasks(tasks, Watch())
        curves = [fit.curves.predict(x, MISE_DOSES[None]) for fit, x in zip(fits, units, strict=True)]
    else:
        trained = train_jobs([task.job for task in tasks], Watch())
        curves = [
            task.prepared.encoder.decode_outcome(each.ensemble.predict(x, MISE_DOSES[None])[..., 0])
            for task, each, x in zip(tasks, trained, units, strict=True)
        ]
    return curves


def _errors(tasks: list[Task], datasets: list[Dataset]) -> list[dict[str, float]]:
    return [data.mise(curves) for data, curves in zip(datasets, _curves(tasks, datasets), strict=True)]


def _errors_by_dose(tasks: list[Task], datasets: list[Dataset]) -> list[dict[str, float]]:
    """In each fifth of the doses: the squared error of the units' curves, and each sample's share of rows."""
    edges, results = np.linspace(0, 1, 6), []
    for data, curves in zip(datasets, _curves(tasks, datasets), strict=True):
        squares = ((curves - data.true_curves(unit=True)) ** 2).mean(axis=0)
        found = {"error": stats.binned_statistic(MISE_DOSES, squares, bins=edges).statistic}
        for name, table in (("observational", data.observational), ("experimental", data.experimental)):
            found[name] = np.histogram(table["dose"], edges)[0] / len(table)
        results.append({f"{name}:{fifth}": value for name, own in found.items() for fifth, value in enumerate(own)})
    return results
