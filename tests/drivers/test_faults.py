import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdesign as jd
from tests import models
from tests.models import NORMAL, SLOPE, UNIT, mentions

KEY = jax.random.key(0)
PROBLEM = models.TWO_PEAKS
SEEN = jd.Observed(1.0, 1.0)
# Above 0.7 the bad half of the draws fail: dropping them would make that region the best.
FRAGILE = jd.Model(
    NORMAL,
    lambda key, theta, design: jnp.where(
        (design > 0.7) & (theta < 0), jnp.nan, models.scaled(key, theta, design)
    ),
)
TEMPTING = jd.Problem(FRAGILE, UNIT, lambda data, theta, design: 6 + theta - (design - 0.4) ** 2)
BROKEN = jd.Model(NORMAL, lambda key, theta, design: jnp.inf * jax.random.normal(key))


@pytest.mark.parametrize("method", ["auto", "gradient", "smc"])
def test_a_design_does_not_win_by_failing(method):
    result = jd.optimize(KEY, TEMPTING, method=method, budget=3e6)
    assert result.design == pytest.approx(0.4, abs=0.05)
    assert result.num_failed > 0 and mentions(result, "failed")


@pytest.mark.slow
def test_failures_are_counted_by_every_driver():
    scored = jd.evaluate(KEY, TEMPTING, 0.9, num_samples=2**16)
    assert scored.value < 5.75 and scored.num_failed == pytest.approx(2**15, abs=4 * 128)
    samples = jd.sample(KEY, TEMPTING, num_replicates=10, num_steps=2000)
    assert samples.num_failed > 0 and np.mean(samples.designs > 0.7) < 0.02
    particles = jd.posterior(KEY, FRAGILE, SEEN)
    assert np.mean(particles.values < 0) < 0.01  # an emulator learns where, but not exactly
    assert not mentions(particles, "too narrow")
    assert all(mentions(result, "failed") for result in (scored, samples, particles))


@pytest.mark.parametrize(
    "run",
    [
        lambda: jd.evaluate(KEY, jd.Problem(BROKEN, UNIT), 0.5),
        lambda: jd.optimize(KEY, jd.Problem(BROKEN, UNIT, PROBLEM.utility)),
        lambda: jd.sample(
            KEY, jd.Problem(BROKEN, UNIT, PROBLEM.utility), num_replicates=2, num_steps=10
        ),
        lambda: jd.posterior(KEY, BROKEN, SEEN),
    ],
)
def test_when_all_draws_fail_the_error_shows_one(run):
    with pytest.raises(jd.DesignError, match="theta = .*design = "):
        run()


def test_a_belief_that_never_hits_stops_and_names_the_remedy():
    problem = jd.Problem(
        SLOPE, UNIT, PROBLEM.utility, jd.beliefs.augmented(SLOPE, jd.Observed(50.0, 1.0), 0.1)
    )
    with pytest.raises(jd.DesignError, match="tolerance") as caught:
        jd.sample(KEY, problem, num_replicates=2, num_steps=10)
    assert caught.value.state is not None
    with pytest.raises(jd.DesignError, match="tolerance"):
        jd.evaluate(KEY, problem, 0.5)


def test_collapsed_importance_weights_are_warned_of():
    belief = jd.beliefs.importance(models.SLOPE_WITH_LIKELIHOOD, jd.Observed(0.0, 1e4), NORMAL)
    assert mentions(
        jd.evaluate(KEY, jd.Problem(SLOPE, UNIT, PROBLEM.utility, belief), 0.5), "collapsed"
    )


@pytest.mark.parametrize(
    ("shift", "sd", "wrong"), [(0, 1, False), (0, 0.7, True), (0, 2, True), (1.5, 1, True)]
)
def test_a_likelihood_that_disagrees_with_the_simulator(shift, sd, wrong):
    def log_likelihood(settings, data, theta, design):
        return jax.scipy.stats.norm.logpdf(data, theta * design + settings[0], settings[1])

    held = jax.tree_util.Partial(log_likelihood, np.array([shift, sd], float))
    problem = jd.Problem(jd.Model(NORMAL, models.scaled, held), jd.spaces.Box(0, 3))
    assert mentions(jd.evaluate(KEY, problem, 2.0, num_samples=8192), "disagrees") == wrong


def test_a_simulator_that_ignores_its_key():
    model = jd.Model(NORMAL, lambda key, theta, design: theta + jax.random.normal(KEY))
    with pytest.warns(jd.DesignWarning, match="ignores its key"):
        jd.evaluate(KEY, jd.Problem(model, UNIT, PROBLEM.utility), 0.5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jd.Observed([1.0, 2.0], [0, np.nan]), r"design\[1\] is NaN"),
        (lambda: jd.Observed([1.0, np.inf], [0, 1]), r"data\[1\] is inf"),
        (lambda: jd.posterior(KEY, SLOPE, jd.Observed([1.0, 2.0], 1.0)), "simulator returns"),
        (lambda: jd.posterior(KEY, SLOPE, SEEN, method="tempered"), "log_likelihood"),
        (lambda: jd.posterior(KEY, SLOPE, SEEN, tolerances=[1, 2]), "must fall"),
        (lambda: jd.posterior(KEY, SLOPE, SEEN, num_particles=10**12), "GB.*num_particles"),
        (lambda: jd.Problem(SLOPE, UNIT, lambda data, *_: jnp.ones(2)), "scalar"),
        (lambda: jd.Problem(SLOPE, UNIT, jd.utilities.information_gain), "Call the utility"),
        (lambda: jd.Problem(SLOPE, UNIT, jd.utilities.discrimination()), "rivals"),
        (
            lambda: jd.Problem(SLOPE, UNIT, belief=jd.Particles(np.ones((5, 2)))),
            "same names and shapes",
        ),
        (
            lambda: jd.Problem(jd.Model(NORMAL, lambda key, theta, d: np.sin(theta)), UNIT),
            "jd.external",
        ),
        (lambda: jd.Problem(SLOPE, [0, 1]), "jd.spaces"),
        (lambda: jd.Particles([1.0, 2.0], [-np.inf, -np.inf]), "not all -inf"),
        (lambda: jd.evaluate(KEY, PROBLEM, 1.5), "outside its space"),
        (lambda: jd.evaluate(KEY, PROBLEM, [[0.5, 0.5]]), "shape"),
        (lambda: jd.evaluate(0, PROBLEM, 0.5), "jax.random.key"),
        (lambda: jd.optimize(KEY, PROBLEM, method="best"), "must be one of"),
        (lambda: jd.optimize(KEY, PROBLEM, num_particles=10), "no option"),
        (
            lambda: jd.optimize(KEY, PROBLEM, method="smc", num_particles=10**12),
            "GB.*num_particles",
        ),
        (lambda: jd.optimize(KEY, PROBLEM, method="smc", temper_densities=True), "log_likelihood"),
        (lambda: jd.optimize(KEY, PROBLEM, devices=64), "JAX sees"),
        (lambda: jd.sample(KEY, PROBLEM, num_replicates=0, num_steps=10), "num_replicates"),
        (lambda: jd.sample(KEY, PROBLEM, num_replicates=1, num_steps=10**12), "GB.*thin"),
    ],
)
def test_bad_input_is_refused_before_anything_is_compiled(call, words, compilations):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
    assert not compilations
