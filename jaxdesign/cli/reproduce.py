"""`jaxdesign reproduce`: section 6 of Hainy, Mueller and Wagner (2013), as printed and rerun."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdesign as jd
from jaxdesign.examples.regression import SIGMA, TOLERANCES, regression

# The acceptance rate, then the integrated autocorrelation time of each coordinate.
TABLE_1 = {
    1: (0.0048, 44.01),
    2: (0.0092, 22.75),
    4: (0.0149, 14.05),
    8: (0.0163, 12.93),
    16: (0.0170, 12.28),
}
TABLE_2 = {50: (0.0628, 38.96), 100: (0.0260, 108.13), 200: (0.0078, 524.14)}
TABLE_3 = {
    10**4: {
        50: (0.1510, 30.45, 28.64),
        100: (0.0352, 88.55, 149.71),
        200: (0.0090, 427.40, 485.51),
    },
    10**5: {
        50: (0.1411, 42.29, 43.79),
        100: (0.0240, 1109.95, 1134.46),
        200: (0.0026, 2543.14, 2457.60),
    },
}
PAPERS_SAMPLER: dict[str, Any] = {
    "num_chains": 1,
    "update": "joint",
    "proposal": "uniform",
    "on_negative": "redraw",
}


def _heading(title: str, label: str, coordinates: tuple[str, ...]) -> None:
    columns = "".join(f"{name:>12}{'printed':>10}" for name in ("acceptance", *coordinates))
    print(f"\n{title}\n{label:>16}{columns}")


def _row(label: Any, samples: jd.Samples, printed: tuple[float, ...]) -> None:
    times = "".join(
        f"{ours:12.1f}{theirs:10.1f}" for ours, theirs in zip(np.ravel(samples.iat), printed[1:])
    )
    stuck = "  stuck" * bool(samples.stuck.any())
    print(f"{label:>16}{samples.acceptance_rate:12.4f}{printed[0]:10.4f}{times}{stuck}", flush=True)


def _density(ax: Any, samples: jd.Samples, label: str) -> None:
    from scipy.ndimage import gaussian_filter1d

    densities, edges = np.histogram(samples.designs, 400, (-1, 1), density=True)
    width = 200 * samples.designs.std() * (samples.designs.size / min(samples.iat, 1e4)) ** -0.2
    ax.plot(edges[1:] - 0.0025, gaussian_filter1d(densities, max(width / 2, 1)), label=label)
    ax.set(xlabel="d", ylabel="density")
    ax.legend()


def _two_stage(key: jax.Array, num_trials: int, progress: bool | None) -> jd.Problem:
    example = regression(num_trials)
    belief = jd.posterior(
        key,
        example.models[False],
        example.observed,
        method="pmc",
        num_particles=20_000,
        tolerances=TOLERANCES,
        budget=10**9,
        progress=progress,
    )
    return example.problem(belief)


def reproduce(options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    folder, progress = Path(options.output), False if options.quiet else None
    folder.mkdir(parents=True, exist_ok=True)
    subkeys: Iterator[jax.Array] = iter(jax.random.split(jax.random.key(options.seed), 32))
    figures = [Figure(figsize=size, layout="constrained") for size in ((6, 4), (6, 4), (7, 9))]

    def chain(
        problem: jd.Problem, num_replicates: int, num_steps: int, thin: int = 1
    ) -> jd.Samples:
        sizes: dict[str, Any] = {
            "num_replicates": num_replicates,
            "num_steps": num_steps,
            "thin": thin,
        }
        return jd.sample(next(subkeys), problem, **sizes, **PAPERS_SAMPLER, progress=progress)

    example, steps, ax = regression(1), 10**8 if options.full else 5 * 10**6, figures[0].subplots()
    _heading(
        f"Table 1: augmented ABC, J = 1, {steps:,} steps thinned by 10", "tolerance/sigma", ("IAT",)
    )
    for multiple, printed in TABLE_1.items():
        belief = jd.beliefs.augmented(example.models[False], example.observed, multiple * SIGMA)
        samples = chain(example.problem(belief), 1, steps, thin=10)
        _row(multiple, samples, printed)
        if multiple in (1, 16):
            _density(ax, samples, f"tolerance {multiple * SIGMA:.2f}")

    problem, ax = _two_stage(next(subkeys), 1, progress), figures[1].subplots()
    _heading("Table 2: two-stage sampler, one trial, 100,000 steps", "J", ("IAT",))
    for count, printed in TABLE_2.items():
        samples = chain(problem, count, 10**5)
        _row(count, samples, printed)
        _density(ax, samples, f"J = {count}")

    problem, grid = _two_stage(next(subkeys), 2, progress), figures[2].subplots(3, 2)
    for column, (steps, table) in zip(grid.T, TABLE_3.items()):
        _heading(
            f"Table 3: two-stage sampler, two trials, {steps:,} steps", "J", ("IAT d1", "IAT d2")
        )
        for ax, (count, values) in zip(column, table.items()):
            samples = chain(problem, count, steps)
            _row(count, samples, values)
            jd.plots.bubbles(samples, ax=ax)
            ax.set(
                xlim=(-1.1, 1.1),
                ylim=(-1.1, 1.1),
                xlabel="d1",
                ylabel="d2",
                title=f"J = {count}, {steps:,} steps",
            )
    for number, figure in enumerate(figures, 1):
        figure.savefig(folder / f"figure_{number}.png", dpi=150)
    print(f"\nThe three figures are in {folder}.")
