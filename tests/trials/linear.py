"""Linear-Gaussian families, whose gain is half a log determinant."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy import optimize

from tests.trials.case import Case, Pilot, Region, Statement, local_optima, log_uniform, namespace
from tests.trials.laws import Bernoulli, Marginals, Poisson
from tests.trials.readings import Readings
from tests.trials.utilities import Linear

MOST_NATS_EACH = 4.5  # for one parameter; its posterior is then a hundredth of its prior


def _exchange(rows, low, high, known):
    """Coordinate exchange on known + rows'rows. The determinant is convex in each entry."""
    rows, improved = rows.copy(), True
    while improved:
        improved = False
        for run, factor in np.ndindex(rows.shape):
            others = np.delete(rows, run, axis=0)
            covariance = np.linalg.inv(known + others.T @ others)
            tried = np.stack([rows[run]] * 3)
            tried[1:, factor] = low[factor], high[factor]
            spreads = ((tried @ covariance) * tried).sum(axis=1)
            if spreads.max() > spreads[0] * (1 + 1e-9):
                rows[run], improved = tried[spreads.argmax()], True
    return rows


def regression(generator):
    size = round(log_uniform(generator, 1, 20))
    runs = int(generator.integers(size, 2 * size + 1))
    nats = log_uniform(generator, max(0.1, 0.1 * size**1.5), min(60, MOST_NATS_EACH * size))
    high = log_uniform(generator, 1e-2, 1e2, size)
    low = high * generator.choice([-1, -0.3, 0], p=[0.6, 0.2, 0.2])
    sds = log_uniform(generator, 1e-2, 1e2) * log_uniform(generator, 0.5, 2, size) / high
    means = sds * generator.normal(size=size)

    def gain(design, noise, known=None):
        rows, known = (
            np.asarray(design, float) * sds / noise,
            np.eye(size) if known is None else known,
        )
        return (np.linalg.slogdet(known + rows.T @ rows)[1] - np.linalg.slogdet(known)[1]) / 2

    corners = np.where(generator.random((runs, size)) < 0.5, low, high)
    corners[np.arange(size), np.arange(size)] = high
    sizes = np.linalg.svd(corners * sds, compute_uv=False)  # a determinant would lose the prior
    excess = lambda log: np.log1p((sizes / np.exp(log)) ** 2).sum() / 2 - nats  # noqa: E731
    noise = np.exp(optimize.brentq(excess, -25, 25))

    def space():
        import jaxdesign as jd

        return jd.spaces.Box(low, high, (runs, size))

    statement = Statement(
        lambda key: means + sds * jax.random.normal(key, (size,)),
        lambda theta: stats.norm.logpdf(theta, means, sds),
        lambda key, theta, x: x @ theta + noise * jax.random.normal(key, (len(x),)),
        lambda data, theta, x: stats.norm.logpdf(data, x @ theta, noise).sum(),
        lambda generator, theta, x: generator.normal(x @ theta, noise),
        space,
    )

    def search(known):
        scale = sds / noise
        starts = np.random.default_rng(0).uniform(low, high, (30, runs, size)) * scale
        ends = [_exchange(start, low * scale, high * scale, known) / scale for start in starts]
        return max(ends, key=lambda design: gain(design, noise, known))

    def piloted(generator):
        design = generator.uniform(low, high, (generator.integers(1, size + 2), size))
        data = statement.in_numpy(generator, generator.normal(means, sds), design)
        rows, residuals = design * sds / noise, (data - design @ means) / noise
        known = np.eye(size) + rows.T @ rows
        centre = np.linalg.solve(known, rows.T @ residuals)
        latents = generator.multivariate_normal(centre, np.linalg.inv(known), 2**14)
        log_density = lambda x: -(x - centre) @ known @ (x - centre) / 2  # noqa: E731
        return case(known), Pilot(data, design, log_density, latents, lambda x: means + sds * x)

    def case(known):
        score = lambda design: gain(design, noise, known)  # noqa: E731
        return Case(
            f"{runs} runs x {size} factors", size, statement, score, lambda: search(known), piloted
        )

    def rows(design):
        return design * sds / noise

    def best(form):
        if form.weights is None:
            return search(form.known)
        region = Region(low, high, (runs, size))
        return np.asarray(region.design(local_optima(lambda x: -form.loss(rows(x)), region, 16)[0]))

    at = (corners + high) / 2
    predicted = at, at * sds, runs * noise**2
    return Linear(rows, best, means, sds, predicted).widened(case(np.eye(size)))


