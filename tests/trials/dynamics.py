"""Differential equations, and jump processes that count events."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy import integrate

from tests.trials.case import (
    Case,
    Pilot,
    Region,
    Statement,
    after_pilot,
    local_optima,
    log_uniform,
    namespace,
)
from tests.trials.laws import Normal, positive_prior
from tests.trials.readings import Readings
from tests.trials.utilities import Linear

# The field of the logarithm of the state, its start, typical rates, and a useful span of time.
SYSTEMS = {
    "predators": (
        lambda x, k, xp=jnp: xp.stack([k[0] - k[1] * xp.exp(x[1]), k[2] * xp.exp(x[0]) - k[3]]),
        [0.3, -0.7],
        [0.6, 0.6, 0.8, 0.8],
        14,
    ),
    "epidemic": (
        lambda x, k, xp=jnp: xp.stack([-k[0] * xp.exp(x[1]), k[0] * xp.exp(x[0]) - k[1]]),
        [0.0, -4.0],
        [1.0, 0.3],
        25,
    ),
    "saturable clearance": (
        lambda x, k, xp=jnp: xp.stack(
            [-k[0], k[0] * xp.exp(x[0] - x[1]) - k[1] / (k[2] + xp.exp(x[1]))]
        ),
        [0.0, -2.0],
        [0.8, 0.15, 0.5],
        12,
    ),
}
NUM_STEPS = 64  # of the scorer's own Runge-Kutta solver


def ode(generator):
    name = generator.choice(list(SYSTEMS))
    field, start, rates, span = SYSTEMS[name]
    start, unit = np.array(start), log_uniform(generator, 1e-1, 1e2)
    prior = positive_prior(generator, rates, 0.1, 0.3)
    count = len(rates) + int(generator.integers(0, 4))
    observed = slice(None) if generator.random() < 0.5 else slice(1, None)

    def by_diffrax(theta, times):
        import diffrax

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, k: field(x, k)),
            diffrax.Tsit5(),
            0.0,
            span * 1.001,
            0.1,
            jnp.asarray(start),
            theta,
            saveat=diffrax.SaveAt(ts=times / unit),
            stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-4),
            max_steps=128,
            throw=False,
        )
        worked = solution.result == diffrax.RESULTS.successful
        return jnp.where(worked, solution.ys[:, observed].ravel(), jnp.nan)

    def by_hand(theta, times):
        gap = span / NUM_STEPS

        def step(x, _):
            first = field(x, theta)
            second = field(x + gap / 2 * first, theta)
            third = field(x + gap / 2 * second, theta)
            fourth = field(x + gap * third, theta)
            return x + gap / 6 * (first + 2 * second + 2 * third + fourth), (x, gap * first)

        path, slopes = jax.lax.scan(step, jnp.asarray(start), length=NUM_STEPS + 1)[1]
        cell = jnp.minimum((times / unit / gap).astype(int), NUM_STEPS - 1)
        u = (times / unit / gap - cell)[:, None]
        left = (1 + 2 * u) * path[cell] + u * slopes[cell]
        right = (3 - 2 * u) * path[cell + 1] + (u - 1) * slopes[cell + 1]
        return ((1 - u) ** 2 * left + u**2 * right)[:, observed].ravel()

    def by_scipy(theta, times):
        moments = np.append(0, times / unit)
        path = integrate.odeint(
            lambda x, _: field(x, theta, np), start, moments, rtol=1e-5, atol=1e-5
        )
        return path[1:, observed].ravel()

    noise = Normal(log_uniform(generator, 0.02, 0.5))
    region = Region(0.0, span * unit, (count,), is_ordered=True)
    readings = Readings(
        prior, by_hand, noise, region, users_predict=by_diffrax, numpy_predict=by_scipy
    )
    return readings.case(f"{name}, {count} times, noise {noise.sd:.2f}")


# The rate of the next event when a share `done` of the population has had it, for each member left.
HAZARDS = {
    "infection": (lambda k, done: k[0] + k[1] * done, [0.05, 0.8]),
    "crowded death": (lambda k, done: k[0] + k[1] * (1 - done), [0.1, 0.5]),
    "conversion": (lambda k, done: k[0] / (k[1] + 1 - done), [0.15, 0.3]),
}
# Enough for the fastest rates that the prior draws, and for the farthest nodes of the quadrature.
SQUARINGS, SCORERS_SQUARINGS = 12, 20


def jumps(generator):
    name = generator.choice(list(HAZARDS))
    hazard, rates = HAZARDS[name]
    population, count = int(generator.integers(10, 21)), int(generator.integers(2, 4))
    unit = log_uniform(generator, 1e-1, 1e2)
    prior = positive_prior(generator, rates, 0.3, 0.7)
    region = Region(0.0, unit * generator.uniform(15, 40), (count,), is_ordered=True)
    states = np.arange(population + 1)

    def event_rates(theta):
        return hazard(theta, states / population) * (population - states) / unit

    def transitions(theta, times, squarings=SQUARINGS):
        """The master equation's solution over each interval, by scaling and squaring."""
        rates = event_rates(theta)
        flows = jnp.diag(rates[:-1], 1) - jnp.diag(rates)
        step = flows * jnp.diff(times, prepend=0.0)[:, None, None] / 2**squarings
        square = step @ step
        start = jnp.eye(population + 1) + step + square / 2 + square @ (step / 6 + square / 24)
        return jnp.maximum(jax.lax.scan(lambda p, _: (p @ p, None), start, length=squarings)[0], 0)

    def simulate(key, theta, times):
        events = jnp.cumsum(jax.random.exponential(key, (population,)) / event_rates(theta)[:-1])
        return (events[None] <= times[:, None]).sum(axis=1)

    def log_likelihood(counts, theta, times):
        before = jnp.concatenate([jnp.zeros(1, counts.dtype), counts[:-1]])
        return jnp.log(transitions(theta, times)[jnp.arange(count), before, counts] + 1e-30).sum()

    def pilot_log_likelihood(latent, counts, times):
        moves = transitions(prior.theta(latent), times, SCORERS_SQUARINGS)
        return jnp.log(moves[jnp.arange(count), jnp.append(0, counts[:-1]), counts] + 1e-200).sum()

    def in_numpy(generator, theta, times):
        events = np.cumsum(generator.exponential(size=population) / event_rates(theta)[:-1])
        return (events[None] <= times[:, None]).sum(axis=1)

    @jax.jit
    def gain(times, pilot=None):
        nodes, shares = np.polynomial.hermite_e.hermegauss(14)
        latents = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
        shares = np.outer(shares, shares).ravel() / shares.sum() ** 2
        if pilot is not None:
            shares = shares * jnp.exp(jax.vmap(lambda x: pilot_log_likelihood(x, *pilot))(latents))
            shares = shares / shares.sum()
        paths = np.indices((population + 1,) * count).reshape(count, -1).T
        paths = paths[(np.diff(paths, axis=1) >= 0).all(axis=1)]
        before = np.pad(paths[:, :-1], ((0, 0), (1, 0)))

        def chances(latent):
            moves = transitions(prior.theta(latent), times, SCORERS_SQUARINGS)
            return moves[np.arange(count), before, paths].prod(axis=1) + 1e-200

        table = jax.vmap(chances)(latents)
        return shares @ (table * (jnp.log(table) - jnp.log(shares @ table))).sum(axis=1)

    def piloted(generator):
        times = np.asarray(region.design(generator.random(count) / 2))
        counts = in_numpy(generator, np.asarray(prior.theta(generator.normal(size=2))), times)
        axis = np.linspace(-6, 6, 61)
        grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
        table = jax.vmap(lambda x: pilot_log_likelihood(x, counts, times))(grid).reshape(61, 61)
        smooth = jax.scipy.interpolate.RegularGridInterpolator((axis, axis), table, fill_value=-1e3)
        latents = after_pilot(
            generator, lambda _: (counts, times), lambda *args: smooth(args[2]), 2
        )[2]
        pilot = Pilot(counts, times, lambda x: smooth(x[None])[0] - x @ x / 2, latents, prior.theta)
        return case(lambda design: gain(design, (counts, times))), pilot

    def case(gain):
        return Case(
            f"{name} among {population}, {count} times",
            2,
            Statement(
                prior.sample, prior.log_prob, simulate, log_likelihood, in_numpy, region.space
            ),
            lambda times: float(gain(jnp.asarray(times, float))),
            lambda: np.asarray(region.design(local_optima(gain, region, 6)[0])),
            piloted,
        )

    return case(gain)


