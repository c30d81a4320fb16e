"""From the observational table alone, say how wide the interval will be for experiments of several sizes."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from learn_jax.cli import config, shell

_NAME = "python -m learn_jax.plan"


def parser(name: str = _NAME) -> argparse.ArgumentParser:
    """The command's flags."""
    result = argparse.ArgumentParser(
        prog=name,
        description=__doc__,
        epilog="example: learn-jax plan --observational history.csv --dose hours --outcome income "
        "--short-term q1 q2 --covariates age city --T0 10 --T1 40 --rows 200 500 2000",
    )
    add = result.add_argument
    add("--observational", type=Path, required=True, metavar="FILE", help="the table with the long-term outcome")
    config.add_column_flags(add, required=True)
    add("--T0", "--t0", required=True, metavar="DOSE", help="the dose to compare with")
    add("--T1", "--t1", required=True, metavar="DOSE", help="the dose whose effect is wanted")
    add("--rows", type=int, nargs="+", default=[200, 500, 2000], metavar="N", help="sizes, all arms together")
    add("--arms", nargs="+", metavar="DOSE", help="in equal shares; repeat one for more (default: both)")
    add("--alpha", type=float, default=0.05, help="0.05, the default, gives 95%% intervals")
    add(
        "--assumption",
        default="partial",
        metavar="NAME",
        help="partial (default), latent, surrogate, persistent or equal-bias",
    )
    add(
        "--same-scale",
        metavar="COLUMN",
        help="for equal-bias: the measure on the outcome's scale (default: the last)",
    )
    shell.add_reading_flags(result)
    return result


def _plan(flags: argparse.Namespace) -> None:
    from learn_jax.decisions.planning import plan_experiment

    design = {key: getattr(flags, key) for key in ("T0", "T1", "rows", "arms", "alpha", "assumption", "same_scale")}
    history = shell.named_file(vars(flags), "observational")
    plan = plan_experiment(history, **design, **config.column_arguments(vars(flags)))
    print(
        plan.to_string(index=False, float_format=lambda value: f"{value:,.0f}" if value > 100 else f"{value:#.3g}")
    )
    print(
        f"\nWidths are of the {100 * (1 - flags.alpha):g}% interval, in units of {flags.outcome[0]}.\n"
        "An effect as large as detectable_effect shows in 4 experiments of 5.\n"
        "The floor is what the history leaves open: no experiment gets below it.\n"
        "width_to_step_k uses only the first k steps. Fewer steps may look sharper, and remove less bias."
    )


def main(arguments: Sequence[str] | None = None, name: str = _NAME) -> int:
    """Run the command, which is called by this `name`, and return its exit code."""
    flags = parser(name).parse_args(arguments)
    return shell.run(lambda: _plan(flags))


if __name__ == "__main__":
    sys.exit(main())
