"""The stages that `optimize` chooses, on problems whose best designs are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxdesign as jd
from tests import models


@pytest.mark.slow
def test_a_hadamard_design_is_found_and_the_plan_says_how(key):
    model = jd.Model(
        jd.Prior(lambda key: jax.random.normal(key, (4,)), stats.norm.logpdf),
        lambda key, theta, runs: runs @ theta + 0.02 * jax.random.normal(key, (4,)),
        lambda data, theta, runs: stats.norm.logpdf(data, runs @ theta, 0.02).sum(),
    )
    result = jd.optimize(key, jd.Problem(model, jd.spaces.Box(-1, 1, shape=(4, 4))))
    assert abs(np.linalg.det(result.design)) == pytest.approx(16, rel=0.01)
    assert result.value == pytest.approx(2 * np.log1p(4 / 0.02**2), abs=0.1)
    assert result.warnings == []
    assert "starts reached the best design" in str(result.plan)
    assert sum(step.num_simulations for step in result.plan) == result.num_simulations


def test_doses_over_six_orders_of_magnitude(key):
    def mean(log_ec50, doses):
        return doses / (doses + 1e-8 * jnp.exp(log_ec50))

    model = jd.Model(
        models.NORMAL,
        lambda key, theta, doses: mean(theta, doses) + 0.05 * jax.random.normal(key, (4,)),
        lambda data, theta, doses: stats.norm.logpdf(data, mean(theta, doses), 0.05).sum(),
    )
    result = jd.optimize(key, jd.Problem(model, jd.spaces.Box(1e-9, 1e-3, shape=4)))
    assert result.utility > 2.0 and (result.design < 1e-7).all() and result.warnings == []


def test_an_easy_problem_stops_far_short_of_its_budget(key):
    problem = jd.Problem(models.SLOPE, models.UNIT, lambda data, theta, design: design + theta)
    result = jd.optimize(key, problem, budget=10**9)
    assert result.design == 1 and result.num_simulations < 10**7
