"""Families with a hidden state. A filter gives their likelihoods, and a grid their posteriors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from tests.trials.case import Case, Region, Statement, Study, local_optima, log_uniform, namespace
from tests.trials.readings import quasi_normal

NUM_OUTCOMES = 1024  # that score a design
GRID = np.stack(np.meshgrid(*[np.linspace(-4.2, 4.2, 43)] * 2), axis=-1).reshape(-1, 2)


def _case(description, log_likelihoods, simulate, in_numpy, scales, region, counts):
    """Theta is two normals with these `scales`. `log_likelihoods` takes rows of data."""
    log_priors = jax.nn.log_softmax(-(GRID**2).sum(axis=1) / 2)

    @functools.partial(jax.jit, static_argnames="count")
    def gain(times, count=NUM_OUTCOMES):
        latents = quasi_normal(count, 2, 0)
        keys = jax.random.split(jax.random.key(0), count)
        data = jax.vmap(simulate, (0, 0, None))(keys, latents * scales, times)
        table = jax.lax.map(lambda z: log_likelihoods(data, z * scales, times), GRID, batch_size=43)
        logs = jax.nn.log_softmax(table + log_priors[:, None], axis=0)
        return (jnp.exp(logs) * (logs - log_priors[:, None])).sum(axis=0).mean()

    def search():
        """Coordinate exchange on a grid, as counts leave no gradient."""
        levels = np.asarray(region.low + (region.high - region.low) * np.linspace(0, 1, 17) ** 1.5)
        times = levels[np.linspace(3, 14, region.shape[0]).astype(int)]
        for place in np.tile(np.arange(len(times)), 2):
            tried = np.sort(np.where(np.arange(len(times)) == place, levels[:, None], times))
            times = max(tried, key=lambda option: gain(option, count=256))
        return times

    def by_gradient():
        return np.asarray(region.design(local_optima(lambda x: gain(x, 128), region, 3)[0]))

    def study(generator):
        times = np.linspace(region.low, region.high, 4 * region.shape[0] + 1)[1:]
        data = in_numpy(generator, scales * generator.normal(size=2), times)
        axis = np.linspace(-5, 5, 121)
        thetas = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) * scales
        logs = jax.lax.map(
            lambda x: log_likelihoods(data[None], x, times)[0], thetas, batch_size=121
        )
        shares = jax.nn.softmax(logs - ((thetas / scales) ** 2).sum(axis=1) / 2)
        mean = shares @ thetas
        return Study(data, times, np.asarray(mean), np.sqrt(shares @ (thetas - mean) ** 2))

    statement = Statement(
        lambda key: scales * jax.random.normal(key, (2,)),
        lambda theta: stats.norm.logpdf(theta, 0, scales),
        simulate,
        lambda data, theta, times: log_likelihoods(data[None], theta, times)[0],
        in_numpy,
        region.space,
    )
    score = lambda times: float(gain(jnp.asarray(times, float)))  # noqa: E731
    return Case(description, 2, statement, score, search if counts else by_gradient, study=study)


def relaxation(generator):
    """An Ornstein-Uhlenbeck state returns to an unknown level at an unknown rate; Kalman filter."""
    count, span = int(generator.integers(4, 7)), log_uniform(generator, 1e-1, 1e2)
    typical, scales = generator.uniform(3, 8) / span, np.array([generator.uniform(0.3, 0.6), 1.0])
    start, wander = generator.uniform(4, 8), log_uniform(generator, 0.5, 1.2)
    noise = wander * generator.uniform(0.3, 0.8)

    def moves(theta, times):
        """Over each gap: what is kept of the distance from the level, and the variance added."""
        xp = namespace(theta, times)
        kept = xp.exp(-typical * xp.exp(theta[0]) * xp.diff(times, prepend=0.0))
        return kept, wander**2 * (1 - kept**2) + 1e-9

    def readings(normals, theta, times):
        xp, state, found = namespace(normals, theta), start, []
        for kept, variance, (push, error) in zip(*moves(theta, times), normals):
            state = theta[1] + kept * (state - theta[1]) + xp.sqrt(variance) * push
            found.append(state + noise * error)
        return xp.stack(found)

    def log_likelihoods(data, theta, times):
        mean, spread, total = start, 0.0, 0.0
        for kept, variance, seen in zip(*moves(theta, times), data.T):
            mean, spread = theta[1] + kept * (mean - theta[1]), kept**2 * spread + variance
            total += stats.norm.logpdf(seen, mean, jnp.sqrt(spread + noise**2))
            weight = spread / (spread + noise**2)
            mean, spread = mean + weight * (seen - mean), spread * (1 - weight)
        return total

    return _case(
        f"{count} times",
        log_likelihoods,
        lambda key, theta, t: readings(jax.random.normal(key, (len(t), 2)), theta, t),
        lambda rng, theta, t: readings(rng.normal(size=(len(t), 2)), theta, t),
        scales,
        Region(0.0, span, (count,), is_ordered=True),
        counts=False,
    )


def queue(generator):
    """Arrivals who each leave at a rate, of whom a share is counted; an exact forward filter."""
    count, span = int(generator.integers(3, 5)), log_uniform(generator, 1e-1, 1e2)
    first, share = int(generator.integers(25, 36)), generator.uniform(0.5, 0.8)
    leaving, scales = generator.uniform(2, 5) / span, generator.uniform(0.35, 0.5, 2)
    level, states = generator.uniform(2, 5), np.arange(48)

    def moves(theta, times):
        """Over each gap: the chance to stay, and the mean of those who come and stay."""
        xp = namespace(theta, times)
        kept = xp.exp(-leaving * xp.exp(theta[0]) * xp.diff(times, prepend=0.0))
        return kept, level * xp.exp(theta[1]) * (1 - kept)

    def path(binomial, poisson, theta, times):
        xp, state, found = namespace(theta, times), first, []
        for step, (kept, mean) in enumerate(zip(*moves(theta, times))):
            state = xp.minimum(binomial(3 * step, state, kept) + poisson(step, mean), states[-1])
            found.append(binomial(3 * step + 1, state, share))
        return xp.stack(found).astype(int)

    def simulate(key, theta, times):
        def binomial(step, trials, chance):
            levels = jax.random.uniform(jax.random.fold_in(key, step), states.shape)
            return ((levels < chance) & (states < trials)).sum()

        def poisson(step, mean):
            level = jax.random.uniform(jax.random.fold_in(key, 3 * step + 2))
            return (jnp.cumsum(stats.poisson.pmf(states, mean + 1e-12)) < level).sum()

        return path(binomial, poisson, theta, times)

    def thinned(chance):
        """With axes (before, after)."""
        n, k, chance = states[:, None], states, jnp.clip(chance, 1e-6, 1 - 1e-6)
        ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(abs(n - k) + 1)
        logs = ways + k * jnp.log(chance) + abs(n - k) * jnp.log1p(-chance)
        return jnp.where(k <= n, jnp.exp(logs), 0)

    def log_likelihoods(data, theta, times):
        chances, total, seen_given = (states == first)[None] * 1.0, 0.0, thinned(share).T
        for kept, mean, seen in zip(*moves(theta, times), data.T):
            joins = stats.poisson.pmf(states - states[:, None], mean + 1e-12)
            joins = joins.at[:, -1].add(jnp.maximum(1 - joins.sum(axis=1), 0))
            chances = chances @ (thinned(kept) @ joins) * seen_given[seen] + 1e-30
            total += jnp.log(chances.sum(axis=1))
            chances /= chances.sum(axis=1, keepdims=True)
        return total

    return _case(
        f"{count} counts of {share:.0%}",
        log_likelihoods,
        simulate,
        lambda rng, *rest: path(
            lambda _, *x: rng.binomial(*x), lambda _, mean: rng.poisson(mean), *rest
        ),
        scales,
        Region(0.0, span, (count,), is_ordered=True),
        counts=True,
    )
