"""Frames and missing entries in observed data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxdesign as jd
from jaxdesign.beliefs.observations import Observations
from jaxdesign.core import keys
from jaxdesign.core.user_code import current
from jaxdesign.drivers.inference.sequential import from_modes
from jaxdesign.samplers.abc.source import Source
from tests import models

KEY = jax.random.key(0)
NAMED = jd.Model(
    models.NORMAL, lambda key, slope, runs: {"y": models.scaled(key, slope, runs["x"])}
)
MATRIX = jd.Model(models.NORMAL, lambda key, slope, runs: models.scaled(key, slope, runs[:, 0]))


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("model", [NAMED, MATRIX])
def test_a_frame_is_named_columns_or_a_matrix(library, model):
    frame = library.DataFrame({"x": [1.0, 2.0], "y": [1.0, 2.0]})
    found = jd.posterior(KEY, model, jd.Observed(frame[["y"]], frame[["x"]]), num_particles=1000)
    assert found.mean() == pytest.approx(5 / 6, abs=0.07)
    problem = jd.Problem(model, jd.spaces.Subset(frame[["x"]], 1), lambda y, slope, runs: slope**2)
    assert isinstance(problem.space.sample(KEY), dict) == (model is NAMED)
    assert problem.space.contains(frame[["x"]][1:])


@pytest.mark.parametrize(
    "model",
    [
        models.SLOPE_WITH_LIKELIHOOD,
        jd.Model(
            models.NORMAL, models.scaled, summary=lambda y: jnp.stack([y.sum(), jnp.nansum(y)])
        ),
    ],
)
@pytest.mark.slow
def test_the_rest_of_the_data_are_used(model):
    seen = jd.Observed(pd.Series([1.0, pd.NA, 2.0], dtype="Float64"), [1.0, 5.0, 1.0])
    found = jd.posterior(KEY, model, seen, num_particles=2000)
    assert (found.mean(), found.std()) == pytest.approx((1, 3**-0.5), abs=0.06)


@pytest.mark.slow
def test_a_missing_count():
    model = jd.Model(models.EXPONENTIAL, lambda key, rate, x: jax.random.poisson(key, rate, (2,)))
    found = jd.posterior(KEY, model, jd.Observed([np.nan, 3], 0.0), num_particles=2000)
    assert (found.mean(), found.std()) == pytest.approx((2, 1), abs=0.12)


def test_where_that_is_not_sound_the_entry_is_named():
    model, seen = models.SLOPE_WITH_LIKELIHOOD, jd.Observed([1.0, np.nan], [1.0, 2.0])
    for call in (
        lambda: jd.posterior(KEY, model, seen, method="tempered"),
        lambda: jd.posterior(KEY, model, seen, distance=lambda x, y: abs(x - y).max()),
        lambda: jd.beliefs.importance(model, seen),
        lambda: jd.posterior(KEY, jd.Model(models.NORMAL, models.scaled, summary=jnp.sum), seen),
    ):
        with pytest.raises(ValueError, match=r"data\[1\] is NaN"):
            call()


@pytest.mark.parametrize("sd", [1.0, 1e-4])
def test_a_table_of_runs_gives_the_exact_posterior_however_sharp(sd, key):
    model = jd.from_distribution(dist.LogNormal(), lambda theta, x: dist.Normal(theta * x, sd))
    table = Observations.of_groups(current(model), [jd.Observed([2.0], [1.0])])
    belief = from_modes(keys.from_user(key), table, Source(table.model.prior), 4000)
    grid = 2 + sd * np.linspace(-6, 6, 2001)
    shares = stats.lognorm.pdf(grid, 1) * stats.norm.pdf(2, grid, sd)
    assert belief.mean() == pytest.approx(shares @ grid / shares.sum(), abs=0.06 * sd)


@pytest.mark.parametrize("sd", [1.0, 0.02])
def test_a_prior_without_a_density_is_tempered_with_its_own_draws(sd, key):
    prior = jd.Prior(lambda key: jax.random.lognormal(key))
    model = jd.from_distribution(prior, lambda theta, x: dist.Normal(theta * x, sd))
    belief = jd.posterior(key, model, jd.Observed(2.0, 1.0), num_particles=2000)
    grid = 2 + sd * np.linspace(-6, 6, 2001)
    shares = stats.lognorm.pdf(grid, 1) * stats.norm.pdf(2, grid, sd)
    mean = np.average(grid, weights=shares)
    assert belief.mean() == pytest.approx(mean, abs=0.08 * sd)
    exact = np.average((grid - mean) ** 2, weights=shares) ** 0.5
    assert belief.std() == pytest.approx(exact, rel=0.07)
    assert len(np.unique(belief.values)) > 1800


def test_an_importance_belief_warns_of_a_second_mode():
    model = jd.from_distribution(dist.Normal(0.3), lambda theta, x: dist.Normal(theta**2, 0.05))
    assert models.mentions(jd.beliefs.importance(model, jd.Observed(2.0, 0.0)), "several modes")


def test_an_importance_belief_covers_a_spike_at_the_edge_of_the_prior(key):
    model = jd.from_distribution(stats.gamma(0.5), lambda theta, x: dist.Normal(theta, 0.3))
    belief = jd.beliefs.importance(model, jd.Observed(0.0, 0.0))
    grid = stats.gamma(0.5).ppf((np.arange(10_000) + 0.5) / 10_000)
    found = jd.evaluate(key, jd.Problem(model, models.UNIT, lambda y, theta, x: theta, belief), 0.0)
    assert found.value == pytest.approx(
        np.average(grid, weights=stats.norm.pdf(grid, 0, 0.3)), rel=0.05
    )
