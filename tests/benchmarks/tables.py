"""Classical designs, scored by code that does not use the library, and timed beside AlgDesign.

AlgDesign runs if `Rscript` is on the path. Each of our runs has a fresh process, and is timed after
its imports.
"""

import itertools
import json
import resource
import shutil
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxdesign as jd
from jaxdesign.spaces import Box, Integers, Runs, Simplex
from tests.trials.case import namespace
from tests.trials.tables import best_rows
from tests.trials.utilities import Form

SEEDS = range(200, 205)
LOW, HIGH = np.array([0.2, 0.1, 0.05, 0.02]), np.array([0.6, 0.45, 0.3, 0.15])


def main_effects(x):
    return namespace(x).concatenate([1 + 0 * x[..., :1], x], axis=-1)


def interactions(x, diagonal=0):
    first, second = np.triu_indices(x.shape[-1], diagonal)
    return namespace(x).concatenate([x, x[..., first] * x[..., second]], axis=-1)


def quadratic(x):
    return main_effects(interactions(x))


def scheffe(x):
    return interactions(x, 1)


def _problem(features, space, outcome=dist.Normal):
    size = jax.eval_shape(features, space.template()).shape[-1]
    model = jd.from_distribution(
        dist.Normal(jnp.zeros(size), 1), lambda b, x: outcome(features(x) @ b)
    )
    return jd.Problem(model, space, jd.utilities.fisher())


def _determinant(rows):
    return np.exp(np.linalg.slogdet(rows.T @ rows / len(rows))[1] / rows.shape[1])


def _mixture_best():
    grid = np.array(list(itertools.product(np.arange(0, 61) / 100, repeat=3)))
    grid = np.c_[grid, 1 - grid.sum(axis=1)]
    rows = scheffe(grid[((grid > LOW - 1e-9) & (grid < HIGH + 1e-9)).all(axis=1)])
    return _determinant(rows[best_rows(rows, 14, Form(1e-12 * np.eye(10)))])


def _plot_rows(design):
    xp, inner = namespace(design["plots"]), design["plots"]
    whole = xp.broadcast_to(design["oven"][:, None, None], (*inner.shape[:2], 1))
    return quadratic(xp.concatenate([whole, inner], axis=-1))


PLOT_COVARIANCE = np.eye(4) + 1


def _plot_determinant(design):
    rows = np.linalg.inv(np.linalg.cholesky(PLOT_COVARIANCE)) @ _plot_rows(design)
    return _determinant(rows.reshape(24, -1))


def _plot_best():
    """Coordinate exchange on three levels, from 100 starts."""

    def score(flat):
        return _plot_determinant({"oven": flat[:6], "plots": flat[6:].reshape(6, 4, 2)})

    best = 0
    for flat in np.random.default_rng(0).uniform(-1, 1, (100, 54)):
        for place in list(range(54)) * 4:
            options = [np.where(np.arange(54) == place, level, flat) for level in (-1, 0, 1)]
            flat = max(options, key=score)
        best = max(best, score(flat))
    return best


DOSES = np.array([0.0, 10, 25, 50, 100, 150])
# Each curve's shape, and the guess at the parameters on which it depends nonlinearly.
CURVES = [
    (lambda xp, p: DOSES / 150, []),
    (lambda xp, p: DOSES / (p[0] + DOSES), [25.0]),
    (lambda xp, p: xp.expm1(DOSES / p[0]), [85.0]),
    (lambda xp, p: 1 / (1 + xp.exp((p[0] - DOSES) / p[1])), [50.0, 11.0]),
    (lambda xp, p: DOSES / 150 + p[0] * (DOSES / 150) ** 2, [-0.75]),
]


def _doses():
    def rival(shape, guess):
        def outcome(theta, shares):
            return dist.Normal(theta[0] + theta[1] * shape(jnp, theta[2:]), (shares + 1e-9) ** -0.5)

        return jd.from_distribution(jd.Particles([[0.0, 1.0, *guess]]), outcome)

    return jd.Problem(jd.rivals([rival(*x) for x in CURVES]), Simplex(6), jd.utilities.fisher())


