"""Families whose designs are tables of runs, each with a list that plain exchange can search."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from tests.trials.case import Case, Statement, log_uniform, namespace


def _gain(rows):
    return np.linalg.slogdet(np.eye(rows.shape[1]) + rows.T @ rows)[1] / 2


def best_rows(candidates, count, *, known=None, is_distinct=False, num_starts=40):
    """Indices that maximise det(known + X'X), by exchange from random starts."""
    known = np.eye(candidates.shape[1]) if known is None else known
    generator, ends = np.random.default_rng(0), []
    for _ in range(num_starts):
        chosen, before = generator.choice(len(candidates), count, replace=not is_distinct), None
        while before != (
            before := round(
                np.linalg.slogdet(known + candidates[chosen].T @ candidates[chosen])[1], 9
            )
        ):
            for place in range(count):
                others = np.delete(chosen, place)
                covariance = np.linalg.inv(known + candidates[others].T @ candidates[others])
                spreads = (candidates @ covariance * candidates).sum(axis=1)
                if is_distinct:
                    spreads[others] = -1
                chosen[place] = spreads.argmax()
        ends.append((before, chosen))
    return max(ends, key=lambda end: end[0])[1]


def _linear(features, size, space):
    """A standard normal theta, seen through `features` in standard normal noise."""
    return Statement(
        lambda key: jax.random.normal(key, (size,)),
        stats.norm.logpdf,
        lambda key, theta, x: features(x) @ theta + jax.random.normal(key, (len(features(x)),)),
        lambda data, theta, x: stats.norm.logpdf(data, features(x) @ theta).sum(),
        lambda generator, theta, x: generator.normal(features(x) @ theta),
        space,
    )


def factors(generator):
    """Two real factors, a whole number and a label, in a region that a random plane cuts."""
    levels, most = int(generator.integers(2, 4)), int(generator.integers(2, 6))
    scale, tilt = log_uniform(generator, 0.7, 8), generator.normal(size=4)
    names, size = ("a", "b", "count", "kind"), 5 + levels
    axes = [np.linspace(-1, 1, 41)] * 2 + [np.arange(most + 1), np.arange(levels)]
    grid = np.array(list(itertools.product(*axes)))
    tilt = tilt / [1, 1, most, 2 * levels]
    limit = np.quantile(grid @ tilt, log_uniform(generator, 0.05, 0.7))
    count = size + int(generator.integers(0, 8))

    def features(runs):
        a, b, whole, kind = (runs[name] for name in names)
        columns = [a, b, a * b, a**2, 2 * whole / most - 1, *(kind == x for x in range(levels))]
        return scale * namespace(a).stack(columns, axis=1)

    def of_matrix(matrix):
        return features(dict(zip(names, np.asarray(matrix, float).T)))

    def space():
        from jaxdesign import spaces

        parts = [spaces.Box(-1, 1)] * 2 + [
            spaces.Integers(0, most),
            spaces.Choice(list("xyz"[:levels])),
        ]
        return spaces.Runs(
            dict(zip(names, parts)),
            count,
            where=lambda run: sum(run[name] * weight for name, weight in zip(names, tilt)) <= limit,
        )

    allowed = grid[grid @ tilt <= limit]
    return Case(
        f"{count} runs in {len(allowed) / len(grid):.0%} of a box",
        size,
        _linear(features, size, space),
        lambda design: _gain(of_matrix(design)),
        lambda: allowed[best_rows(of_matrix(allowed), count)],
    )


def sensors(generator):
    """Some of many sites, to learn the leading modes of a random field."""
    num_sites, count = int(generator.integers(30, 150)), int(generator.integers(3, 11))
    sites, size = generator.random((num_sites, 2)) ** 1.5, round(log_uniform(generator, 6, 30))
    distances = np.linalg.norm(sites[:, None] - sites, axis=2)
    variances, modes = np.linalg.eigh(np.exp(-distances / log_uniform(generator, 0.15, 0.8)))
    rows = (modes * np.sqrt(variances))[:, -size:] / log_uniform(generator, 0.1, 0.7)

    def space():
        from jaxdesign import spaces

        return spaces.Subset(num_sites, count)

    return Case(
        f"{count} of {num_sites} sites, {size} modes",
        size,
        _linear(lambda at: (jnp.asarray(rows) if namespace(at) is jnp else rows)[at], size, space),
        lambda at: _gain(rows[np.asarray(at, int)]),
        lambda: best_rows(rows, count, is_distinct=True),
    )
