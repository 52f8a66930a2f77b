"""What a user meets first: a black box, draws from elsewhere, and a long working day."""

import gc
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import psutil
from scipy import stats

import jaxdesign as jd
from jaxdesign.examples import drugs

CENTRE, BEST = np.log([1, 0.1, 20]), np.array([0.9, 0.9, 3.8, 3.8, 14, 14])


def _curve(theta, times):
    ka, ke, volume = np.exp(theta)
    return 400 / volume * ka / (ka - ke) * (np.exp(-ke * times) - np.exp(-ka * times))


def _laplace_gain(times):
    thetas = CENTRE + 0.3 * np.random.default_rng(0).normal(size=(4000, 3))
    ends = [
        [_curve((thetas + side * step).T[..., None], times) for side in (1, -1)]
        for step in 1e-4 * np.eye(3)
    ]
    slopes = np.stack([(up - down) / 2e-4 for up, down in ends], axis=-1)
    return np.linalg.slogdet(np.eye(3) + np.swapaxes(slopes, 1, 2) @ slopes)[1].mean() / 2


def drug_curve(seeds=range(220, 230)):
    simulate = jd.external(
        lambda rng, theta, times: rng.normal(_curve(theta, times), 0.3), np.zeros(6)
    )
    problem = jd.Problem(jd.Model(stats.norm(CENTRE, 0.3), simulate), jd.spaces.Times(6, 0, 24))
    results = [jd.optimize(jax.random.key(seed), problem, budget=500) for seed in seeds]
    gains = np.array([_laplace_gain(result.design.astype(float)) for result in results])
    efficiencies = np.exp(2 * (gains - _laplace_gain(BEST)) / 3)
    is_off = np.abs([result.utility for result in results] - gains) > 0.1 * gains
    print(
        f"drug curve, 500 simulations: efficiency {np.median(efficiencies):.3f}, worst "
        f"{efficiencies.min():.3f}; {is_off.sum()} values off by 10%, of which "
        f"{sum(not r.warnings for r, off in zip(results, is_off) if off)} had no warning"
    )


def thousand_draws():
    for size in (2, 5, 12, 30):
        generator = np.random.default_rng(200 + size)
        earlier = generator.normal(size=(size // 2, size))
        covariance = np.linalg.inv(np.eye(size) + earlier.T @ earlier / 0.09)
        draws = jd.Particles(generator.multivariate_normal(np.zeros(size), covariance, 1000))
        model = jd.from_distribution(
            dist.Normal(jnp.zeros(size), 1), lambda b, x: dist.Normal(x @ b, 0.3)
        )
        space = jd.spaces.Box(-1, 1, (min(size, 6), size))
        result = jd.optimize(jax.random.key(200), jd.Problem(model, space, belief=draws))
        runs = result.design.astype(float)
        exact = np.linalg.slogdet(np.eye(len(runs)) + runs @ covariance @ runs.T / 0.09)[1] / 2
        print(
            f"{size} parameters: {result.utility:.2f} for {exact:.2f}; warnings {result.warnings}"
        )


def nuts_pilot():
    """The theophylline times from NUTS draws, against those through `jd.posterior`."""
    through = jd.examples.theophylline(likelihood=True)
    centre, spread = np.log([0.08, 1.5, 0.45]), np.array([0.5, 0.7, 0.3])

    def program():
        theta = numpyro.sample("theta", dist.Normal(centre, spread).to_event(1))
        numpyro.factor(
            "fit", through.model.log_likelihood(drugs.CONCENTRATIONS, theta, drugs.HOURS)
        )

    def in_numpy(generator, theta, times):
        ke, ka, volume = np.exp(theta.astype(float))
        mean = drugs.DOSE / volume * ka / (ka - ke) * (np.exp(-ke * times) - np.exp(-ka * times))
        return generator.normal(mean, np.hypot(0.3, 0.1 * mean))

    key, sampler = jax.random.key(200), numpyro.infer.NUTS(program)
    chain = numpyro.infer.MCMC(sampler, num_warmup=500, num_samples=1000, progress_bar=False)
    chain.run(key)
    draws = jd.Particles.from_draws(chain, "theta")
    box = jd.Model(through.model.prior, jd.external(in_numpy, np.zeros(3)))
    routes = {
        "jd.posterior": through,
        "NUTS, likelihood": jd.Problem(through.model, through.space, belief=draws),
        "NUTS, NumPy simulator": jd.Problem(box, through.space, belief=draws),
    }
    for name, problem in routes.items():
        result = jd.optimize(key, problem)
        again = jd.evaluate(key, through, result.design, num_samples=8192).value
        print(
            f"{name}: {result.design.round(1)}, {result.utility:.3f}; scored as {again:.3f}; "
            f"{result.warnings}"
        )


def many_models():
    """Two hundred different models in one process."""
    started = time.process_time()
    for index in range(1, 201):
        model = jd.Model(
            jd.Prior(jax.random.normal),
            lambda key, theta, x, index=index: jnp.sin(index * theta * x) + jax.random.normal(key),
        )
        problem = jd.Problem(model, jd.spaces.Box(0, 1), lambda y, theta, x: y**2)
        jd.evaluate(jax.random.key(0), problem, 0.5, num_samples=64)
        if index % 50 == 0:
            gc.collect()
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            print(
                f"{index} models: {maps:,} maps, "
                f"{psutil.Process().memory_info().rss / 1e9:.2f} GB, "
                f"{time.process_time() - started:.0f} s"
            )
