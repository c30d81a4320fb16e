"""Every assumption on every world, the failures too; the checks that warn; and the sensitivity interval."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Results, results_parser, show
from learn_jax import InputError, LongTermDoseResponse
from learn_jax.bridge.assumptions import ASSUMPTIONS
from learn_jax.datasets import CHAINS, GENERATORS, generate

SIZES = {"observational_rows": 3000, "experimental_rows": 300, "test_rows": 8000}
ENDS, LEAKS = {"T0": 0.25, "T1": 0.75}, (0.5, 2.0)
# Every choice of design was made on seeds from 100 up. A fit under a false assumption needs fewer runs to show it.
RUNS, FEWER = 50, 20
HOLDS = {
    "chain": ["latent"],
    "mediated": ["latent", "surrogate"],
    "lasting-trait": ["persistent"],
    "equal-bias": ["equal-bias"],
    "drifting": ["latent"],
}


def _fit(label: str, seed: int, tables: tuple[pd.DataFrame, pd.DataFrame], columns: dict[str, Any]) -> Any:
    """None if the fit is refused. The surrogate's history has no dose."""
    history = tables[0].drop(columns=columns["dose"]) if label == "surrogate" else tables[0]
    try:
        return LongTermDoseResponse(seed=seed, assumption=label).fit(history, tables[1], **columns)
    except InputError:
        return None


def _scores(model: Any, ends: dict[str, float], effect: float) -> dict[str, float]:
    if model is None:
        return {"refused": 1, "effect": effect}
    lower, upper = model.ate_interval(**ends)
    checks = {"warned": bool(model.fitted.metrics["warnings"])}
    found = {"estimate": model.ate(**ends), "covered": lower <= effect <= upper, "width": upper - lower}
    return {"refused": 0, "effect": effect} | found | checks


def world(name: str, label: str, seed: int) -> dict[str, float]:
    """The average effect, and the curve's level at the middle dose."""
    seed += 1000 * (1 + list(CHAINS).index(name))
    data = generate(name, seed, **SIZES)
    model = _fit(label, seed, (data.observational, data.experimental), data.columns)
    low, level, high = data.true_curves([ENDS["T0"], 0.5, ENDS["T1"]]).mean(axis=0)
    if model is None:
        return _scores(model, ENDS, high - low)
    _, estimate, lower, upper = model.average_curve([0.5]).iloc[0]
    return _scores(model, ENDS, high - low) | {
        "level_error": estimate - level,
        "level_covered": lower <= level <= upper,
    }


def true_shares(name: str, seed: int, leak: float, rows: int = 200_000) -> tuple[float, float]:
    """c_y and c_d of a generator's leaking confounder, by least squares with and without it on a huge sample."""
    source, rng, tables = GENERATORS[name](seed, leak=leak), np.random.default_rng(seed), []
    for experiment in (False, True):
        x, hidden = source.units(rng, rows, experiment)
        table = source.observe(rng, x, hidden, experiment)
        known = [np.vander(table["dose"], 3), table.filter(regex="^s"), x, np.abs(x[:, 5]), x[:, 3] * x[:, 4]]
        tables.append((np.column_stack([*known, hidden[:, 1]]), table))
    (seen, history), (read, _) = tables
    alpha = read[:, :3] @ np.linalg.solve(
        read[:, :3].T @ read[:, :3], np.diff(np.vander([*ENDS.values()], 3), axis=0)[0]
    )
    left, spread = [], []
    for width in (seen.shape[1] - 1, seen.shape[1]):
        left.append(np.linalg.lstsq(seen[:, :width], history["y"])[1][0])
        spread.append(
            (wanted := alpha @ read[:, :width]) @ np.linalg.solve(seen[:, :width].T @ seen[:, :width], wanted)
        )
    return 1 - left[1] / left[0], 1 - spread[0] / spread[1]


