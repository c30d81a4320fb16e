"""Fit a long-term dose-response curve, and write the model, the curve, the diagnostics and a report."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from learn_jax.cli import shell
from learn_jax.cli.config import FILES, add_column_flags, assemble
from learn_jax.settings import Settings

_EXAMPLES = """examples:
  learn-jax train
  learn-jax train --config configs/paper.toml --seeds 5 --out runs/paper
  learn-jax train --observational history.csv --experimental trial.xlsx \\
      --dose hours --outcome income --short-term q1 q2 --covariates age city --out runs/hours

settings, for --set:
"""
_NAME = "python -m learn_jax.train"


def parser(name: str = _NAME) -> argparse.ArgumentParser:
    """The command's flags."""
    settings = "\n".join(f"  {each.name:<23}{each.metadata['help']}" for each in fields(Settings))
    result = argparse.ArgumentParser(
        prog=name,
        description=f"{__doc__}\nWith no arguments it runs on simulated data. Flags win over the config file.",
        epilog=_EXAMPLES + settings,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = result.add_argument_group("your own tables (CSV, TSV, Parquet, Excel, Stata, SPSS or SAS)").add_argument
    add("--observational", metavar="FILE", help="the large sample, which has the long-term outcome")
    add("--experimental", metavar="FILE", help="the experiment. Alone, it needs some long-term outcomes")
    add("--bridge", metavar="FILE", help="from learn-jax bridge, in place of --observational and its columns")
    add_column_flags(add)
    add = result.add_argument_group("simulated data").add_argument
    add("--generator", metavar="NAME", help="trial (default), paper, diminishing, peak, arms, news, tcga, ...")
    add("--option", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="such as beta_u=3")
    add = result.add_argument_group("the run").add_argument
    add("--config", type=Path, metavar="FILE", help="a TOML file, such as an earlier run's config.toml")
    add(
        "--method",
        help="learn-grounded (default), learn, learn-ipm, learn-none, ltee, vcnet, drnet, scigan, admit or acfr",
    )
    add("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="settings, listed below")
    add("--link", metavar="NAME", help="of the outcome: identity, logit or log (default: chosen from the data)")
    add("--assumption", metavar="NAME", help="partial (default), latent, surrogate, persistent or equal-bias")
    add(
        "--drift",
        action=argparse.BooleanOptionalAction,
        help="take a constant gap off (default: as far as it shows)",
    )
    add(
        "--same-scale",
        metavar="COLUMN",
        help="for equal-bias: the measure on the outcome's scale (default: the last)",
    )
    add("--compare-assumptions", action="store_true", default=None, help="also fit under each of the others")
    add("--seed", type=int, metavar="N", help="the first seed (default 0)")
    add("--seeds", type=int, metavar="N", help="fit N seeds side by side, each into DIR/seed-K")
    add("--T0", "--t0", metavar="DOSE", help="the dose or arm that the report compares with; levers as 10,6")
    add("--T1", "--t1", metavar="DOSE", help="the one whose effect it leads with (default with arms: the best)")
    add("--cost", nargs="+", help="of a unit of dose, in outcome units: a number or a covariate; or ARM=COST ...")
    add("--net", nargs="+", metavar="OUTCOME=WEIGHT", help="weigh several outcomes into one, for the advice")
    add("--minimize", dest="maximize", action="store_false", default=None, help="a lower outcome is better")
    add("--out", type=Path, metavar="DIR", help="default runs/N; a killed run resumes here")
    add("--rows", action="store_true", default=None, help="keep rows of the tables in the model, for decisions")
    add("--overwrite", action="store_true", help="replace the results that DIR holds")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, whose workers then share the work")
    add = result.add_argument_group(
        "to split each batch over processes: give each the same command, and its own --process"
    ).add_argument
    add("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process", type=int, metavar="K", help="which one this is, from 0")
    add(
        "--bind",
        metavar="ADDRESS",
        help="where the coordinator listens, if HOST is a loopback name there (default: HOST)",
    )
    shell.add_reading_flags(result, FILES)
    return result


def main(arguments: Sequence[str] | None = None, name: str = _NAME) -> int:
    """Run the command, which is called by this `name`, and return its exit code."""
    flags = parser(name).parse_args(arguments)

    def command() -> None:
        config = assemble(flags)
        shell.use_compilation_cache()
        shell.join_processes(flags.coordinator, flags.processes, flags.process, flags.bind)
        from learn_jax.cli.job import carry_out

        carry_out(config, flags.out, flags.overwrite)

    return shell.run(command) if flags.coordinator is None else shell.run_among_processes(command)


if __name__ == "__main__":
    sys.exit(main())
