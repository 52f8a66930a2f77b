"""What the user gave is what is used, or it is refused with the true cause."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxdesign as jd
from jaxdesign.beliefs.observations import conforming
from jaxdesign.core import keys
from jaxdesign.models import programs
from jaxdesign.problem import up_to_date
from jaxdesign.spaces import Box, Integers, Runs, Subset
from tests import models

KEY = jax.random.key(3)
NORMAL = dist.Normal(0.0, 1.0)


def slope(theta, x):
    return dist.Normal(theta * x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Amplifier:
    gain: jax.Array

    def __call__(self, theta, x):
        return dist.Normal(self.gain * theta * x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Constant:
    """Serves as any function of one number."""

    level: jax.Array

    def __call__(self, *arguments):
        return self.level

    def sample(self, key):
        return self.level + 0 * jax.random.normal(key)


def drawn(prior):
    return jd.Model(prior, lambda key, theta, x: jax.tree.leaves(theta)[0])


def cohort(simulate):
    return jd.population(NORMAL, dist.Normal, simulate, num_subjects=2)


class TestUpdatesInPlace:
    @pytest.mark.parametrize(
        "model_of",
        [
            lambda part: jd.Model(NORMAL, part),
            lambda part: jd.Model(NORMAL, part.__call__),
            lambda part: jd.Model(NORMAL, functools.partial(Constant.__call__, part)),
            lambda part: jd.Model(NORMAL, jax.tree_util.Partial(Constant.__call__, part)),
            lambda part: jd.rivals([jd.Model(NORMAL, part)] * 2),
            drawn,
            lambda part: drawn({"a": part}),
            lambda part: drawn({"a": jd.Prior(part)}),
            cohort,
        ],
    )
    @pytest.mark.parametrize("kind", [np.array, float])
    def test_wherever_the_object_is_held(self, model_of, kind):
        part = Constant(kind(1.0))
        problem = jd.Problem(model_of(part), models.UNIT)
        for level in (2.0, 7.0):
            part.level = kind(level)
            for model in (problem.model, up_to_date(problem).model):
                data = model.simulate(KEY, model.prior.sample(KEY), 0.5)
                np.testing.assert_array_equal(data, level)

    def test_a_utility_a_cost_and_a_constraint(self):
        worth, price, is_open = (Constant(np.array(x)) for x in (1.0, 1.0, True))
        utility = -jd.utilities.cost(price) + worth
        problem = jd.Problem(models.SLOPE, jd.spaces.Constrained(models.UNIT, is_open), utility)
        worth.level, price.level = np.array(9.0), np.array(4.0)
        assert jd.evaluate(KEY, problem, 0.5, num_samples=64).value == 5
        is_open.level = np.array(False)
        assert not up_to_date(problem).space.contains(0.5)

    @pytest.mark.slow
    def test_drivers_follow_it_and_a_campaign_keeps_its_own(self):
        outcome, prior = Amplifier(jnp.array(1.0)), dist.Normal(0.0, 1.0)
        problem = jd.Problem(jd.from_distribution(prior, outcome), models.UNIT)
        campaign = jd.Campaign(problem, num_particles=4000)
        outcome.gain, prior.scale = jnp.array(3.0), 2.0
        found = jd.evaluate(KEY, problem, 1.0, num_samples=4096)
        assert found.value == pytest.approx(np.log(37) / 2, abs=4 * found.stderr)
        sd = jd.posterior(KEY, problem.model, jd.Observed(0.0, 1.0)).std()
        assert sd == pytest.approx(9.25**-0.5, rel=0.1)
        assert campaign.observe(KEY, 0.0, 1.0).std() == pytest.approx(2**-0.5, rel=0.1)


def first_readings(theta, count):
    return dist.Normal(theta * jnp.ones(3)).mask(jnp.arange(3) < count)


MASKED = jd.from_distribution(NORMAL, first_readings)


class TestMasks:
    def test_a_blank_may_lie_outside_the_support(self):
        def outcome(theta, count):
            return {"y": dist.LogNormal(theta * jnp.ones(3)).mask(jnp.arange(3) < count).to_event()}

        model = jd.from_distribution(NORMAL, outcome)
        data = model.simulate(KEY, 0.0, 1)
        assert data["y"][0] > 0 and not data["y"][1:].any()
        exact = stats.lognorm(1).logpdf(data["y"][0])
        assert model.log_likelihood(data, 0.0, 1) == pytest.approx(exact, rel=1e-5)

    @pytest.mark.parametrize("model", [MASKED, jd.rivals([MASKED, MASKED])])
    def test_whatever_was_recorded_under_a_mask_is_ignored(self, model):
        (record,) = conforming(model, jd.Observed([2.0, np.nan, 99.0], 1))
        np.testing.assert_array_equal(record.data, [2, 0, 0])

    def test_a_mask_that_is_no_density_is_refused(self):
        with pytest.raises(ValueError, match="mask depends on theta"):
            jd.Problem(
                jd.from_distribution(NORMAL, lambda t, x: slope(t, x).mask(t > 0)), Box(0, 1)
            )
        with pytest.raises(ValueError, match="prior is masked"):
            jd.from_distribution(NORMAL.mask(False), slope)

    @pytest.mark.slow
    @pytest.mark.parametrize("method", ["auto", "mixture", "learned", "abc"])
    def test_the_gain_under_every_method(self, method):
        problem = jd.Problem(MASKED, Integers(0, 3), jd.utilities.information_gain(method=method))
        found = jd.evaluate(KEY, problem, np.arange(3), num_samples=8192)
        exact = np.log1p(np.arange(3)) / 2
        assert (np.abs(found.value - exact) < 4 * found.stderr + 0.03).all(), found.value

    @pytest.mark.slow
    def test_the_marginal_entropy_of_one_chosen_reading(self):
        def outcome(theta, which):
            return slope(theta, jnp.arange(3.0)).mask(jnp.arange(3) == which)

        utility = jd.utilities.information_gain(method="marginal_entropy")
        problem = jd.Problem(jd.from_distribution(NORMAL, outcome), Integers(0, 2), utility)
        found = jd.evaluate(KEY, problem, 1, num_samples=8192)
        assert found.value == pytest.approx(np.log(2) / 2, abs=4 * found.stderr)

    @pytest.mark.slow
    @pytest.mark.parametrize("budget", [None, 20_000])
    def test_the_gain_of_the_bare_simulator(self, budget):
        problem = jd.Problem(jd.Model(NORMAL, MASKED.simulate), Integers(0, 2))
        found = jd.optimize(KEY, problem, budget=budget)
        assert found.design == 2
        assert found.utility == pytest.approx(np.log(3) / 2, abs=4 * found.stderr + 0.03)

    @pytest.mark.slow
    def test_the_information_matrix(self):
        problem = jd.Problem(MASKED, Integers(1, 3), jd.utilities.fisher())
        assert jd.evaluate(KEY, problem, 2).value == pytest.approx(np.log(2), abs=1e-3)

    @pytest.mark.slow
    @pytest.mark.parametrize("method", ["auto", "rejection", "pmc", "smc"])
    def test_the_posterior(self, method):
        found = jd.posterior(KEY, MASKED, jd.Observed([1.0, 9.0, np.nan], 1), method=method)
        error = 4 * (0.5 / found.ess) ** 0.5
        assert found.mean() == pytest.approx(0.5, abs=error)
        assert found.std() == pytest.approx(0.5**0.5, abs=error)


class TestLabels:
    TABLE = pd.DataFrame({"x": [1.0, 2, 3, 4], "y": [5.0, 6, 7, 8]}, index=list("uuvv"))
    DRAWS = xr.DataArray(np.arange(24.0).reshape(2, 4, 3), dims=("chain", "draw", "k"))

    def test_a_repeated_index_keeps_every_row(self):
        x, y = self.TABLE["x"], self.TABLE["y"]
        record = jd.Observed(y, x)
        np.testing.assert_array_equal([record.data, record.design], [y, x])
        np.testing.assert_array_equal(Runs(Box(0, 9), 4).read(x), x)
        np.testing.assert_array_equal(Runs({"x": Box(0, 9)}, 4).read(self.TABLE)["x"], x)
        np.testing.assert_array_equal(jd.Particles.from_draws(self.TABLE).values["y"], y)
        assert Subset(self.TABLE, 2).chosen_rows(self.TABLE.to_numpy()[[0, 1]]) == ["u", "u"]

    def test_a_repeated_name_in_one_row_is_refused(self):
        with pytest.raises(ValueError, match="repeats a label"):
            jd.spaces.Choice(self.TABLE).read(pd.Series([1.0, 5.0], ["x", "x"]))

    def test_rows_in_different_orders_are_refused(self):
        with pytest.raises(ValueError, match="different orders"):
            jd.Observed(self.TABLE["y"][::-1], self.TABLE["x"])

    @pytest.mark.parametrize("read", [jd.Particles, jd.Particles.from_draws])
    @pytest.mark.parametrize(
        "wrap", [lambda b: b, lambda b: {"b": b}, lambda b: xr.Dataset({"b": b})]
    )
    def test_draws_are_found_by_their_dimensions(self, read, wrap):
        stacked = self.DRAWS.stack(sample=("chain", "draw"))
        for draws in (self.DRAWS, self.DRAWS.transpose("k", "draw", "chain"), stacked):
            (values,) = jax.tree.leaves(read(wrap(draws)).values)
            np.testing.assert_array_equal(values, np.arange(24).reshape(8, 3))

    def test_a_variable_without_draws_is_refused_unless_left_out(self):
        dataset = xr.Dataset({"b": self.DRAWS, "size": ("n", np.ones(8))})
        with pytest.raises(ValueError, match="same dimensions"):
            jd.Particles.from_draws(dataset)
        assert jd.Particles.from_draws(dataset, "b", chains=True).values.shape == (8, 3)

    def test_an_exported_sample_keeps_its_weights(self):
        exported = jd.Particles([0.0, 4.0], np.log([3, 1])).to_arviz()["weighted_sample"]
        assert jd.Particles.from_draws(exported, "theta").mean() == pytest.approx(1)

    def test_labelled_entries_are_matched_by_name(self):
        model = jd.Model(dist.Normal(jnp.zeros(3)), models.scaled)
        belief = jd.Particles(self.DRAWS.assign_coords(k=list("cab")))
        problem = jd.Problem(model, models.UNIT, belief=belief, names={"theta": list("abc")})
        np.testing.assert_array_equal(problem.belief.values[0], [1, 2, 0])
        design = xr.DataArray([[5.0, 6], [1, 2]], {"f": ["y", "x"]}, ("f", "run"))
        np.testing.assert_array_equal(Subset(self.TABLE, 2).read(design), [[1, 5], [2, 6]])

    def test_data_follow_the_dimensions_of_their_design(self):
        plate = xr.DataArray([[1.0, 2], [3, 4]], dims=("row", "column"))
        record = jd.Observed(xr.Dataset({"y": plate.T}), plate)
        np.testing.assert_array_equal(record.data["y"], record.design)


LISTED = stats.rv_discrete(values=([0.0, 1.0, 3.0], [0.5, 0.2, 0.3]))
GAPPED = stats.rv_histogram(([3, 0, 0, 1, 0, 2], np.arange(7.0)), density=False)


def split_uniform():
    if not hasattr(stats, "Mixture"):
        pytest.skip("needs SciPy 1.15")
    return stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=3, b=6)], weights=[0.5, 0.5])


class TestScipyPriors:
    @pytest.mark.parametrize(
        "given, values, chances",
        [
            (LISTED(loc=2), [2, 3, 5], LISTED.pk),
            (stats.rv_discrete(values=([0.5, 2.5], [0.1, 0.9]))(loc=0.5), [1, 3], [0.1, 0.9]),
            (stats.binom(2, 0.5, loc=-3), [-3, -2, -1], [0.25, 0.5, 0.25]),
            (stats.rv_discrete(name="norm", values=([1, 10**7], [0.5] * 2)), [1, 1e7], [0.5] * 2),
        ],
    )
    def test_discrete_values(self, given, values, chances):
        draws = programs.draws(drawn(given).prior, keys.PILOT, 4096)
        found, counts = np.unique(draws, return_counts=True)
        np.testing.assert_allclose(found, values, rtol=1e-6)
        np.testing.assert_allclose(counts / 4096, chances, atol=4 * 0.5 / 64)

    @pytest.mark.parametrize(
        "given",
        [
            LISTED(loc=0.1),
            stats.poisson(3, loc=0.5),
            stats.rv_discrete(values=([1, 1.5], [0.5] * 2)),
        ],
    )
    def test_discrete_fractions_are_refused(self, given):
        with pytest.raises(ValueError, match="on the index of each value"):
            drawn({"a": given})

    @pytest.mark.parametrize("make", [lambda: GAPPED, split_uniform])
    def test_gaps_have_no_draws_and_no_density(self, make):
        given, places = make(), np.arange(0.005, 6, 0.01, dtype=np.float32)
        prior = drawn(given).prior
        draws = programs.draws(prior, keys.PILOT, 2**15).astype(float)
        assert (given.pdf(draws) > 0).all() and stats.kstest(draws, given.cdf).pvalue > 1e-3
        found = np.exp(programs.log_densities(prior, places))
        np.testing.assert_allclose(found, given.pdf(places), rtol=1e-4)

    @pytest.mark.slow
    @pytest.mark.parametrize("given", [LISTED, GAPPED])
    def test_gain_and_posterior_by_quadrature(self, given):
        thetas, readings = given.ppf((np.arange(4000) + 0.5) / 4000), np.linspace(-3, 18, 1000)
        model = jd.from_distribution(given, lambda theta, x: dist.Normal(theta * x, 0.4))
        marginal = stats.norm.pdf(readings[:, None], thetas, 0.4).mean(axis=1)
        gain = stats.entropy(marginal) + np.log(np.diff(readings)[0]) - stats.norm(0, 0.4).entropy()
        found = jd.evaluate(KEY, jd.Problem(model, models.UNIT), 1.0, num_samples=8192)
        assert found.value == pytest.approx(gain, abs=4 * found.stderr + 0.005)
        weights = stats.norm.pdf(2.05, thetas, 0.4)
        mean = np.average(thetas, weights=weights)
        sd = np.average((thetas - mean) ** 2, weights=weights) ** 0.5
        after = jd.posterior(KEY, model, jd.Observed(2.05, 1.0), num_particles=4000)
        live = jd.Campaign(jd.Problem(model, models.UNIT), num_particles=4000).observe(KEY, 2.05, 1)
        for sample in (after, live):
            assert sample.mean() == pytest.approx(mean, abs=4 * sd / 500**0.5)


class TestTrueCauses:
    SINGULAR = np.ones((2, 2))

    def test_a_singular_prior(self):
        with pytest.raises(ValueError, match="prior has a singular covariance"):
            drawn(stats.multivariate_normal(cov=self.SINGULAR, allow_singular=True))
        prior = jd.Prior(lambda k: jax.random.multivariate_normal(k, jnp.zeros(2), self.SINGULAR))
        with pytest.raises(jd.DesignError, match=r"The prior draws only NaN.*singular"):
            jd.evaluate(KEY, jd.Problem(jd.Model(prior, models.scaled), models.UNIT), 1.0)

    @pytest.mark.parametrize("scale", [lambda x: 1.0, lambda x: x])
    def test_singular_noise(self, scale):
        def outcome(theta, x):
            return dist.MultivariateNormal(theta * jnp.ones(2), scale(x) * self.SINGULAR)

        with pytest.raises((ValueError, jd.DesignError), match="singular") as caught:
            jd.evaluate(KEY, jd.Problem(jd.from_distribution(NORMAL, outcome), models.UNIT), 1.0)
        assert "simulat" not in str(caught.value)

    @pytest.mark.slow
    def test_rare_events_in_very_many_trials_are_accepted(self):
        laws = (dist.Poisson, lambda mean: dist.Binomial(10**8, mean / 1e8))
        rates = (lambda theta, x, law=law: law(300 * jnp.exp(theta * x / 2)) for law in laws)
        gains = [models.gain(jd.from_distribution(NORMAL, f), models.UNIT, 1.0) for f in rates]
        assert gains[0] == pytest.approx(gains[1], abs=0.05)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "outcome",
        [
            lambda theta, x: dist.Poisson(1e6 + 1e3 * theta * x),
            lambda theta, x: dist.Poisson(jnp.array([5, 1e8]) * jnp.exp(theta * x)),
            lambda theta, x: dist.Poisson(1e10 + 1e5 * theta * x),
        ],
    )
    def test_counts_too_large_for_float32(self, outcome):
        model = jd.from_distribution(NORMAL, outcome)
        with pytest.raises(ValueError, match=r"counts .*large .* float32"):
            jd.evaluate(KEY, jd.Problem(model, models.UNIT), 1.0)
        count = model.simulate(KEY, 0.0, 1.0)
        with pytest.raises(ValueError, match="float32"):
            jd.posterior(KEY, model, jd.Observed(count, 1.0))

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "outcome, is_double",
        [
            (lambda theta, x: dist.Poisson(1e6 + 1e3 * theta * x), True),
            (lambda theta, x: dist.Binomial(10**8, 0.5 + 5e-5 * theta * x), True),
            (lambda theta, x: dist.Poisson(9e4 + 300 * theta * x), False),
            (lambda theta, x: dist.Normal(1e8 + 1e4 * theta * x, 1e4), False),
        ],
    )
    def test_large_counts_that_can_be_resolved(self, outcome, is_double):
        with jax.enable_x64(is_double):
            problem = jd.Problem(jd.from_distribution(NORMAL, outcome), Box(0, 1))
            found = jd.evaluate(KEY, problem, 1.0, num_samples=4096)
        assert found.value == pytest.approx(np.log(2) / 2, abs=4 * found.stderr)
