"""`jaxdesign run`."""

import argparse
import math
import runpy
import sys
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np

import jaxdesign as jd
from jaxdesign.core import files, tables
from jaxdesign.results.evaluation import shown_design, with_error
from jaxdesign.spaces import points

_MOST_SAMPLES = 2**13  # for each design in the closing comparison


def problem_of(source: str) -> jd.Problem:
    if (name := source.replace("-", "_")) in jd.examples.__all__:
        return getattr(jd.examples, name)()
    path = Path(source)
    if not path.is_file():
        raise ValueError(f"{source} is neither a file nor one of {', '.join(jd.examples.__all__)}.")
    sys.path.insert(0, str(path.resolve().parent))  # as when Python runs the file
    problem = runpy.run_path(str(path)).get("problem")
    if not isinstance(problem, jd.Problem):
        raise ValueError(f"{source} must define `problem`, a jd.Problem.")
    return problem


def _compare(
    key: jax.Array,
    problem: jd.Problem,
    result: jd.Result,
    progress: bool | None,
    budget: float | None,
) -> None:
    space = problem.space
    anywhere = points.scatter(space, np.random.default_rng(0), 1)
    even = space.decode(np.concatenate([points.feasible(space, space.naive()[None]), anywhere])[0])
    samples = int(np.clip((budget or math.inf) / 40, 8, _MOST_SAMPLES))
    both = jd.compare(
        key, problem, {"even": even, "best": result}, num_samples=samples, progress=progress
    )
    # The even design's utility is the printed one less the gain, so that the three figures agree.
    printed = Decimal(with_error(result.utility, result.stderr).split()[0])
    gain, error = Decimal(f"{both.difference[1]:.12g}").quantize(printed), both.difference_stderr[1]
    shown = shown_design(even, space.labels, result.names, result.run_axes)
    print(f"A naive design,\n{shown}\n" if "\n" in shown else f"A naive design, {shown}, ", end="")
    print(f"has utility {printed - gain:g} ± {math.hypot(result.stderr, error):.2g}.")
    print(f"The gain over it is {gain:g} ± {error:.2g}.")
    if np.isfinite(efficiency := problem.efficiency(float(printed), float(printed - gain))):
        print(f"The efficiency against it is {with_error(efficiency, both.efficiency_stderr[1])}.")
    print(f"Each parameter's expected sd:\n{both.sd_table()}")
    for warning in both.warnings:
        if warning not in result.warnings:
            print(f"Warning: {warning}")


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
    figure.savefig(path, dpi=150)


def run(options: argparse.Namespace) -> None:
    for path in filter(None, (options.save, options.plot, options.csv)):
        files.writable(path)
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
    print(result, flush=True)
    if options.save:
        result.save(options.save)
    if options.csv:
        _write_csv(result, options.csv)
    if not np.isnan(result.stderr):  # it is NaN after Ctrl-C
        _compare(compare_key, problem, result, progress, options.budget)
    if options.plot:
        _plot(plot_key, problem, result, options.plot)
