"""`python -m tests.trials.fits`: `check_fit` on generated data, with and without a fault."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxdesign as jd

DOSES = np.repeat([0.0, 0.3, 1, 3, 10, 30], 3)
GRID = np.linspace(-1, 1, 40)
FACTORS = np.random.default_rng(0).uniform(-1, 1, (120, 4))
NOISE = dist.LogNormal(-1.0, 0.7)
LINE = {"b": dist.Normal(np.zeros(2), 1.0)}
SIGMOID = {
    "top": dist.Normal(8, 2),
    "half": dist.LogNormal(1, 1),
    "slope": dist.LogNormal(0.3, 0.4),
    "noise": NOISE,
}


def line(theta, x):
    return theta["b"][0] + theta["b"][1] * x


def sigmoid(theta, x):
    return dist.Normal(theta["top"] / (1 + (x / theta["half"]) ** theta["slope"]), theta["noise"])


def plane(theta, x):
    return dist.Normal(theta["b"][0] + x @ theta["b"][1:], theta["noise"])


def correlated(theta, x):
    return dist.MultivariateNormal(line(theta, x), 0.2 * jnp.exp(-5 * jnp.abs(x - x[:, None])))


FAMILIES = {
    "six runs": (LINE, lambda t, x: dist.Normal(line(t, x), 0.3), np.tile([-1.0, 0, 1], 2)),
    "sigmoid": (SIGMOID, sigmoid, DOSES),
    "plane": ({"b": dist.Normal(np.zeros(5), 1.0), "noise": NOISE}, plane, FACTORS),
    "lognormal": (LINE | {"sd": NOISE}, lambda t, x: dist.LogNormal(line(t, x), t["sd"]), GRID),
    "heavy tails": (LINE, lambda t, x: dist.StudentT(3, line(t, x), 0.3), GRID),
    "counts": (LINE, lambda t, x: dist.Poisson(jnp.exp(1 + line(t, x))), GRID),
    "yes or no": (LINE, lambda t, x: dist.Bernoulli(logits=2 * line(t, x)), np.tile(GRID[::5], 8)),
    "correlated": (LINE, correlated, GRID),
}
FAULTS = {  # each adds so many of the noise's sds, given the first factor and the runs' order
    "none": lambda x, order: 0 * order,
    "one run": lambda x, order: 12 * (order == order[len(order) // 3]),
    "a bump": lambda x, order: 5 * np.exp(-(((x - 0.55) / 0.15) ** 2)),
    "a drift": lambda x, order: 5 * order,
}


def is_warned_of(model, outcome, design, seed, fault):
    theta_key, data_key, check_key = jax.random.split(jax.random.key(seed), 3)
    design = np.random.default_rng(seed).permutation(design)
    law = outcome(model.prior.sample(theta_key), jnp.asarray(design))
    ranks = np.argsort(np.argsort(design.reshape(len(design), -1)[:, 0], kind="stable"))
    levels = np.array([ranks[(design == x).reshape(len(design), -1)[:, 0]].mean() for x in design])
    shift = FAULTS[fault](levels / len(design), np.linspace(0, 1, len(design)))
    data = law.sample(data_key) + (fault != "none") * shift * law.variance**0.5
    data = np.round(data) if law.support.is_discrete else data
    found = jd.check_fit(check_key, model, jd.Observed(data, design))
    return bool(found.warnings)


def main():
    parser = argparse.ArgumentParser("python -m tests.trials.fits", description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--count", type=int, default=50, help="of right data sets; a fifth for faults"
    )
    parser.add_argument("--families", choices=FAMILIES, nargs="+", default=list(FAMILIES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", jd.DesignWarning)
    for name in options.families:
        prior, outcome, design = FAMILIES[name]
        model, shares = jd.from_distribution(prior, outcome), []
        for fault in ["none"] if name == "yes or no" else FAULTS:
            count = options.count if fault == "none" else options.count // 5
            seeds = range(options.first_seed, options.first_seed + count)
            warned = sum(is_warned_of(model, outcome, design, seed, fault) for seed in seeds)
            shares.append(f"{fault} {warned} of {count}")
        print(f"{name}: {'; '.join(shares)}", flush=True)


if __name__ == "__main__":
    main()
