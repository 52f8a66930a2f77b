"""Families whose designs are tables of runs, each with a list that plain exchange can search."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from tests.trials.case import Case, Statement, log_uniform, namespace
from tests.trials.utilities import Form, Linear


def _gain(rows):
    return -Form.of_gain(rows.shape[1]).loss(rows) / 2


def best_rows(candidates, count, form=None, *, is_distinct=False, num_starts=40):
    """The indices with the least loss, by exchange from random starts."""
    form = form or Form.of_gain(candidates.shape[1])
    generator, ends = np.random.default_rng(0), []
    for _ in range(num_starts):
        chosen, lowest = generator.choice(len(candidates), count, replace=not is_distinct), np.inf
        while (loss := form.loss(candidates[chosen])) < lowest - 1e-9:
            lowest = loss
            for place in range(count):
                others = np.delete(chosen, place)
                merits = form.merits(candidates[others], candidates)
                if is_distinct:
                    merits[others] = -1
                chosen[place] = merits.argmax()
        ends.append((loss, chosen))
    return min(ends, key=lambda end: end[0])[1]


def _case(description, statement, rows, best, size, at, at_rows):
    """`rows` are a design's, and `best(form)` is the best design."""
    gain = lambda design: _gain(rows(design))  # noqa: E731
    case = Case(description, size, statement, gain, lambda: best(Form.of_gain(size)))
    predicted = at, at_rows, len(at_rows)
    return Linear(rows, best, np.zeros(size), np.ones(size), predicted).widened(case)


def _if_estimable(case, is_estimable):
    """Without `fisher`, unless some design has an information matrix of full rank."""
    under = lambda name: case.under(name) if is_estimable or name != "fisher" else None  # noqa: E731
    return dataclasses.replace(case, under=under)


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
    at = allowed[np.linspace(0, len(allowed) - 1, count).astype(int)]
    case = _case(
        f"{count} runs in {len(allowed) / len(grid):.0%} of a box",
        _linear(features, size, space),
        of_matrix,
        lambda form: allowed[best_rows(of_matrix(allowed), count, form)],
        size,
        dict(zip(names, [*at.T[:2], *at.T[2:].astype(int)])),
        of_matrix(at),
    )
    return _if_estimable(case, np.linalg.matrix_rank(of_matrix(allowed)) == size)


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

    case = _case(
        f"{count} of {num_sites} sites, {size} modes",
        _linear(lambda at: (jnp.asarray(rows) if namespace(at) is jnp else rows)[at], size, space),
        lambda at: rows[np.asarray(at, int)],
        lambda form: best_rows(rows, count, form, is_distinct=True),
        size,
        np.arange(count),
        rows[:count],
    )
    return _if_estimable(case, count >= size)


def candidates(generator):
    """A few of very many rows, of which the best are rare."""
    length, size = round(log_uniform(generator, 5e3, 2e5)), int(generator.integers(3, 7))
    count, is_distinct = size + int(generator.integers(0, 6)), generator.random() < 0.5
    mixing = np.eye(size) + 0.4 * generator.normal(size=(size, size))
    rows = generator.standard_t(generator.integers(5, 30), (length, size)) @ mixing
    rows = (rows * log_uniform(generator, 0.1, 1)).astype(np.float32).astype(float)

    def space():
        from jaxdesign import spaces

        return (
            spaces.Subset(rows, count) if is_distinct else spaces.Runs(spaces.Choice(rows), count)
        )

    return _case(
        f"{count} of {length:,} rows of {size}" + ("" if is_distinct else ", with repeats"),
        _linear(lambda runs: runs, size, space),
        lambda runs: np.asarray(runs, float),
        lambda form: rows[best_rows(rows, count, form, is_distinct=is_distinct, num_starts=12)],
        size,
        rows[:count],
        rows[:count],
    )
