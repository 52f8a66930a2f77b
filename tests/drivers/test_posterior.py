import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxdesign as jd
from jaxdesign.core import keys
from jaxdesign.samplers import tempered
from tests import models

METHODS = ["rejection", "mcmc", "pmc", "smc", "mixture", "copula", "tempered"]
SQUARE = jd.Model(
    models.NORMAL,
    lambda key, theta, design: theta**2 + 0.2 * jax.random.normal(key),
    lambda data, theta, design: jax.scipy.stats.norm.logpdf(data, theta**2, 0.2),
)


def check(particles, mean, sd):
    assert np.abs((particles.mean() - mean) / sd).max() < 0.15
    assert np.abs(particles.std() / sd - 1).max() < 0.15


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=[] if name == quick else [pytest.mark.slow])
        for method in METHODS
        for quick in ["skewed" if method == "tempered" else "discrete"]  # long data train a network
        for name in models.POSTERIORS
    ],
)
@pytest.mark.brief
def test_defaults_match_the_exact_posterior(key, name, method):
    model, observed, mean, sd = models.POSTERIORS[name]
    particles = jd.posterior(key, model, observed, method=method)
    check(particles, mean, sd)
    assert particles.ess > 1000 and len(particles.warnings) == bool(particles.num_failed)


@pytest.mark.parametrize("method", ["pmc", "smc", "mixture", "tempered"])
@pytest.mark.slow
def test_both_modes_are_kept(key, method):
    particles = jd.posterior(key, SQUARE, jd.Observed(2.0, 0.0), method=method)
    assert np.average(particles.values > 0, weights=np.exp(particles.log_weights)) == pytest.approx(
        0.5, abs=0.08
    )
    assert np.mean(np.abs(particles.values) < 1) < 0.01


@pytest.mark.parametrize("method", ["pmc", "tempered"])
@pytest.mark.slow
def test_a_mixed_prior_with_a_simplex_and_extreme_scales(key, method):
    prior = {
        "count": dist.DiscreteUniform(0, 9),
        "huge": dist.Normal(0, 1e9),
        "shares": dist.Dirichlet(jnp.ones(3)),
        "tiny": dist.Uniform(0, 1e-12),
    }

    def mean(theta):
        return jnp.stack(
            [theta["count"] / 2, theta["huge"] / 1e9, 4 * theta["shares"][0], theta["tiny"] * 4e12]
        )

    model = jd.Model(
        prior,
        lambda key, theta, design: mean(theta) + jax.random.normal(key, (4,)),
        lambda data, theta, design: jax.scipy.stats.norm.logpdf(data, mean(theta)).sum(),
    )
    particles = jd.posterior(
        key, model, jd.Observed([4.0, 1.0, 3.0, 0.5], 0.0), method=method, budget=3e6
    )
    assert particles.values["count"].dtype.kind == "i"
    np.testing.assert_allclose(particles.values["shares"].sum(axis=1), 1, atol=1e-6)
    grid, counts = np.linspace(0, 1, 2001), np.arange(10)
    cases = [
        (particles.values["count"], counts, stats.norm.pdf(4, counts / 2)),
        (particles.values["shares"][:, 0], grid, (1 - grid) * stats.norm.pdf(3, 4 * grid)),
        (particles.values["tiny"] * 1e12, grid, stats.norm.pdf(0.5, 4 * grid)),
    ]
    for values, support, density in cases:
        centre = np.average(support, weights=density)
        check(
            jd.Particles(values, particles.log_weights),
            centre,
            np.average((support - centre) ** 2, weights=density) ** 0.5,
        )
    check(jd.Particles(particles.values["huge"] / 1e9, particles.log_weights), 0.5, 0.5**0.5)


@pytest.mark.slow
def test_observations_of_different_sizes_and_a_prior_of_particles(key):
    observed = [jd.Observed(1.0, 1.0), jd.Observed([0.5, 2.0], [1.0, 2.0])]
    check(jd.posterior(key, models.SLOPE, observed), 5.5 / 7, 7**-0.5)
    prior = jd.Particles(stats.norm.ppf((np.arange(5000) + 0.5) / 5000))
    model = jd.Model(prior, models.scaled, models.scaled_log_likelihood)
    check(jd.posterior(key, model, observed), 5.5 / 7, 7**-0.5)
    with pytest.raises(ValueError, match="rejection"):
        jd.posterior(key, model, observed, method="pmc")


