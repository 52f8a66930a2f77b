"""`check_fit` on right and wrong models, and the posterior from the modes that it rests on."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxdesign as jd
from jaxdesign.beliefs.observations import Observations
from jaxdesign.core import keys
from jaxdesign.core.user_code import current
from jaxdesign.drivers.inference import by_modes
from jaxdesign.drivers.inference.sequential import from_modes
from jaxdesign.drivers.predictions import tamed
from jaxdesign.estimators import misfit
from jaxdesign.samplers.abc.source import Source

SLOW = pytest.mark.slow
PRIOR = {"b": dist.Normal(np.zeros(2), 5.0), "noise": dist.LogNormal(0, 1.5)}
LINE = jd.from_distribution(PRIOR, lambda t, x: dist.Normal(t["b"][0] + t["b"][1] * x, t["noise"]))
X = np.random.default_rng(0).permutation(np.repeat(np.linspace(0, 1, 8), 4))
RIGHT = 1 + 2 * X + 0.1 * np.random.default_rng(1).normal(size=32)
RUN = np.arange(32)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (0, []),
        (9 * (RUN == 7), ["run 7 "]),
        (9 * (RUN == 7) - 8 * (RUN == 20), ["run 7 ", "run 20 "]),
        (2 * (X - 0.5) ** 2, ["pattern in design"]),
        (0.3 * (-1) ** np.round(7 * X), ["shape"]),
        (RUN / 40, ["order"]),
    ],
    ids=["right", "typo", "two typos", "curved", "zigzag", "drift"],
)
def test_each_fault_is_named_though_the_noise_is_free(fault, words, key):
    found = jd.check_fit(key, LINE, jd.Observed(RIGHT + fault, X))
    assert len(found.warnings) == len(words)
    assert all(word in text for word, text in zip(words, found.warnings))


def test_the_residuals_are_those_of_least_squares(key):
    frame = jd.check_fit(key, LINE, jd.Observed(RIGHT, X)).to_frame()
    fitted = np.polyval(np.polyfit(X, RIGHT, 1), X)
    np.testing.assert_allclose(frame.predicted, fitted, atol=0.02)
    np.testing.assert_allclose(frame.residual, (RIGHT - fitted) / frame.sd, atol=0.25)
    assert frame.design.to_numpy() == pytest.approx(X)


def test_right_residuals_seldom_alarm():
    generator, layout = np.random.default_rng(0), misfit.Layout(0 * RUN, X[:, None])
    alarms = 0
    for _ in range(100):
        shifts = generator.normal(size=(64, 2)) @ np.linalg.qr(np.c_[X**0, X])[0].T
        found = misfit.Residuals(generator.standard_t(5, (1025, 32)), shifts)
        tests = (found.lack_of_fit, found.trend, found.order)
        findings = [found.outliers(), found.spread(), *(test(layout) for test in tests)]
        alarms += any(finding.is_clear for finding in findings)
    assert alarms <= 3


@pytest.mark.parametrize("is_list", [False, True])
def test_an_impossible_outcome_is_an_error_that_names_its_run(is_list, key):
    model = jd.from_distribution(dist.Normal(), lambda b, limit: dist.Uniform(b, limit))
    readings, limits = [3.0, 9.0, 11.0, 4.0], [10.0] * 4
    observed = (
        list(map(jd.Observed, readings, limits)) if is_list else jd.Observed(readings, limits)
    )
    with pytest.raises(ValueError, match="run 2 .* is 11, which the model cannot give"):
        jd.check_fit(key, model, observed)


@SLOW
def test_counts_that_scatter_too_widely(key):
    model = jd.from_distribution(dist.Normal(3, 1), lambda b, x: dist.Poisson(jnp.exp(b + x)))
    generator = np.random.default_rng(0)
    counts = generator.poisson(np.exp(3 + X) * generator.uniform(0.4, 1.6, 32))
    (warning,) = jd.check_fit(key, model, jd.Observed(counts, X)).warnings
    assert "times as widely" in warning


@SLOW
@pytest.mark.parametrize("typo", [0, 3])
def test_a_black_box(typo, key):
    box = jd.external(lambda rng, b, x: rng.normal(b[0] + b[1] * x, 0.1), np.zeros(8))
    model = jd.Model(dist.Normal(np.array([1.0, 2.0]), 0.5), box)
    found = jd.check_fit(key, model, jd.Observed(RIGHT[:8] + typo * (RUN[:8] == 2), X[:8]))
    assert ["run 2 " in text for text in found.warnings[:1]] == [True] * bool(typo)


@SLOW
def test_the_subjects_of_a_population_may_differ(key):
    model = jd.population(
        {"mean": dist.Normal(0, 2)},
        lambda theta: dist.Normal(theta["mean"], 1.0),
        lambda key, level, theta, t: dist.Normal(level + t, 0.1).sample(key),
        lambda y, level, theta, t: dist.Normal(level + t, 0.1).log_prob(y).sum(),
        num_subjects=8,
    )
    times = np.arange(4.0)
    data = np.array(model.simulate(key, {"mean": 0.5}, times))
    assert not jd.check_fit(key, model, jd.Observed(data, times)).warnings
    assert "shape" in jd.check_fit(key, model, jd.Observed(data + times**2 / 4, times)).warnings[0]


def by_the_modes(model, data, design):
    observations = Observations(current(model), jd.Observed(data, design))
    return from_modes(keys.PILOT, observations, Source(observations.model.prior), 4000)


def test_a_skewed_posterior_from_its_mode_needs_the_right_weights(monkeypatch):
    model = jd.from_distribution(dist.Gamma(2.0, 1.0), lambda rate, t: dist.Poisson(rate * t))
    exact, levels = stats.gamma(2 + 3, scale=1 / 21), [0.05, 0.5, 0.95]

    def error():
        found = by_the_modes(model, [1, 2], [10.0, 10.0])
        assert found.method == "modes" and found.ess >= 4000
        return np.abs(exact.cdf(found.quantile(levels)) - levels).max()

    assert error() < 0.02
    proposed = by_modes._proposed

    def flattened(*arguments, **options):
        points, *logs = proposed(*arguments, **options)
        return points, *(0.6 * x for x in logs)

    monkeypatch.setattr(by_modes, "_proposed", flattened)
    assert error() > 0.02


@SLOW
def test_two_narrow_modes_get_their_shares():
    model = jd.from_distribution(dist.Normal(0.5, 1.0), lambda b, x: dist.Normal(b**2 * x, 0.01))
    found = by_the_modes(model, np.ones(50), np.ones(50))
    share = np.exp(found.log_weights) @ (found.values > 0)
    assert found.method == "modes" and share == pytest.approx(special.expit(1), abs=0.025)


@SLOW
def test_very_many_rows_beside_a_parameter_that_they_hardly_touch():
    model = jd.from_distribution(PRIOR, lambda t, x: dist.Normal(x @ t["b"], t["noise"]))
    generator = np.random.default_rng(0)
    x = generator.normal(size=(15_000, 2)) * [1, 0.001]
    y = generator.normal(x @ [1, 1], 0.5)
    covariance = np.linalg.inv(x.T @ x / 0.25 + np.eye(2) / 25)
    found, sds = by_the_modes(model, y, x), np.diag(covariance) ** 0.5
    assert found.method == "modes" and found.std()["b"] == pytest.approx(sds, rel=0.06)
    assert (abs(found.mean()["b"] - covariance @ x.T @ y / 0.25) < 0.07 * sds).all()


@SLOW
def test_a_ring_is_left_to_tempering():
    model = jd.from_distribution(
        dist.Normal(np.zeros(2), 1), lambda b, x: dist.Normal(x * b @ b, 0.01)
    )
    found = by_the_modes(model, 1.0, 1.0)
    assert found.method == "tempered" and found.std() == pytest.approx(0.5**0.5, abs=0.05)


@SLOW
def test_rivals_get_their_probabilities():
    def rival(power):
        return jd.from_distribution(dist.Normal(0, 2), lambda a, x: dist.Normal(a * x**power, 0.1))

    x, powers = np.array([0.5, 0.9, 1.0]), np.array([0.8, 1.0, 1.5])
    laws = (
        stats.multivariate_normal(0 * x, 4 * np.outer(x**k, x**k) + 0.01 * np.eye(3))
        for k in powers
    )
    exact = special.softmax([law.logpdf(x) for law in laws])
    found = by_the_modes(jd.rivals(list(map(rival, powers.tolist()))), x, x)
    shares = np.bincount(found.values["model"], np.exp(found.log_weights))
    assert found.method == "modes" and shares == pytest.approx(exact, abs=0.025)


def test_a_table_is_refused():
    model = jd.from_simulations(np.arange(300.0), np.ones((300, 2)), candidates=[0.0, 1.0])
    with pytest.raises(ValueError, match="stored table"):
        jd.check_fit(jax.random.key(0), model, jd.Observed([1.0], [0.0]))


def test_one_wild_simulation_does_not_move_a_mean_but_a_rare_event_does():
    simulated = np.random.default_rng(0).poisson([30, 0.004], (4000, 2)).astype(float)
    exact = simulated.mean(axis=0)
    simulated[0, 0] = 1e6
    assert tamed(simulated).mean(axis=0) == pytest.approx(exact, rel=0.01)
