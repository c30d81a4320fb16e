"""Run the paper's experiments, keeping each finished cell, then write their tables and figures."""

import sys
from pathlib import Path

from benchmarks.common import DOCS, Results, parser
from benchmarks.study import tables
from benchmarks.study.plain import add_plain_network
from benchmarks.study.runner import Study, load_plan
from learn_jax.cli import shell


def main(arguments: list[str] | None = None) -> None:
    """Compute what the results file lacks, and report all that it holds."""
    options = parser(__doc__)
    options.add_argument("--config", type=Path, default=Path("configs/study.toml"))
    options.add_argument("--out", type=Path, default=Path("runs/study"), help="the folder of study.csv")
    options.add_argument("--news", help="your copy of the News covariates; without it, News is skipped")
    options.add_argument("--tcga", help="your copy of the TCGA covariates; without it, TCGA is skipped")
    options.add_argument("--methods", nargs="*", help="run only these; with no names, only write the tables")
    flags = options.parse_args(arguments)
    plan, results = load_plan(flags.config, flags.out), Results(flags.out / "study.csv")
    study = Study(plan, results, {"news": flags.news, "tcga": flags.tcga})
    for method in plan.methods if flags.methods is None else flags.methods:
        if method == "mlp":
            add_plain_network()
        study.run(method)
    tables.write(results, DOCS if flags.publish else flags.out, flags.publish)


if __name__ == "__main__":
    shell.use_compilation_cache()
    sys.exit(shell.run(main))
