"""The table of each run's information, against closed forms."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import jaxdesign as jd
from jaxdesign.core import keys
from jaxdesign.core.ledger import Ledger
from jaxdesign.estimators.assembly import build_scorer
from jaxdesign.estimators.information.laplace import grams
from jaxdesign.estimators.traits import inspect
from jaxdesign.problem import up_to_date
from jaxdesign.search.linearisation import linearised
from jaxdesign.spaces import points
from tests import models

PRIOR, SPACE = dist.Normal(np.zeros(2), 1), jd.spaces.Box(-2, 2, 3)
DOSES = np.array([-1.0, 0.3, 1.8])
BASIS = np.column_stack([np.ones(3), DOSES])
LOGISTIC = jd.from_distribution(
    PRIOR, lambda theta, x: dist.Bernoulli(logits=theta[0] + theta[1] * x)
)


def scorer_of(problem, **limits):
    units = points.everywhere(problem.space, keys.generator(keys.PILOT), 64)
    problem = up_to_date(problem)
    return build_scorer(inspect(keys.PILOT, problem, units, Ledger(), "search", **limits))


def logistic_information(thetas):
    chances = special.expit(thetas @ BASIS.T)
    return BASIS.T * (chances * (1 - chances))[:, None] @ BASIS


def assert_logistic(found, tolerance):
    """The roots' own axes differ a little from theta's, which a determinant hardly sees."""
    matrices = (
        grams(found.at(DOSES[None].astype("f")))[0],
        logistic_information(found.stencils[:, 0]),
    )
    ours, exact = (np.linalg.slogdet(np.eye(2) + x)[1] for x in matrices)
    assert np.abs(ours - exact).mean() < tolerance * exact.mean()


def test_listed_chances_give_a_logistic_regressions_information():
    found = linearised(scorer_of(jd.Problem(LOGISTIC, SPACE))).table.roots
    assert found.matrix.rule == "values"
    assert_logistic(found, 0.04)


@pytest.mark.slow
def test_an_emulators_scores_give_it_too():
    problem = jd.Problem(jd.Model(PRIOR, LOGISTIC.simulate), SPACE)
    found = linearised(scorer_of(problem, affordable=60_000)).table.roots
    assert found.matrix.rule == "lattice"
    assert_logistic(found, 0.15)


@pytest.mark.slow
def test_the_slope_of_fisher_is_that_of_the_closed_form():
    theta = np.array([[0.3, 1.2]])
    problem = jd.Problem(LOGISTIC, SPACE, jd.utilities.fisher("D"), belief=jd.Particles(theta))

    def log_determinant(doses):
        basis = jax.numpy.column_stack([np.ones(3), doses])
        chances = jax.nn.sigmoid(basis @ theta[0])
        return jax.numpy.linalg.slogdet(basis.T * chances * (1 - chances) @ basis)[1]

    slope = jax.grad(jd.expected_utility(problem), 1)(jax.random.key(0), DOSES)
    assert slope == pytest.approx(np.asarray(jax.grad(log_determinant)(DOSES)), rel=0.01, abs=0.01)


def test_an_exchange_that_stops_at_its_cap_says_so(key, monkeypatch):
    monkeypatch.setattr("jaxdesign.search.table_search._limits", lambda *_: (1, 1))
    assert models.mentions(jd.optimize(key, jd.Problem(LOGISTIC, SPACE)), "its last sweep")