def _generalised(generator, noise, intercepts, slope_sds):
    factors = int(generator.integers(1, 5))
    runs = int(generator.integers(factors + 2, 3 * factors + 5))
    reach = log_uniform(generator, 1e-2, 1e2, factors)
    slopes = log_uniform(generator, *slope_sds, factors) / reach
    prior = Marginals(
        ("normal",) + (generator.choice(["normal", "uniform"]),) * factors,
        np.array([generator.uniform(*intercepts), *(slopes * generator.uniform(-2, 2, factors))]),
        np.array([generator.uniform(0.3, 1.0), *slopes]),
    )
    region = Region(-reach, reach, (runs, factors))
    readings = Readings(prior, lambda theta, design: theta[0] + design @ theta[1:], noise, region)
    return readings.case(f"{runs} runs x {factors} factors")


def logistic(generator):
    return _generalised(generator, Bernoulli(), intercepts=(-1, 1), slope_sds=(0.7, 3))


def poisson(generator):
    return _generalised(generator, Poisson(), intercepts=(-0.5, 2), slope_sds=(0.15, 0.6))


def mixed(generator):
    """Polynomial growth, with each subject's own coefficients drawn around the population's.

    In half of the cases the subjects' effects are part of theta, as a nuisance.
    """
    size, subjects = int(generator.integers(2, 4)), int(generator.integers(2, 7))
    visits, span = size + int(generator.integers(0, 3)), log_uniform(generator, 1e-1, 1e3)
    unit = log_uniform(generator, 1e-2, 1e2)
    sds = unit * log_uniform(generator, 0.5, 2, size)
    effect_sds = sds * log_uniform(generator, 0.1, 1, size)
    noise = unit * log_uniform(generator, 0.1, 1.5)
    region = Region(0.0, span, (visits,), is_ordered=True)
    has_nuisance = generator.random() < 0.5

    def basis(times):
        return namespace(times).stack(
            [(2 * times / span - 1) ** power for power in range(size)], axis=1
        )

    def covariance(times):
        return (basis(times) * effect_sds**2) @ basis(times).T + noise**2 * jnp.eye(visits)

    def gain(times):
        rows = basis(times) * sds
        information = subjects * rows.T @ jnp.linalg.solve(covariance(times), rows)
        return jnp.linalg.slogdet(jnp.eye(size) + information)[1] / 2

    shapes = {"fixed": (sds, (size,)), "effects": (effect_sds, (subjects, size))}

    def draw(key, name):
        return shapes[name][0] * jax.random.normal(key, shapes[name][1])

    def readings(key, coefficients, times):
        return coefficients @ basis(times).T + noise * jax.random.normal(key, (subjects, visits))

    def simulate_all(key, theta, times):
        effect_key, noise_key = jax.random.split(key)
        return readings(noise_key, theta + draw(effect_key, "effects"), times)

    if has_nuisance:
        statement = Statement(
            lambda key: {name: draw(k, name) for name, k in zip(shapes, jax.random.split(key))},
            lambda theta: sum(stats.norm.logpdf(theta[n], 0, shapes[n][0]).sum() for n in shapes),
            lambda key, theta, times: readings(key, sum(theta.values()), times),
            lambda y, theta, times: stats.norm.logpdf(
                y, sum(theta.values()) @ basis(times).T, noise
            ).sum(),
            lambda rng, theta, times: rng.normal(sum(theta.values()) @ basis(times).T, noise),
            region.space,
            about="fixed",
        )
    else:
        statement = Statement(
            lambda key: draw(key, "fixed"),
            lambda theta: stats.norm.logpdf(theta, 0, sds),
            simulate_all,
            lambda y, theta, times: stats.multivariate_normal.logpdf(
                y, basis(times) @ theta, covariance(times)
            ).sum(),
            lambda rng, theta, times: rng.normal(
                rng.normal(theta, effect_sds, (subjects, size)) @ basis(times).T, noise
            ),
            region.space,
        )
    return Case(
        f"{subjects} subjects x {visits} visits" + (", effects in theta" if has_nuisance else ""),
        size,
        statement,
        lambda times: float(gain(jnp.asarray(times, float))),
        lambda: np.asarray(region.design(local_optima(gain, region, 32)[0])),
    )
