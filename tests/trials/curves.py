"""Nonlinear curves: over wide ranges, with several modes, and with censored or lost readings."""

import numpy as np

from tests.trials.case import Region, log_uniform, namespace
from tests.trials.laws import Censored, Dropout, Marginals, Normal, Student, positive_prior
from tests.trials.readings import Readings

# Each has a scale along the design, perhaps a shape, and last a height.
SHAPES = {
    "saturation": (lambda theta, x: theta[1] * x / (x + theta[0]), []),
    "decay": (lambda theta, x: theta[1] * namespace(theta, x).exp(-x / theta[0]), []),
    "Hill": (
        lambda theta, x: (
            theta[2]
            * (1 + namespace(theta, x).tanh(theta[1] * namespace(theta, x).log(x / theta[0]) / 2))
            / 2
        ),
        [1.5],
    ),
    "rise and fall": (
        lambda theta, x: (
            theta[2]
            * namespace(theta, x).exp(-x / theta[0])
            * -namespace(theta, x).expm1(-theta[1] * x / theta[0])
        ),
        [6.0],
    ),
}


def nonlinear(generator):
    name = generator.choice(list(SHAPES))
    predict, shape = SHAPES[name]
    low, orders = log_uniform(generator, 1e-9, 1e1), generator.uniform(1.5, 6)
    high, height = low * 10**orders, log_uniform(generator, 1e-3, 1e3)
    scale = low * 10 ** (orders * generator.uniform(0.2, 0.8))
    prior = positive_prior(generator, [scale, *shape, height], 0.2, 0.8)
    count = len(prior.kinds) + int(generator.integers(0, 6))
    region = Region(low, high, (count,), is_wide=True, is_ordered=generator.random() < 0.5)
    sd, num_nuisance = height * log_uniform(generator, 0.005, 0.3), int(generator.random() < 0.35)
    noise = Student(sd, 3) if generator.random() < 0.25 else Normal(sd)
    notes = [f"{name}, {count} points over {orders:.1f} orders"]
    if num_nuisance:
        notes.append("a nuisance")
    if isinstance(noise, Student):
        notes.append("t noise")
    return Readings(prior, predict, noise, region, num_nuisance).case(", ".join(notes))


def modes(generator):
    unit, height = log_uniform(generator, 1e-2, 1e2), log_uniform(generator, 1e-2, 1e2)
    name, count = generator.choice(["wave", "square", "two peaks"]), int(generator.integers(3, 8))
    if name == "wave":  # late readings alias the frequency
        prior = positive_prior(generator, [1 / unit, height], 0.2, 0.5)
        region = Region(0.0, unit * generator.uniform(10, 40), (count,), is_ordered=True)

        def predict(theta, times):
            return theta[1] * namespace(theta, times).sin(theta[0] * times)
    elif name == "square":  # theta and its negative give the same data
        prior = Marginals(("normal",) * 2, np.zeros(2), np.array([1, 1 / unit]))
        region = Region(-unit, unit, (count,))

        def predict(theta, x):
            return height * (theta[0] + theta[1] * x) ** 2
    else:  # the peaks can swap
        prior = Marginals(("normal",) * 2, np.zeros(2), np.full(2, unit))
        region, width = Region(-4 * unit, 4 * unit, (count,)), unit * generator.uniform(0.5, 1.2)

        def predict(theta, x):
            return height * sum(1 / (1 + ((x - centre) / width) ** 2) for centre in theta)

    noise = Normal(height * log_uniform(generator, 0.03, 0.4))
    readings = Readings(prior, predict, noise, region, num_prior_draws=16384)
    return readings.case(f"{name}, {count} points")


def incomplete(generator):
    name = generator.choice(["decay", "rise and fall"])
    predict, shape = SHAPES[name]
    scale, height = log_uniform(generator, 1e-2, 1e2), log_uniform(generator, 1e-2, 1e2)
    prior = positive_prior(generator, [scale, *shape, height], 0.2, 0.6)
    count = len(prior.kinds) + int(generator.integers(1, 6))
    region = Region(0.0, scale * generator.uniform(3, 10), (count,), is_ordered=True)
    sd = height * log_uniform(generator, 0.02, 0.2)
    if generator.random() < 0.5:
        # A limit that float32 holds exactly, so that a censored reading equals it.
        noise = Censored(sd, float(np.float32(height * generator.uniform(0.15, 0.5))))
    else:
        noise = Dropout(sd, generator.uniform(0.2, 1) / scale)
    description = f"{name}, {count} times, {type(noise).__name__.lower()}"
    return Readings(prior, predict, noise, region).case(description)