def _dose_slopes():
    for shape, guess in CURVES:
        steps = 1e-5 * np.eye(len(guess))
        slopes = [(shape(np, guess + step) - shape(np, guess - step)) / 2e-5 for step in steps]
        yield np.stack([np.ones(6), shape(np, guess), *slopes], axis=1)


def _dose_determinant(shares):
    logs = [np.linalg.slogdet(x.T * shares @ x)[1] / x.shape[1] for x in _dose_slopes()]
    return np.exp(np.mean(logs))


def _dose_best():
    """By the multiplicative algorithm of Silvey, Titterington and Torsney (1978)."""
    shares, slopes = np.ones(6) / 6, list(_dose_slopes())
    for _ in range(2000):
        spreads = [(x @ np.linalg.inv(x.T * shares @ x) * x).mean(axis=1) for x in slopes]
        shares = shares * np.mean(spreads, axis=0)
    return _dose_determinant(shares)


def _screening(count):
    return lambda: _problem(main_effects, Runs(Box(-1, 1, 10), count))


# A problem, a design's score, the best score, and the same job in R.
CASES = {
    "switches": (
        lambda: _problem(lambda x: main_effects(2.0 * x - 1), Runs(Integers(0, 1, 11), 12)),
        lambda x: _determinant(main_effects(2.0 * x - 1)),
        lambda: 1,
        "optFederov(~., gen.factorial(2, 11), 12, nRepeats = 50)",
    ),
    "quadratic": (
        lambda: _problem(quadratic, Runs(Box(-1, 1, 8), 50)),
        lambda x: _determinant(quadratic(x)),
        lambda: 0.4723,  # AlgDesign's
        "optFederov(~quad(.), gen.factorial(3, 8), 50)",
    ),
    "mixture": (
        lambda: _problem(scheffe, Runs(Simplex(4), 14, where=lambda x: (x >= LOW) & (x <= HIGH))),
        lambda x: _determinant(scheffe(x)),
        _mixture_best,
        None,
    ),
    "split-plot": (
        lambda: _problem(
            _plot_rows,
            Runs({"oven": Box(-1, 1), "plots": Runs(Box(-1, 1, 2), 4)}, 6),
            lambda mean: dist.MultivariateNormal(mean, PLOT_COVARIANCE),
        ),
        _plot_determinant,
        _plot_best,
        None,
    ),
    "doses": (_doses, _dose_determinant, _dose_best, None),
    "50-runs": (_screening(50), lambda x: _determinant(main_effects(x)), lambda: 1, None),
    "500-runs": (_screening(500), lambda x: _determinant(main_effects(x)), lambda: 1, None),
}


def _in_r(call):
    if call is None or not shutil.which("Rscript"):
        return ""
    script = f"library(AlgDesign); set.seed(1); t <- system.time(r <- {call})[1]; cat(r$D, t)"
    value, seconds = subprocess.check_output(["Rscript", "-e", script], text=True).split()
    return f"; AlgDesign {float(value):.4f} in {float(seconds):.1f} s"


def measure(name, seeds=SEEDS):
    command = [sys.executable, "-m", "tests.benchmarks.tables", name]
    runs = np.array([json.loads(subprocess.check_output([*command, str(seed)])) for seed in seeds])
    print(
        f"{name}: worst efficiency {runs[:, 0].min() / CASES[name][2]():.3f} of {len(runs)} keys; "
        f"{runs[:, 1].max():.1f} s and {runs[:, 2].max():.2f} GB at most{_in_r(CASES[name][3])}"
    )


if __name__ == "__main__":
    make, score, *_ = CASES[sys.argv[1]]
    started = time.process_time()
    result = jd.optimize(jax.random.key(int(sys.argv[2])), make())
    seconds, peak = (
        time.process_time() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    print(result.plan, file=sys.stderr) if len(sys.argv) > 3 else None
    print(
        json.dumps(
            [score(jax.tree.map(lambda x: x.astype(float), result.design)), seconds, peak / 1e6]
        )
    )