def leak(size: float, seed: int) -> dict[str, float]:
    """The dose does nothing, and a second confounder reaches the outcome directly."""
    data, shares = generate("no-effect", seed, **SIZES, leak=size), true_shares("no-effect", seed, size)
    model = LongTermDoseResponse(seed=seed).fit(data.observational, data.experimental, **data.columns)
    found = model.sensitivity(**ENDS, outcome_share=shares[0], dose_share=shares[1])
    return _scores(model, ENDS, 0.0) | {
        "outcome_share": shares[0],
        "dose_share": shares[1],
        "bound": np.ptp(found.bounds) / 2,
        "held": found.interval[0] <= 0 <= found.interval[1],
    }


def _count(values: pd.Series) -> str:
    return f"{values.sum():.0f} of {values.count()}"


def _cell(own: pd.DataFrame) -> str:
    fitted, refused = own[own["refused"] == 0], f"refused {own['refused'].sum():.0f} of {len(own)}"
    if len(fitted) < 2:
        return refused
    text = f"{fitted['estimate'].mean():z.2f} ± {fitted['estimate'].sem():.2f}, {_count(fitted['covered'])}"
    return text + f"; {refused}" * (len(fitted) < len(own))


def make_tables(results: Results) -> dict[str, pd.DataFrame]:
    """A table for each part that has results."""
    tables, done = {}, set(results.frame()["part"])
    if "worlds" in done:
        runs, rows, checks = results.frame("worlds"), {}, {}
        for name, own in runs.groupby("data", sort=False):
            cells = {
                label: _cell(each) for label, each in own.groupby("method", sort=False) if label in ASSUMPTIONS
            }
            rows[f"`{name}`"] = {"truth": f"{own['effect'].mean():.2f}"}
            rows[f"`{name}`"] |= {f"`{k}`": f"**{v}**" if k in HOLDS[name] else v for k, v in cells.items()}
            default = own[own["method"] == "partial"]
            checks[f"`{name}`"] = {
                "error of the level": f"{default['level_error'].mean():z.2f} ± {default['level_error'].sem():.2f}",
                "level covered": _count(default["level_covered"]),
                "any warning": _count(default["warned"]),
            }
        tables |= {"worlds": pd.DataFrame(rows).T, "checks": pd.DataFrame(checks).T}
    if "leak" in done:
        rows = {
            name: {
                "true shares: outcome, dose": f"{own['outcome_share'].mean():.0%}, {own['dose_share'].mean():.0%}",
                "mean error": f"{own['estimate'].mean():.2f} ± {own['estimate'].sem():.2f}",
                "bound on it": f"{own['bound'].mean():.2f}",
                "the default covers": _count(own["covered"]),
                "any warning": _count(own["warned"]),
                "sensitivity interval covers": _count(own["held"]),
            }
            for name, own in results.frame("leak").groupby("data", sort=False)
        }
        tables["sensitivity"] = pd.DataFrame(rows).T
    return tables


def main() -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options = results_parser(__doc__, "runs/assumptions", ["default", "others", "leak"])
    options.add_argument("--seeds", type=int, nargs=2, metavar=("FIRST", "COUNT"), help="other seeds, to design on")
    flags = options.parse_args()
    results = Results(flags.out / "assumptions.csv", flags.lane)

    def seeds(count: int) -> range:
        return range(flags.seeds[0], sum(flags.seeds)) if flags.seeds else range(count)

    for label in (label for label in ASSUMPTIONS if ("default" if label == "partial" else "others") in flags.parts):
        for name in HOLDS:
            count = RUNS if label == "partial" else FEWER
            results.each("worlds", name, label, seeds(count), partial(world, name, label))
    for size in LEAKS if "leak" in flags.parts else ():
        results.each("leak", f"{size:g}", "partial", seeds(FEWER), partial(leak, size))
    for name, table in make_tables(results).items():
        show(name, table, flags.publish)


if __name__ == "__main__":
    main()
