"""The `jaxdesign` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import jaxdesign as jd
from jaxdesign.cli import check, reproduce, run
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
    running.add_argument("--budget", type=float, help="the most simulations to run")
    running.add_argument("--save", metavar="FILE.nc", help="save the result")
    running.add_argument("--csv", metavar="FILE.csv", help="write the design as a table")
    running.add_argument("--plot", metavar="FILE.png", help="save a picture of it")
    running.add_argument("--checkpoint", metavar="FILE", help="resume from and write to this file")
    running.set_defaults(action=run.run)
    reproducing = commands.add_parser("reproduce", help="recompute the paper's tables and figures")
    reproducing.add_argument("--full", action="store_true", help="run at the paper's full length")
    reproducing.add_argument(
        "--output", default="reproduction", metavar="FOLDER", help="where the figures go"
    )
    reproducing.set_defaults(action=reproduce.reproduce)
    checking = commands.add_parser("check", help="test this device on known answers")
    checking.set_defaults(action=check.check)
    for command in (running, reproducing, checking):
        command.add_argument("--seed", type=int, default=0)
    for command in (running, reproducing):
        command.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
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
