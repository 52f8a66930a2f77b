"""The other utilities of independent readings of a nonlinear predictor.

They are scored on the posteriors of `readings.py`. The reference search takes the best scored of
the optima under a normal posterior, and then tries each point at the place of another.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from tests.trials.case import Case, local_optima
from tests.trials.laws import Bernoulli, Normal, Poisson
from tests.trials.utilities import LEVEL

NUM_OUTCOMES, NUM_THETAS = 8192, 4096
# A reading's mean and variance, given its predictor.
MOMENTS = {
    Normal: lambda law, x: (x, law.sd**2 + 0 * x),
    Poisson: lambda law, x: (jnp.exp(x), jnp.exp(x)),
    Bernoulli: lambda law, x: (jax.nn.sigmoid(x), jax.nn.sigmoid(x) * jax.nn.sigmoid(-x)),
}


def _fisher(readings, case):
    def log_determinant(latent, design):
        stretch = jnp.diag(jax.jacfwd(readings.prior.theta)(latent))
        matrix = readings.information(latent, design)
        ridged = matrix + 1e-13 * jnp.diag(jnp.diag(matrix))
        return jnp.linalg.slogdet(ridged)[1] - 2 * jnp.log(stretch).sum()

    def mean(design, count):
        return jax.vmap(log_determinant, (0, None))(readings.latents(count, 0), design).mean()

    def search():
        unit = local_optima(lambda design: mean(design, 512), readings.region, 16)[0]
        return np.asarray(readings.region.design(unit))

    statement = dataclasses.replace(case.statement, utility=lambda u: u.fisher())
    score = lambda design: float(mean(jnp.asarray(design, float), NUM_THETAS))  # noqa: E731
    return Case(case.description, readings.dimension, statement, score, search)


def _of_posteriors(readings, case, utility, target, judge):
    """`judge(latents, weights)` scores a posterior. `target(latent)` is what it is about."""

    @functools.partial(jax.jit, static_argnums=1)
    def mean(design, count):
        def one(row):
            key, truth = row
            data_key, local_key = jax.random.split(key)
            data = readings.noise.draw(data_key, readings.predictor(truth, design), design)
            return judge(*readings.posterior(local_key, data, truth, design)[:2])

        rows = jax.random.split(jax.random.key(0), count), readings.latents(count, 0)
        return jax.lax.map(one, rows, batch_size=128).mean()

    def if_normal(design):
        def one(latent):
            slopes = jax.jacfwd(target)(latent)
            precision = jnp.eye(len(latent)) + readings.information(latent, design)
            return jnp.trace(slopes @ jnp.linalg.solve(precision, slopes.T))

        return -jnp.log(jax.vmap(one)(readings.latents(128, 2)).mean())

    def search():
        region = readings.region
        designs = [region.design(unit) for unit in local_optima(if_normal, region, 16)[:6]]
        best = np.asarray(max(designs, key=lambda design: mean(design, 1024)))
        for place in range(len(best)):
            tried = np.repeat(best[None], len(best), axis=0)
            tried[:, place] = best
            tried = np.unique(np.sort(tried, axis=1) if region.is_ordered else tried, axis=0)
            best = max(tried, key=lambda design: mean(design, 1024))
        return np.asarray(max([designs[0], best], key=score))

    def score(design):
        return float(mean(jnp.asarray(design, float), NUM_OUTCOMES))

    def without_data():
        return float(judge(readings.latents(NUM_THETAS, 0), jnp.full(NUM_THETAS, 1 / NUM_THETAS)))

    statement = dataclasses.replace(case.statement, utility=utility)
    return Case(
        case.description, readings.dimension, statement, score, search, without_data=without_data
    )


def _spread(values, weights):
    values = jnp.where(weights[:, None] > 0, values, 0)
    return (weights @ (values - weights @ values) ** 2).sum()


def under(readings, case, name):
    prior, law = readings.prior, MOMENTS.get(type(readings.noise))
    kinds = np.array(prior.kinds)
    sizes = prior.spreads * np.where(kinds == "lognormal", prior.centres, 1)
    if name == "fisher" and law:
        return _fisher(readings, case)
    if name == "variance":
        target = lambda latent: prior.theta(latent) / sizes  # noqa: E731
        utility = lambda u: u.posterior_variance(lambda theta: theta / sizes)  # noqa: E731
        judge = lambda latents, weights: -_spread(jax.vmap(target)(latents), weights)  # noqa: E731
        return _of_posteriors(readings, case, utility, target, judge)
    if name == "assurance":
        utility = lambda u: u.assurance(lambda theta: theta[-1] > prior.centres[-1], LEVEL)  # noqa: E731
        judge = lambda latents, weights: 1.0 * (weights @ (latents[:, -1] > 0) > LEVEL)  # noqa: E731
        return _of_posteriors(readings, case, utility, lambda latent: latent[-1:], judge)
    if name != "prediction" or not law:
        return None
    at = np.asarray(readings.region.design(readings.region.starts(1)[0]))

    def moments(latent):
        return law(readings.noise, readings.predictor(latent, jnp.asarray(at)))

    def errors(latents, weights):
        means, variances = jax.vmap(moments)(latents)
        return -_spread(means, weights) - weights @ jnp.where(weights > 0, variances.sum(axis=1), 0)

    utility = lambda u: u.prediction_error(at)  # noqa: E731
    return _of_posteriors(readings, case, utility, lambda latent: moments(latent)[0], errors)
