"""The `jaxdesign` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import platformdirs

import jaxdesign as jd
from jaxdesign.cli import check, next_runs, reproduce, run
from jaxdesign.drivers.optimization import METHODS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("jaxdesign", description="Which experiment should I run next?")
    parser.add_argument("--version", action="version", version=jd.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    running = commands.add_parser("run", help="find the best design for a problem")
    examples = ", ".join(jd.examples.__all__)
    running.add_argument(
        "source",
        metavar="FILE.py|EXAMPLE",
        help=f"a file that defines `problem`, or one of: {examples}",
    )
    running.add_argument("--method", choices=METHODS, default="auto")
    running.add_argument(
        "--budget", type=float, help="the most simulations to run, apart from --plot"
    )
    running.add_argument("--save", metavar="FILE.nc", help="save the result")
    running.add_argument("--csv", metavar="FILE.csv", help="write the design as a table")
    running.add_argument("--plot", metavar="FILE.png", help="save a picture of it")
    running.add_argument("--checkpoint", metavar="FILE", help="resume from and write to this file")
    running.set_defaults(action=run.run)
    planning = commands.add_parser("next", help="choose the next runs, given the results so far")
    planning.add_argument("source", metavar="FILE.py", help="defines `problem`, for one run")
    planning.add_argument("results", metavar="RESULTS", help="a CSV, TSV or xlsx file")
    planning.add_argument("--num", type=int, default=1, metavar="K", help="how many runs")
    planning.add_argument("--csv", metavar="OUT", help="write them as rows to fill in and append")
    planning.add_argument("--budget", type=float, help="the most simulations of a black box")
    planning.set_defaults(action=next_runs.run)

    reproducing = commands.add_parser("reproduce", help="recompute the paper's tables and figures")
    reproducing.add_argument("--full", action="store_true", help="run at the paper's full length")
    reproducing.add_argument(
        "--output", default="reproduction", metavar="FOLDER", help="where the figures go"
    )
    reproducing.set_defaults(action=reproduce.reproduce)
    checking = commands.add_parser("check", help="test this device on known answers")
    checking.set_defaults(action=check.check)
    for command in (running, planning, reproducing, checking):
        command.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
        command.add_argument("--seed", type=int, default=0)
    for command in (running, planning, reproducing):
        command.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser


def _set_cache(is_on: bool) -> None:
    """JAX's persistent cache, so that a second run compiles nothing."""
    folder = jax.config.jax_compilation_cache_dir or platformdirs.user_cache_dir("jaxdesign")  # type: ignore[attr-defined]
    if is_on:
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError:  # a read-only home only costs time
            return
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_enable_compilation_cache", is_on)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if arguments is None:  # the process is ours, so its settings are too
        _set_cache(is_on=not options.no_cache)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jd.DesignWarning)  # results print their own
            options.action(options)
    except (jd.DesignError, ValueError, TypeError, OSError) as error:
        print("jaxdesign:", error, *getattr(error, "__notes__", ()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
