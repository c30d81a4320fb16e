"""Fit random worlds with one or two blemishes each, and list every fit whose interval misses by far."""

import numpy as np
import pandas as pd

from benchmarks.blemishes.kinds import KINDS, NEEDS
from benchmarks.blemishes.worlds import Case, World
from benchmarks.common import Results, results_parser, show, under_latent
from learn_jax import InputError, LongTermDoseResponse

ROWS, FAR = (2500, 800), 4
#: Faults were mended on seeds from 10,000 up.
SEEDS = 0, 1200


def draw(seed: int) -> tuple[list[str], Case]:
    """The kinds take turns. In every third round, a second one is drawn."""
    rng, names = np.random.default_rng(seed), [*KINDS]
    chosen = [names[seed % len(names)], str(rng.choice(names))][: 1 + (seed // len(names) % 3 == 2)]
    chosen = sorted({*chosen}, key=names.index)
    case = World.draw(rng, **{key: value for name in chosen for key, value in NEEDS.get(name, {}).items()}).case(
        rng, ROWS
    )
    for name in chosen:
        case = KINDS[name](case, rng)
    return chosen, case


def measure(seed: int, **settings: str | int) -> dict[str, float]:
    """A miss is the distance from the interval's middle, in standard errors. One fit serves both assumptions."""
    case = draw(seed)[1]
    try:
        model = LongTermDoseResponse(seed=seed, **settings).fit(case.history, case.trial, **case.columns)
    except InputError:
        return {"refused": 1}
    found = {"refused": 0.0}
    for label, own in (("default", model), ("latent", under_latent(model))):
        effect = own.ate_inference(T0=case.ends["T0"], T1=case.ends["T1"])
        lower, upper = effect.interval()
        found[f"{label} ratio"], found[f"{label} covered"] = (
            effect.estimate / case.truth,
            lower <= case.truth <= upper,
        )
        found[f"{label} miss"] = abs((lower + upper) / 2 - case.truth) / effect.stderr
    return found


def _row(runs: pd.DataFrame) -> dict[str, str]:
    row = {"fits": f"{len(runs)}" + f", {runs['refused'].sum():.0f} refused" * bool(runs["refused"].any())}
    for label, name in (("default", ""), ("latent", "`latent`: ")):
        row[f"{name}estimate over truth"] = (
            f"{runs[f'{label} ratio'].mean():.2f} ± {runs[f'{label} ratio'].sem():.2f}"
        )
        row[f"{name}covered"] = f"{runs[f'{label} covered'].mean():.0%}"
    return row | {"largest miss": f"{runs[['default miss', 'latent miss']].max(axis=None):.1f}"}


def main() -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options = results_parser(__doc__, "runs/blemishes", [*KINDS])
    options.add_argument("--seeds", type=int, nargs=2, default=SEEDS, metavar=("FIRST", "COUNT"))
    flags = options.parse_args()
    results = Results(flags.out / "blemishes.csv", flags.lane)
    for place, name in enumerate(KINDS):
        seeds = [seed for seed in range(flags.seeds[0], sum(flags.seeds)) if seed % len(KINDS) == place]
        results.each("blemishes", name, "default", seeds * (name in flags.parts), measure)
    runs = results.frame("blemishes")
    rows = {name: _row(runs[runs["data"] == name]) for name in KINDS if name in set(runs["data"])}
    show("blemishes", pd.DataFrame(rows | {"all": _row(runs)}).T, flags.publish)
    for seed in runs["seed"][(runs[["default miss", "latent miss"]] > FAR).any(axis=1) | (runs["refused"] == 1)]:
        print(f"Missed by far, or refused: --seeds {seed} 1, with {' and '.join(draw(seed)[0])}")


if __name__ == "__main__":
    main()
