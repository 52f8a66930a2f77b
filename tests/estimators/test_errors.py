"""A criterion stays in its range, and its stated error is its scatter over keys."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdesign as jd
from jaxdesign.estimators.importance.criteria import judged
from jaxdesign.utilities.moments import Spreads
from tests import models

U, KEYS = jd.utilities, jax.random.split(jax.random.key(0), 24)
SKEWED = jd.from_distribution(dist.LogNormal(0, 0.5), lambda t, x: dist.Normal(t * x, 1.0))
RIVALS = jd.rivals([SKEWED, jd.from_distribution(dist.Normal(), lambda t, x: dist.Normal(t * x))])
CRITERIA = {
    "gain": U.information_gain(),
    "variance": U.posterior_variance(),
    "precision": U.posterior_precision(log=True),
    "prediction": U.prediction_error(0.75),
    "response": U.response_variance(jnp.multiply, 2.0),
    "coverage": U.coverage(1.0, 1.0),
    "exceedance": U.exceedance(1.0, 1.0),
    "assurance": U.assurance(lambda theta: theta > 1, 0.8),
    "discrimination": U.discrimination(),
    "fisher": U.fisher(about=jnp.log),
}


def by_evaluate(problem):
    found = [jd.evaluate(key, problem, 2.0, num_samples=1024) for key in KEYS]
    return [(one.value, one.stderr) for one in found]


def by_compare(problem):
    found = [jd.compare(key, problem, {"a": 1.0, "b": 2.0}, num_samples=1024) for key in KEYS]
    return [(one.difference[1], one.difference_stderr[1]) for one in found]


def by_optimize(problem):
    found = [jd.optimize(key, problem, budget=400_000) for key in KEYS]
    return [(one.utility, one.stderr) for one in found]


def by_campaign(problem):
    campaign = jd.Campaign(problem)
    return [(one.utility, one.stderr) for one in map(campaign.propose, KEYS)]


def cases():
    for name in CRITERIA:
        for caller in (by_evaluate, by_compare, by_optimize, by_campaign):
            is_quick = (name, caller) == ("prediction", by_campaign)
            marks = () if is_quick else pytest.mark.slow
            yield pytest.param(name, caller, marks=marks, id=f"{name}-{caller.__name__}")


@pytest.mark.parametrize(("name", "caller"), list(cases()))
def test_the_stated_error_is_the_scatter_over_keys(name, caller):
    model = RIVALS if name == "discrimination" else SKEWED
    values, errors = np.transpose(
        caller(jd.Problem(model, jd.spaces.Choice([2.0, 1.0]), CRITERIA[name]))
    )
    scatter, stated = values.std(ddof=1), np.sqrt(np.mean(errors**2))
    # The sd of 24 values is itself unsure by 15%, and a round's error is meant to be cautious.
    assert scatter <= 1.6 * stated + 1e-6 and stated <= 2.5 * scatter + 1e-6


_judged = jax.jit(lambda criterion, *draws: judged(criterion, *draws, None).values)


@given(st.integers(0, 2**31), st.floats(0.1, 60), st.floats(0.1, 6))
def test_no_weights_take_a_criterion_out_of_its_range(seed, unevenness, skew):
    generator = np.random.default_rng(seed)
    points = np.exp(skew * generator.normal(size=(64, 1))).astype("f")
    shares = jax.nn.softmax(unevenness * generator.normal(size=64))
    sd, variance, precision = (
        _judged(criterion, points, shares, points[0])
        for criterion in (Spreads(None, "auto", {}), CRITERIA["variance"], U.posterior_precision())
    )
    assert 0 <= sd <= np.ptp(points) and variance <= 0 and not precision < 0


@pytest.mark.slow
def test_an_expected_sd_and_its_error_where_draws_of_the_belief_are_too_few():
    problem = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, jd.spaces.Box(0, 1e3))
    found = [jd.compare(key, problem, {"a": 1e3}, num_samples=256) for key in KEYS]
    sds, errors = np.transpose([(x.sd["theta"][0], x.sd_stderr["theta"][0]) for x in found])
    assert sds.mean() == pytest.approx(1e-3, rel=0.03) and sds.std() < 1.6 * errors.mean()
