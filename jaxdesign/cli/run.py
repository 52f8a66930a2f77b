"""`jaxdesign run`."""

import argparse
import contextlib
import math
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np

import jaxdesign as jd
from jaxdesign.cli.model_files import problem_of
from jaxdesign.core import files, tables, trees
from jaxdesign.core.ledger import OverBudget
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.comparing import compared
from jaxdesign.results.evaluation import shown_design, with_error
from jaxdesign.spaces import points

_MOST_SAMPLES = 2**13  # for each design in the closing comparison
_LEAST_LEFT = 2**11  # simulations, for that comparison to mean something


def _compare(
    key: jax.Array,
    problem: jd.Problem,
    result: jd.Result,
    progress: bool | None,
    budget: float | None,
) -> None:
    """On fresh draws, if the search has left enough of the budget; else as its race found."""
    space, both = problem.space, None
    anywhere = points.scatter(space, np.random.default_rng(0), 1)
    even = space.decode(np.concatenate([points.feasible(space, space.naive()[None]), anywhere])[0])
    left = None if budget is None else int(budget) - result.num_simulations
    if left is None or left >= _LEAST_LEFT:
        samples = int(min((left or math.inf) / 40, _MOST_SAMPLES))
        with contextlib.suppress(OverBudget):
            designs = {"even": even, "best": result}
            both = compared(
                key, problem, designs, samples, devices=None, progress=progress, budget=left
            )
    if both is not None:
        _print_gain(problem, result, even, both.difference[1], both.difference_stderr[1])
        print(f"Each parameter's expected sd:\n{both.sd_table()}")
        for warning in both.warnings:
            if warning not in result.warnings:
                print(f"Warning: {warning}")
        return
    for finalist in [result.modes[0], *result.runners_up]:
        if np.allclose(*trees.flatten_rows(trees.stack([finalist.design, even]))):
            _print_gain(problem, result, even, finalist.shortfall, finalist.stderr)
            break
    print("The search left too little of the budget to find each parameter's expected sd.")


def _print_gain(
    problem: jd.Problem, result: jd.Result, even: PyTree, difference: float, error: float
) -> None:
    # The even design's utility is the printed one less the gain, so that the three figures agree.
    printed = Decimal(with_error(result.utility, result.stderr).split()[0])
    gain = Decimal(f"{difference:.12g}").quantize(printed)
    shown = shown_design(even, problem.space.labels, result.names, result.run_axes)
    print(f"A naive design,\n{shown}\n" if "\n" in shown else f"A naive design, {shown}, ", end="")
    print(f"has utility {printed - gain:g} ± {math.hypot(result.stderr, error):.2g}.")
    print(f"The gain over it is {gain:g} ± {error:.2g}.")
    naive = float(printed - gain)
    efficiency, raised = (problem.efficiency(float(printed) + x, naive) for x in (0, error))
    if np.isfinite(efficiency):
        print(f"The efficiency against it is {with_error(efficiency, abs(raised - efficiency))}.")


def _write_csv(result: jd.Result, path: str) -> None:
    table = result.to_frame()
    if table.index.nlevels > 1:  # which block each run is in
        table = table.droplevel(-1).reset_index()
    table = table.map(tables.kept_as_text).rename(columns=tables.kept_as_text)
    with files.atomic(path) as scratch:
        table.to_csv(scratch, index=False, float_format="%.8g")


def _plot(key: jax.Array, problem: jd.Problem, result: jd.Result, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    if any(jax.tree.leaves(result.run_axes)):
        jd.plots.runs(result, ax=ax)
    elif problem.space.dimension == 1:
        jd.plots.utility(key, problem, result, ax=ax)
    else:
        try:
            jd.plots.predictive(key, problem, result, ax=ax)
        except (ValueError, TypeError):  # the design is not a list of points on one axis
            figure.clear()
            annealed = 2 + np.isfinite(result.history["ess"]).any()
            panels = 1 + annealed * np.isfinite(result.history["temperature"]).any()
            figure.set_size_inches(5 * panels, 4)
            jd.plots.progress(result, ax=figure.subplots(1, panels))
    figure.savefig(Path(path).expanduser(), dpi=150)


def run(options: argparse.Namespace) -> None:
    problem, progress = problem_of(options.source), False if options.quiet else None
    search_key, compare_key, plot_key = jax.random.split(jax.random.key(options.seed), 3)
    result = jd.optimize(
        search_key,
        problem,
        method=options.method,
        budget=options.budget,
        checkpoint=options.checkpoint,
        progress=progress,
    )
    try:
        if options.save:
            result.save(options.save)
        if options.csv:
            _write_csv(result, options.csv)
        if options.plot:
            _plot(plot_key, problem, result, options.plot)
    finally:  # a file that cannot be written must not cost the answer
        print(result, flush=True)
    if not np.isnan(result.stderr):  # it is NaN after Ctrl-C
        _compare(compare_key, problem, result, progress, options.budget)
