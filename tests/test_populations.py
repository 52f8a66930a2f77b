import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import jaxdesign as jd
from jaxdesign.examples.cohorts import GUESS, USUAL_HOURS
from tests import mixed, models

TIMES = np.array([0.0, 0.5, 2.0])


@pytest.mark.slow
def test_two_groups_reach_the_closed_form(key):
    problem = jd.Problem(mixed.model([10, 30], likelihood=False), jd.spaces.Box(-1, 1, (2, 2)))
    result = jd.optimize(key, problem)
    gain = mixed.gain([10, 30], result.design)
    assert np.exp(gain - mixed.gain([10, 30], [[-1, 1], [-1, 1]])) > 0.97
    assert result.utility == pytest.approx(gain, rel=0.03) and not result.warnings


@pytest.mark.brief
@pytest.mark.slow
def test_each_cohort_has_subjects_of_its_own(key):
    generator, rows = np.random.default_rng(0), [TIMES, TIMES, TIMES[:2]]
    data = [generator.normal(1.0, 0.8, shape) for shape in ((6, 3), (3, 3), (4, 2))]
    belief = jd.posterior(key, mixed.model(6), list(map(jd.Observed, data, rows)))
    covariance = np.linalg.inv(mixed.precision([6, 3, 4], rows))
    mean = covariance @ sum(
        y.sum(axis=0) @ mixed.regression(times)[1] for y, times in zip(data, rows)
    )
    sds = np.sqrt(np.diag(covariance))
    assert (np.abs(belief.mean() - mean) < 0.1 * sds).all() and not belief.warnings
    np.testing.assert_allclose(belief.std(), sds, rtol=0.06)


@pytest.mark.slow
def test_the_spread_of_skewed_effects_against_quadrature(key):
    model = jd.population(
        stats.expon(),
        lambda mean: dist.Exponential(1 / mean),
        lambda key, rate, mean, exposure: jax.random.poisson(key, rate * exposure),
        lambda count, rate, mean, exposure: jstats.poisson.logpmf(count, rate * exposure),
        num_subjects=8,
    )
    counts, means = np.array([0, 3, 1, 0, 7, 2, 0, 1]), np.linspace(0.001, 12, 6000)
    shares = np.exp(-means) * stats.geom.pmf(counts[:, None] + 1, 1 / (1 + 2 * means)).prod(axis=0)
    mean = np.average(means, weights=shares)
    sd = np.average((means - mean) ** 2, weights=shares) ** 0.5
    belief = jd.posterior(key, model, jd.Observed(counts, 2.0))
    assert belief.mean() == pytest.approx(mean, abs=0.1 * sd) and belief.std() == pytest.approx(
        sd, rel=0.1
    )
    with pytest.raises(ValueError, match="first-order"):
        jd.evaluate(key, jd.Problem(model, jd.spaces.Box(1, 2), jd.utilities.fisher()), 2.0)


@pytest.mark.slow
def test_a_density_of_effects_without_its_constant_is_caught(key):
    model = jd.population(
        stats.lognorm(0.5),
        lambda sd: jd.Prior(
            lambda key: sd * jax.random.normal(key), lambda x: -((x / sd) ** 2) / 2
        ),
        lambda key, own, sd, design: own + jax.random.normal(key),
        lambda reading, own, sd, design: jstats.norm.logpdf(reading, own),
        num_subjects=3,
    )
    assert models.mentions(jd.posterior(key, model, jd.Observed([1.0, 0, 2], 0.0)), "its constant")


@pytest.mark.brief
def test_poped_s_published_figures_for_warfarin(key):
    found = jd.compare(key, jd.examples.warfarin(local=True), {"usual": USUAL_HOURS})
    assert found.utility[0] == pytest.approx(55.3964, abs=5e-4)
    errors = [100 * found.sd[name][0] / value for name, value in GUESS.items()]
    np.testing.assert_allclose(errors, [5.1, 3.0, 14.3, 29.8, 36.7, 26.7, 32.0, 25.6], atol=0.06)


def growth(times, size=12):
    mean = numpyro.sample("mean", dist.Normal(0, 1).expand([2]).to_event(1))
    with numpyro.plate("people", size):
        own = numpyro.sample("own", dist.Normal(mean, mixed.EFFECT_SDS).to_event(1))
        line = own[:, :1] + own[:, 1:] * times
        numpyro.sample("y", dist.Normal(line, mixed.NOISE).to_event(1))


@pytest.mark.parametrize(
    "design", [TIMES, np.linspace(0, 2, 36).reshape(12, 3)], ids=["shared", "own"]
)
@pytest.mark.brief
@pytest.mark.slow
def test_a_numpyro_plate_of_subjects(design, key):
    model = jd.from_numpyro(growth, "y", design, subjects="people")
    assert set(model.prior.sample(key)) == {"mean"}
    assert model.simulate(key, {"mean": jnp.zeros(2)}, design).shape == (12, 3)
    problem = jd.Problem(model, jd.spaces.Box(0, 2, design.shape), jd.utilities.fisher())
    information = mixed.precision([1] * 12, np.broadcast_to(design, (12, 3))) - np.eye(2)
    assert jd.evaluate(key, problem, design, num_samples=64).value == pytest.approx(
        np.linalg.slogdet(information)[1], abs=1e-3
    )


def test_a_large_plate_in_theta_is_pointed_out(key):
    utility = jd.utilities.information_gain(num_inner=256)
    problem = jd.Problem(jd.from_numpyro(growth, "y", TIMES), jd.spaces.Times(3, 0, 2), utility)
    assert models.mentions(jd.evaluate(key, problem, TIMES, num_samples=64), "subjects='people'")


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"The plates are \['people'\]"):
        jd.from_numpyro(growth, "y", TIMES, subjects="patients")
    with pytest.raises(ValueError, match="2 groups"):
        jd.Problem(mixed.model([5, 5]), jd.spaces.Times(3, 0, 2))
    with pytest.raises(TypeError, match="effects"):
        jd.population(mixed.PRIOR, lambda theta: theta, mixed.simulate, num_subjects=3)
