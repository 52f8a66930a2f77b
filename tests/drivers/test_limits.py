"""A budget is a hard limit, and a size that cannot fit in memory is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxdesign as jd
from jaxdesign.core.ledger import Ledger, OverBudget
from jaxdesign.spaces import Box, Choice, Integers, Runs, Simplex, Subset, Times
from tests import models

KEY, U = jax.random.key(0), jd.utilities
PAIR = dist.Normal(jnp.zeros(2), 1.0)


def counted(calls, has_likelihood=False):
    def simulate(rng, theta, x):
        calls.append(x)
        return rng.normal(theta * x)

    log_likelihood = models.scaled_log_likelihood if has_likelihood else None
    return jd.Model(models.NORMAL, jd.external(simulate, 0.0), log_likelihood)


def test_the_ledger_refuses_before_it_counts_and_keeps_a_reserve():
    ledger = Ledger(100)
    with ledger.within(0.5, reserve=30):
        assert ledger.affords(1) == 50
        ledger.spend(70)
        with pytest.raises(OverBudget):
            ledger.spend(1)
    assert (ledger.num_simulations, ledger.affords(10)) == (70, 3)


@pytest.mark.parametrize(
    ("utility", "has_likelihood", "method"),
    [
        (None, True, "auto"),
        (lambda y, theta, x: y * theta, False, "spsa"),
        (lambda y, theta, x: y * theta, False, "mueller"),
        (lambda y, theta, x: y * theta, False, "smc"),
        pytest.param(None, False, "auto", marks=pytest.mark.slow),
        pytest.param(U.posterior_variance(), False, "auto", marks=pytest.mark.slow),
    ],
)
def test_a_search_calls_a_black_box_no_more_than_its_budget(utility, has_likelihood, method):
    calls = []
    problem = jd.Problem(counted(calls, has_likelihood), models.UNIT, utility)
    found = jd.optimize(KEY, problem, budget=1500, method=method)
    assert len(calls) <= found.num_simulations <= 1500 and found.design > 0.8


@pytest.mark.parametrize(
    "method", ["tempered", "pmc", "mcmc", *models.slow("rejection", "smc", "mixture", "copula")]
)
def test_a_posterior_calls_a_black_box_no_more_than_its_budget(method):
    calls, budget = [], 100 if method == "tempered" else 3000
    model = counted(calls, has_likelihood=method == "tempered")
    found = jd.posterior(
        KEY, model, jd.Observed(1.0, 1.0), method=method, num_particles=200, budget=budget
    )
    assert len(calls) <= found.num_simulations <= budget
    assert found.mean() == pytest.approx(0.5, abs=0.3)


@pytest.mark.parametrize("budget", [100_000, *models.slow(20_000, 10**6)])
def test_a_budget_holds_under_fisher(budget):
    model = jd.from_distribution(
        PAIR, lambda t, x: dist.Normal(jnp.exp(t[0] * (1 - x) + t[1] * x), 0.3)
    )
    found = jd.optimize(KEY, jd.Problem(model, Box(0, 1, 4), U.fisher()), budget=budget)
    assert found.num_simulations <= budget
    assert np.sort(found.design) == pytest.approx([0, 0, 1, 1], abs=0.15)


@pytest.mark.slow
def test_no_size_comes_from_the_lack_of_a_budget():
    box = jd.external(lambda rng, theta, x: rng.normal(theta[0] * x + theta[1] * (1 - x), 0.3), 0.0)
    problem = jd.Problem(jd.Model(PAIR, box), models.UNIT, U.information_gain(lambda t: t[0]))
    assert jd.optimize(KEY, problem).design > 0.85


HUGE = 10**11
SLOPE = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, models.UNIT)
SEEN = jd.Observed(1.0, 1.0)
TOO_LARGE = {
    "Runs": lambda: Runs(models.UNIT, HUGE),
    "Runs of Runs": lambda: Runs(Runs(models.UNIT, 10**6), 10**6),
    "Box": lambda: Box(0, 1, (10**6, 10**6)),
    "Integers": lambda: Integers(0, 1, HUGE),
    "Times": lambda: Times(HUGE, 0, 1),
    "Simplex": lambda: Simplex(HUGE),
    "Subset": lambda: Subset(HUGE, 2),
    "Subset's size": lambda: Subset(5, HUGE, replace=True),
    "Choice": lambda: Choice(range(HUGE)),
    "a search": lambda: jd.optimize(KEY, jd.Problem(SLOPE.model, Runs(models.UNIT, 2 * 10**7))),
    "Campaign": lambda: jd.Campaign(SLOPE, num_particles=HUGE),
    "a batch": lambda: jd.Campaign(SLOPE).propose(KEY, num=HUGE),
    "adaptive": lambda: jd.adaptive(SLOPE, HUGE),
    "emulate": lambda: jd.emulate(KEY, SLOPE, HUGE),
    "compare": lambda: jd.compare(KEY, SLOPE, {"one": 1.0}, num_samples=10 * HUGE),
    "mueller": lambda: jd.mueller(models.TWO_PEAKS, HUGE),
    "augmented": lambda: jd.beliefs.augmented(models.SLOPE, SEEN, 0.1, num_simulations=HUGE),
    "plots": lambda: jd.plots.utility(KEY, SLOPE, num_points=HUGE),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_size_meets_the_memory_check_before_it_is_allocated(name, monkeypatch):
    monkeypatch.setattr("jaxdesign.core.memory._host_capacity", lambda: 8e9)
    with pytest.raises(ValueError, match="memory"):
        TOO_LARGE[name]()