def test_gaussian_kernel_with_several_simulations_adds_its_variance(key):
    particles = jd.posterior(
        key,
        models.SLOPE,
        jd.Observed(2.0, 1.0),
        method="mcmc",
        tolerances=1.0,
        kernel="gaussian",
        num_simulations=4,
    )
    check(particles, 2 / 3, (2 / 3) ** 0.5)


@pytest.mark.slow
def test_fitted_likelihood_serves_another_prior_after_saving(key, tmp_path):
    observed = jd.Observed(1.0, 1.0)
    jd.posterior(key, models.SLOPE, observed, method="copula").save(tmp_path / "fit.nc")
    likelihood = jd.load(tmp_path / "fit.nc").likelihood
    particles = jd.posterior(
        key, jd.Model(dist.Normal(-0.5, 0.5), models.scaled), observed, likelihood=likelihood
    )
    check(particles, -0.2, 0.2**0.5)
    assert particles.num_simulations == 0


def test_new_data_and_keys_do_not_recompile(key, compilations):
    jd.posterior(key, models.SLOPE, jd.Observed(1.0, 1.0))
    compilations.clear()
    check(jd.posterior(jax.random.key(1), models.SLOPE, jd.Observed(-2.0, 2.0)), -0.8, 0.2**0.5)
    assert not compilations


@pytest.mark.parametrize("method", ["rejection", "mcmc", "pmc", "smc"])
def test_an_unreachable_tolerance_stops_within_budget_with_the_last_state(key, method):
    model, *_ = models.POSTERIORS["discrete"]
    with pytest.raises(jd.DesignError, match="cannot reach") as caught:
        jd.posterior(
            key, model, jd.Observed(20, 0.0), method=method, tolerances=[12, 0.5], budget=10**6
        )
    assert (
        caught.value.state.tolerance >= 8
        and caught.value.state.history["num_simulations"].sum() <= 10**6
    )


@pytest.mark.parametrize("model", [models.SLOPE, models.SLOPE_WITH_LIKELIHOOD])
def test_conflict_with_the_prior_is_warned_of(key, model):
    assert models.mentions(jd.posterior(key, model, jd.Observed(14.0, 1.0)), "conflict")


@pytest.mark.slow
def test_pmc_fits_its_last_generation_to_the_budget(key):
    observed = jd.Observed([1.0, 0.5, -0.5], [1.0, 1.0, 1.0])
    for budget in (3e5, 5e5, 8e5):
        particles = jd.posterior(key, models.SLOPE, observed, method="pmc", budget=budget)
        assert particles.tolerance == particles.history["tolerance"][-1] > 0.2
        assert 0.5 * budget < particles.num_simulations <= budget


@pytest.mark.slow
def test_heavy_tailed_data(key):
    readings, grid = (
        np.array([1.2, 0.4, 35.0, 1.9, 0.8, 1.5, -0.3, 1.1, 2.4, 0.9]),
        np.linspace(-5, 5, 2001),
    )
    shares = np.exp(-(grid**2) / 2) / (1 + (readings[:, None] - grid) ** 2).prod(axis=0)
    mean = np.average(grid, weights=shares)
    sd = np.average((grid - mean) ** 2, weights=shares) ** 0.5
    model = jd.Model(models.NORMAL, lambda key, centre, x: centre + jax.random.cauchy(key, x.shape))
    found = jd.posterior(key, model, jd.Observed(readings, np.ones(10)))
    assert (found.mean(), found.std()) == pytest.approx((mean, sd), abs=0.06)


def test_a_stage_of_tempering_weighs_by_the_likelihood_to_the_power_that_it_reached():
    latents = stats.norm.ppf((np.arange(4000) + 0.5) / 4000).astype("f")[:, None]

    def at(latents):
        return tempered.Walkers(latents, -(latents[:, 0] ** 2) / 2, -50 * (latents[:, 0] - 1) ** 2)

    # Moves that go nowhere leave only the weights to be right.
    moves = tempered.Moves(at, 1, 1, propose=lambda _, population: population)
    start = tempered.Tempering(jnp.zeros(()), at(jnp.asarray(latents)), jnp.zeros(4000))
    after, info = jax.jit(lambda now: tempered.stage(keys.PILOT, now, moves))(start)
    precision, found = 1 + 100 * float(after.temperature), after.walkers.latents
    assert info.ess == pytest.approx(2000, rel=0.01)
    assert [found.mean(), found.var()] == pytest.approx(
        [1 - 1 / precision, 1 / precision], abs=0.01
    )
