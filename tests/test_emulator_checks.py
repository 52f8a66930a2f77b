"""An emulator's answers, held against the real simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdesign as jd
from jaxdesign.likelihoods.emulator import residuals
from jaxdesign.utilities.moments import Precision, Variance
from tests import models


def black_box(simulate, space=models.UNIT, *utility):
    like = np.zeros(space.template().shape)
    return jd.Problem(jd.Model(models.NORMAL, jd.external(simulate, like)), space, *utility)


@pytest.mark.parametrize("columns", [1, 3])
def test_scores_that_follow_theta_near_one_run_are_found(columns):
    generator = np.random.default_rng(0)
    runs, (thetas, noise) = generator.random((3000, columns)), generator.normal(size=(2, 3000, 1))
    assert residuals.missed_peak(noise, thetas, runs) is None
    scores = np.clip(noise + 4 * thetas * (abs(runs[:, -1:] - 0.6) < 0.007), -3.7, 3.7)
    assert residuals.missed_peak(scores, thetas, runs)[-1] == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("columns", [1, 3])
def test_signal_that_passes_for_noise_is_found_by_repeats(columns):
    generator = np.random.default_rng(0)
    runs, signal = generator.random((2000, columns)), generator.normal(size=(2000, 2))
    noise = generator.normal(size=(2, 2000, 2))
    assert residuals.unlearned_region(*noise, runs, 1.0) is None
    # In a quarter of the runs, two thirds of one reading's variance is signal: a ratio of 3.
    share = (runs[:, -1:] > 0.75) * np.array([0, 2 / 3])
    scores = np.sqrt(share) * signal + np.sqrt(1 - share) * noise
    assert residuals.unlearned_region(*scores, runs, 2.0)[-1] == pytest.approx(0.875, abs=0.02)
    assert residuals.unlearned_region(*scores, runs, 3.0) is None


def test_an_empty_tail_is_found_only_in_enough_scores():
    scores, runs = np.random.default_rng(0).normal(size=(2, 2000, 2))
    floored = np.maximum(scores, [-np.inf, -1.5])
    for limited in (floored, -floored, np.where(runs[:, :1] > 0, floored, scores)):
        assert residuals.has_hard_limit(limited, runs)
    for plain in (scores, 0.6 * scores, floored[:100]):
        assert not residuals.has_hard_limit(plain, runs[: len(plain)])


@pytest.mark.parametrize(
    ("criterion", "exact"),
    [
        (Precision(None, False, "auto", {}), 1 / 0.64),
        (Precision(None, True, "auto", {}), -np.log(0.64)),
        (Variance(None, "auto", {}), -2.0),
    ],
)
def test_no_wrong_posterior_raises_a_tested_criterion(criterion, exact):
    """The truth has unit variances and a correlation of 0.6."""
    law = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]], seed=0)
    truths, points, weights = law.rvs(2000), law.rvs(4000), jnp.full(4000, 1 / 4000)

    def mean_and_error(points):
        values = jax.vmap(lambda x: criterion.tested(points, weights, x, None))(truths)
        return float(values.mean()), 3 * float(stats.sem(values))

    value, error = mean_and_error(points)
    assert value == pytest.approx(exact, abs=error)
    for wrong in (0.7 * points, points + 0.5, points * [1, -1]):
        value, error = mean_and_error(wrong)
        assert value < exact + error


def resonant(generator, theta, x):
    return generator.normal(theta * (x + 5 / (1 + ((x - 0.62) / 0.004) ** 2)), 0.7)


def test_a_narrow_peak_is_found_or_doubted(key):
    result = jd.optimize(key, black_box(resonant), budget=5000)
    assert abs(result.design - 0.62) < 0.004 or models.mentions(result, "near the run 0.6")


def test_a_region_that_the_emulator_cannot_learn_is_doubted(key):
    """Late readings teach most about a frequency, but change too fast with it to be learned."""

    def wave(generator, theta, time):
        return generator.normal(np.sin(np.exp(0.3 * theta) * time), 0.1)

    problem = black_box(wave, jd.spaces.Box(0, 60, 3))
    assert models.mentions(jd.optimize(key, problem, budget=2000), "part of the signal for noise")


@pytest.mark.slow
def test_a_run_that_disturbs_the_next_is_doubted(key):
    def simulate(generator, theta, x):
        return generator.normal(theta * x, np.where(np.append(0, x[:-1]) > 0.9, 2, 0.3))

    result = jd.optimize(key, black_box(simulate, jd.spaces.Box(0, 1, 3)), budget=2000)
    assert (result.design[:-1] <= 0.9).all() or models.mentions(result, "design is in doubt")


def test_a_hard_floor_is_doubted_in_a_posterior_too(key, tmp_path):
    problem = black_box(lambda generator, theta, x: theta * x + generator.exponential())
    jd.emulate(key, problem, 3000).save(tmp_path / "emulator.nc")
    model = jd.load(tmp_path / "emulator.nc", problem)
    assert models.mentions(model, "hard limit")
    assert models.mentions(jd.posterior(key, model, jd.Observed(0.3, 1.0)), "hard limit")


@pytest.mark.parametrize("unit", [1e12, *models.slow(1e-25, 1e28)])
def test_readings_in_any_units(unit, key):
    problem = black_box(lambda generator, theta, x: unit * generator.normal(theta * x, 0.3))
    result = jd.optimize(key, problem, budget=5000)
    assert result.design == 1 and not result.warnings
    assert result.utility == pytest.approx(np.log1p(1 / 0.09) / 2, abs=0.03 + 3 * result.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("utility", "exact"),
    [
        (jd.utilities.posterior_precision(), 5.0),
        (jd.utilities.posterior_variance(), -0.2),
        (jd.utilities.posterior_variance() - 0.01 * jd.utilities.cost(jnp.sum), -0.21),
    ],
)
def test_other_utilities_are_lower_bounds(utility, exact, key):
    simulate = lambda generator, theta, x: generator.normal(theta * x, 0.5)  # noqa: E731
    result = jd.optimize(key, black_box(simulate, models.UNIT, utility), budget=20_000)
    assert result.kind == "lower bound" and result.stderr < 0.05 * abs(exact)
    assert result.utility == pytest.approx(exact, abs=3 * result.stderr + 0.02 * abs(exact))


@pytest.mark.slow
def test_fisher_states_its_emulators_error():
    simulate = lambda generator, theta, x: generator.normal(theta * x, 0.5)  # noqa: E731
    problem = black_box(simulate, models.UNIT, jd.utilities.fisher())
    results = [jd.optimize(jax.random.key(seed), problem, budget=2000) for seed in range(6)]
    misses = [(result.utility - np.log(4 * result.design**2)) / result.stderr for result in results]
    assert 0.3 < np.sqrt(np.mean(np.square(misses))) < 2.5
    assert all(x.num_simulations == 2000 and x.efficiency_bound is None for x in results)
    assert "learned likelihood" in results[0].estimator