def drift(generator):
    """A decay whose readings also follow a hidden random walk, which no reading shows alone."""
    count, span = int(generator.integers(4, 8)), log_uniform(generator, 1e-1, 1e2)
    sds = log_uniform(generator, 1e-2, 1e2) * log_uniform(generator, 0.5, 2, 2)
    noise, walk = sds.mean() * log_uniform(generator, [0.1, 0.3], [0.3, 1])
    decay, region = generator.uniform(3, 10) / span, Region(0.0, span, (count,), is_ordered=True)

    def basis(times):
        xp = namespace(times)
        return xp.stack([xp.exp(-decay * times), xp.sin(6 * times / span)], axis=1)

    def covariance(times):
        xp = namespace(times)
        return walk**2 * (0.2 + xp.minimum(times[:, None], times) / span) + noise**2 * xp.eye(count)

    def readings(normals, theta, times):
        xp = namespace(normals, times)
        return basis(times) @ theta + xp.linalg.cholesky(covariance(times)) @ normals

    def gain(times):
        rows = basis(times) * sds
        return (
            jnp.linalg.slogdet(jnp.eye(2) + rows.T @ jnp.linalg.solve(covariance(times), rows))[1]
            / 2
        )

    statement = Statement(
        lambda key: sds * jax.random.normal(key, (2,)),
        lambda theta: stats.norm.logpdf(theta, 0, sds),
        lambda key, *rest: readings(jax.random.normal(key, (count,)), *rest),
        lambda y, theta, times: stats.multivariate_normal.logpdf(
            y, basis(times) @ theta, covariance(times)
        ),
        lambda generator, *rest: readings(generator.normal(size=count), *rest),
        region.space,
    )
    case = Case(
        f"{count} times",
        2,
        statement,
        lambda times: float(gain(jnp.asarray(times, float))),
        lambda: np.asarray(region.design(local_optima(gain, region, 32)[0])),
    )

    def rows(times):
        return jnp.linalg.solve(jnp.linalg.cholesky(covariance(times)), basis(times) * sds)

    def best(form):
        return np.asarray(region.design(local_optima(lambda x: -form.loss(rows(x)), region, 32)[0]))

    at = np.linspace(0, span, count)
    predicted = at, basis(at) * sds, np.trace(covariance(at))
    return Linear(rows, best, np.zeros(2), sds, predicted).widened(case)
