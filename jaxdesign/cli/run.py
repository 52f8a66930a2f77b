"""`jaxdesign run`."""

import argparse
import runpy
import sys
from pathlib import Path

import jax
import numpy as np

import jaxdesign as jd
from jaxdesign.core import files, trees
from jaxdesign.estimators.scoring import standard_error
from jaxdesign.results.evaluation import with_error
from jaxdesign.spaces import points


def _problem(source: str) -> jd.Problem:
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
    key: jax.Array, problem: jd.Problem, result: jd.Result, progress: bool, budget: float | None
) -> None:
    space = problem.space
    anywhere = points.scatter(space, np.random.default_rng(0), 1)
    naive = space.decode(np.concatenate([points.feasible(space, space.naive()[None]), anywhere])[0])
    samples = int(np.clip((budget or result.num_simulations) / 40, 8, 2**14))
    both = jd.evaluate(
        key, problem, trees.stack([result.design, naive]), num_samples=samples, progress=progress
    )
    gaps = both.batch_means[0] - both.batch_means[1]
    utility = with_error(both.value[1], both.stderr[1])
    print(f"A naive design, {trees.show(naive)}, has utility {utility}.")
    print(f"The gain over it is {with_error(gaps.mean(), float(standard_error(gaps)))}.")


def _plot(key: jax.Array, problem: jd.Problem, result: jd.Result, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    if problem.space.dimension == 1:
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
    for path in filter(None, (options.save, options.plot)):
        files.writable(path)
    problem, progress = _problem(options.source), not options.quiet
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
    if not np.isnan(result.stderr):  # it is NaN after Ctrl-C
        _compare(compare_key, problem, result, progress, options.budget)
    if options.plot:
        _plot(plot_key, problem, result, options.plot)
