"""Named problems far from the examples: large, discrete, sharp or slow."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy import linalg

import jaxdesign as jd
from tests.trials.case import Region
from tests.trials.laws import Bernoulli, Marginals, Normal
from tests.trials.readings import Readings

FIRST_SEED = 200  # lower ones are for development


def timed(problem, seed=FIRST_SEED, **options):
    started = time.perf_counter()
    result = jd.optimize(jax.random.key(seed), problem, **options)
    return result, time.perf_counter() - started


def screening():
    """Linear regression, 40 runs by 20 factors, where a Hadamard matrix is best."""
    runs, size, noise = 40, 20, 0.35
    prior = jd.Prior(lambda key: jax.random.normal(key, (size,)), stats.norm.logpdf)

    def simulate(key, theta, design):
        return design @ theta + noise * jax.random.normal(key, (runs,))

    def log_likelihood(data, theta, design):
        return stats.norm.logpdf(data, design @ theta, noise).sum()

    for name, given in (("likelihood", log_likelihood), ("simulator only", None)):
        space = jd.spaces.Box(-1, 1, shape=(runs, size))
        result, seconds = timed(jd.Problem(jd.Model(prior, simulate, given), space))
        rows = result.design.astype(float) / noise
        gain = np.linalg.slogdet(np.eye(size) + rows.T @ rows)[1] / 2
        efficiency = np.exp(2 * gain / size) / (1 + runs / noise**2)
        print(
            f"screening, {name}: D-efficiency {efficiency:.3f}; reports {result.utility:.2f} for "
            f"{gain:.2f}; {seconds:.0f} s; warnings {result.warnings}"
        )


def logistic_16(seeds=range(FIRST_SEED, FIRST_SEED + 5)):
    """The logistic regression of Overstall and Woods (2017)."""
    low, high = np.array([-3, 4, 5, -6, -2.5]), np.array([3, 10, 11, 0, 3.5])
    prior = Marginals(("uniform",) * 5, (low + high) / 2, (high - low) / 2)
    region = Region(-1.0, 1.0, (16, 4))
    case = Readings(prior, lambda theta, x: theta[0] + x @ theta[1:], Bernoulli(), region)
    problem = case.case("").statement.problem("likelihood")
    for seed in seeds:
        result, seconds = timed(problem, seed)
        print(f"logistic, 16 runs: {case.score(result.design):.3f} nats in {seconds:.0f} s")


def _populations(theta, times, num_steps=100):
    rates, gap = jnp.exp(theta), 20 / num_steps

    def field(x):
        return jnp.stack([rates[0] - rates[1] * jnp.exp(x[1]), rates[3] * jnp.exp(x[0]) - rates[2]])

    def step(x, length):
        first = field(x)
        second = field(x + length / 2 * first)
        third = field(x + length / 2 * second)
        return x + length / 6 * (first + 2 * second + 2 * third + field(x + length * third))

    start = jnp.log(jnp.array([34, 5.9]))
    path = jax.lax.scan(lambda x, _: (step(x, gap), x), start, length=num_steps + 1)[1]
    cells = (times / gap).astype(int)
    return jax.vmap(step)(path[cells], times - cells * gap).ravel()


def predators():
    """Lotka-Volterra with noise 0.02, scored by the Laplace approximation."""
    prior = Marginals(("normal",) * 4, np.log([0.55, 0.028, 0.8, 0.024]), np.full(4, 0.2))
    case = Readings(prior, _populations, Normal(0.02), Region(0.0, 20.0, (6,), is_ordered=True))
    result, seconds = timed(case.case("").statement.problem("likelihood"))
    known = [3.2, 3.2, 5.1, 14, 16.5, 20]
    found, best = (jax.jit(case._laplace_gain)(jnp.array(d)) for d in (result.design, known))
    print(
        f"predators: {found:.2f} nats at {result.design.round(1)}, reported as "
        f"{result.utility:.2f}, in {seconds:.0f} s; the best known design {best:.2f}"
    )


LOG_RATES, LOG_SDS = np.array([-3.6, -4.5]), np.array([0.32, 0.4])
INFECTED = np.arange(51)


def _infection_rates(theta):
    return (np.exp(theta[0]) + np.exp(theta[1]) * INFECTED) * (50 - INFECTED)


def _infections(generator, theta, times):
    events = np.cumsum(generator.exponential(size=50) / _infection_rates(theta)[:-1])
    return np.searchsorted(events, times)


def _epidemic_gain(times):
    """By the master equation."""
    nodes, shares = np.polynomial.hermite_e.hermegauss(10)
    latents = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    shares = np.outer(shares, shares).ravel() / shares.sum() ** 2
    paths = np.indices((51,) * 3).reshape(3, -1).T
    paths = paths[(np.diff(paths) >= 0).all(axis=1)]
    before, gaps = np.pad(paths[:, :-1], ((0, 0), (1, 0))), np.diff(times, prepend=0)

    def chances(theta):
        rates = _infection_rates(theta)
        moves = linalg.expm((np.diag(rates[:-1], 1) - np.diag(rates)) * gaps[:, None, None])
        return np.maximum(moves[np.arange(3), before, paths].prod(axis=1), 1e-200)

    table = np.array([chances(theta) for theta in LOG_RATES + LOG_SDS * latents])
    return shares @ (table * np.log(table / (shares @ table))).sum(axis=1)


def epidemic(budgets=(2000,)):
    """The SI epidemic of Cook et al. (2008), as a slow external simulator."""
    prior = jd.Prior(lambda key: LOG_RATES + LOG_SDS * jax.random.normal(key, (2,)))
    model = jd.Model(prior, jd.external(_infections, np.zeros(3, int)))
    problem, best = (
        jd.Problem(model, jd.spaces.Times(3, 0, 20)),
        _epidemic_gain([2.87, 6.86, 11.82]),
    )
    for budget in budgets:
        runs = [timed(problem, FIRST_SEED + seed, budget=budget) for seed in range(20)]
        gains = np.array([_epidemic_gain(result.design.astype(float)) for result, _ in runs])
        is_doubted = [any("design is in doubt" in w for w in r.warnings) for r, _ in runs]
        print(
            f"epidemic, {budget} simulations: median {np.median(gains) / best:.1%}, worst "
            f"{gains.min() / best:.1%}; {sum(is_doubted)} doubted, and "
            f"{(gains[~np.array(is_doubted)] < 0.95 * best).sum()} others under 95%; mean error "
            f"{np.mean([r.utility for r, _ in runs] - gains):+.2f}; {runs[-1][1]:.0f} s",
            flush=True,
        )
