import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdesign as jd
from jaxdesign.core import keys, weights
from jaxdesign.core.warps import fit_warp
from jaxdesign.samplers.designs import population

SEEDS = st.integers(0, 2**31 - 1)


@given(SEEDS, st.integers(1, 60))
def test_alias_table_has_the_weights_as_its_probabilities(seed, count):
    generator = np.random.default_rng(seed)
    shares = generator.integers(0, 4, count) * generator.choice([1.0, generator.random()], count)
    shares[0] += 1
    with np.errstate(divide="ignore"):
        keep, donor = weights.alias_table(np.log(shares))
    implied = (keep + np.bincount(donor, 1 - keep, count)) / count
    np.testing.assert_allclose(implied, shares / shares.sum(), atol=1e-9)


@given(SEEDS, st.floats(-9, 9))
def test_warp_is_invertible_in_any_units(seed, exponent):
    sample = np.random.default_rng(seed).lognormal(0, 1, (1, 500, 1)) * 10**exponent
    warp = fit_warp(sample)
    assert abs(stats.skew(warp.forward(sample).ravel())) < 0.6
    np.testing.assert_allclose(warp.inverse(warp.forward(sample)), sample, rtol=1e-5)


@given(SEEDS, st.floats(-2, 2), st.floats(0.01, 1.5))
def test_warp_gives_the_mean_of_an_unwarped_normal(seed, mean, sd):
    warp = fit_warp(np.random.default_rng(seed).lognormal(0, 1, (1, 500, 1)))
    nodes, shares = np.polynomial.hermite_e.hermegauss(40)
    expected = np.average(warp.inverse(mean + sd * nodes), weights=shares)
    assert warp.mean(mean, sd) == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("scheme", weights.SCHEMES)
def test_resampling_a_million_mostly_dead_particles_picks_only_live_ones(scheme):
    alive = np.random.default_rng(0).random(10**6) < 0.01
    resample = jax.jit(weights.resample, static_argnums=(2, 3))
    picks = np.asarray(resample(keys.PILOT, np.where(alive, 1e4, -np.inf), 10**6, scheme))
    assert alive[picks].all()
    assert len(np.unique(picks)) == alive.sum()


def test_derived_keys_give_independent_uniforms():
    subkeys = keys.derive(keys.from_user(jax.random.key(0)), np.arange(100_000))
    draws = np.asarray(jax.jit(jax.vmap(lambda key: keys.uniform(key, (3,))))(subkeys))
    assert len(np.unique(subkeys, axis=0)) == len(subkeys)
    for first, second in [(draws[:, 0], draws[:, 1]), (draws[::2, 2], draws[1::2, 2])]:
        assert stats.chisquare(np.histogram2d(first, second, 20)[0].ravel()).pvalue > 1e-3


def test_rejection_control_keeps_each_particles_expected_weight():
    shares = np.array([0.02, 0.08, 0.2, 0.3, 0.4])

    def controlled(key):
        sources, logs = population.control_rejections(key, jnp.log(shares), 0.5)
        return jnp.zeros(5).at[sources].add(jnp.exp(logs))

    totals = jax.jit(jax.vmap(controlled))(keys.derive(keys.PILOT, np.arange(20_000)))
    np.testing.assert_allclose(totals.mean(axis=0), shares, atol=4 * 0.1 / 20_000**0.5)


def test_import_is_light_and_changes_no_setting(python):
    script = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import jaxdesign
assert before.items() <= jax.config.values.items() and not xla_bridge.backends_are_initialized()
assert not {"arviz", "matplotlib", "blackjax", "optax", "xarray"} & set(sys.modules)
"""
    assert python(script).wait() == 0


def test_public_names_are_these():
    assert set(jd.__all__) == set(
        """Campaign DesignError DesignWarning Evaluation Model Observed Particles Prior Problem
        Proposal Result Samples __version__ abc beliefs evaluate examples external from_numpyro load
        emulate expected_utility from_distribution from_simulations
        mueller optimize plots posterior resampling_markov rivals sample sir smc spaces
        check_fit rehearse utilities adaptive compare population sweep windows""".split()  # noqa: SIM905
    )
    assert all(hasattr(jd, name) for name in jd.__all__)
