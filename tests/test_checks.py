"""The likelihood check, on generated models that share one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.tree_util import Partial

import jaxdesign as jd
from jaxdesign.core.ledger import Ledger
from jaxdesign.models import checks


def draw_prior(scales, key):
    return scales * jax.random.normal(key, scales.shape)


def mean(bend, theta, design):
    return design @ (theta + bend * jnp.sin(2 * theta))


def simulate(bend, kind, key, theta, design):
    centre, levels = mean(bend, theta, design), jax.random.uniform(key, (3,), minval=1e-7)
    normal, logistic = jax.scipy.special.ndtri(levels), jax.scipy.special.logit(levels)
    return jnp.stack([centre + normal, centre + logistic, 1.0 * (centre > logistic)])[kind]


def log_likelihood(bend, kind, shift, scale, data, theta, design):
    centre = mean(bend, theta, design) + shift
    binary = data * centre / scale - jax.nn.softplus(centre / scale)
    laws = [law.logpdf(data, centre, scale) for law in (stats.norm, stats.logistic)]
    return jnp.stack([*laws, binary])[kind].sum()


def alarms(seed, shift=0.0, scale=1.0, kinds=3, strengths=(-2, 2)):
    generator = np.random.default_rng(seed)
    form = np.array(generator.random()), np.array(generator.integers(kinds))
    model = jd.Model(
        jd.Prior(Partial(draw_prior, np.exp(generator.normal(0, 0.5, 2)))),
        Partial(simulate, *form),
        Partial(log_likelihood, *form, np.array(shift), np.array(scale)),
    )
    design = generator.normal(size=(3, 2)) * 10 ** generator.uniform(*strengths)
    return bool(checks.likelihood_warnings(model, model.prior, design[None], Ledger()))


@pytest.mark.slow
def test_right_likelihoods_raise_under_one_alarm_in_200():
    assert sum(alarms(seed) for seed in range(1000)) < 5


@pytest.mark.parametrize(("shift", "scale"), [(0, 0.7), (0, 1.4), (1, 1)])
def test_a_wrong_scale_or_mean_is_caught_in_weak_and_strong_data(shift, scale):
    caught = [alarms(seed, float(shift), float(scale), 1, (0, 2)) for seed in range(40)]
    assert sum(caught) >= 36
