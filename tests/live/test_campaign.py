"""Live rounds against exact posteriors and gains."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import jaxdesign as jd
from tests import models
from tests.benchmarks import tasks

KEYS = np.asarray(jax.random.split(jax.random.PRNGKey(0), 700))
SLOPE = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, models.UNIT)


@pytest.fixture(scope="module")
def prepared():
    return jd.Campaign(SLOPE, num_particles=4000).prepare()


def assert_exact(campaign, tolerance=0.12):
    table = campaign.to_frame()
    precision = 1 + float(table.design @ table.design)
    sd = precision**-0.5
    assert campaign.belief.mean() == pytest.approx(
        table.design @ table.data / precision, abs=tolerance * sd
    )
    assert campaign.belief.std() == pytest.approx(sd, rel=tolerance)


@pytest.mark.slow
def test_six_hundred_rounds_compile_nothing_and_survive_saving(prepared, compilations, tmp_path):
    campaign, generator = copy.copy(prepared), np.random.default_rng(0)
    first = campaign.propose(KEYS[0])
    assert first.design == 1 and first.utility == pytest.approx(np.log(2) / 2, abs=4 * first.stderr)
    compilations.clear()
    for index, key in enumerate(KEYS[:600]):
        design = campaign.propose(key).design if index % 20 == 0 else generator.random()
        assert not campaign.observe(key, 0.7 * design + generator.normal(), design).warnings
    assert not compilations and campaign.belief.ess > 1000
    assert_exact(campaign)
    campaign.save(tmp_path / "campaign.nc")
    loaded = jd.load(tmp_path / "campaign.nc", SLOPE)
    assert loaded.to_frame().equals(campaign.to_frame())
    loaded.observe(KEYS[600], 0.0, 40.0)
    assert_exact(loaded)


def test_a_mistyped_datum_is_absorbed_warned_of_and_taken_back(prepared):
    campaign = copy.copy(prepared)
    for key, datum in zip(KEYS, (0.5, 1.2, -0.3)):
        before = campaign.observe(key, datum, 1.0)
    assert models.mentions(campaign.observe(KEYS[3], 12.0, 1.0), "undo")
    assert_exact(campaign)
    assert campaign.undo().data == 12 and campaign.belief is before
    assert campaign.undo().data == pytest.approx(-0.3)
    assert_exact(campaign)
    campaign.undo(), campaign.undo()
    assert campaign.belief is campaign.problem.model.prior
    with pytest.raises(ValueError, match="no observation"):
        campaign.undo()


@pytest.mark.slow
def test_a_round_of_another_shape_is_absorbed_in_full(prepared):
    campaign = copy.copy(prepared)
    campaign.observe(KEYS[0], 1.0, 1.0)
    belief = campaign.observe(KEYS[1], [1.0, 1.0], [1.0, 1.0])
    assert belief.mean() == pytest.approx(0.75, abs=0.05) and belief.method == "tempered"


@pytest.mark.brief
def test_the_stimulus_is_the_exact_grid_s_best():
    campaign, grid, generator = (
        jd.Campaign(jd.examples.psychometric()),
        tasks.Grid(),
        np.random.default_rng(0),
    )
    shares, ratios, reported = grid.prior, [], []
    for key in KEYS[:40]:
        result, gains = campaign.propose(key), grid.gains(shares)
        column = np.abs(grid.stimuli - result.design).argmin()
        ratios.append(gains[column] / gains.max())
        reported.append(result.utility / gains[column])
        answer = generator.random() < tasks.chance_correct(2.0, 12.0, result.design)
        campaign.observe(key, answer, result.design)
        shares = grid.updated(shares, column, answer)
    assert np.mean(ratios) > 0.99
    # The particles' own error is a few per cent of a round's gain, and lasts for several rounds.
    assert np.mean(reported) == pytest.approx(1, abs=0.05) and np.std(reported) < 0.08
    assert campaign.belief.mean()["slope"] == pytest.approx(shares @ grid.slopes, abs=0.25)
    with pytest.raises(ValueError, match="fractions"):
        campaign.observe(KEYS[0], 0.5, 0.0)
    assert len(campaign.observations) == 40


def _squared(key, theta, design):
    return design * theta**2 + 0.3 * jax.random.normal(key)


@pytest.mark.brief
def test_rehearsed_campaigns_are_calibrated_and_keep_both_modes():
    model = jd.Model(
        models.NORMAL, _squared, lambda y, theta, d: jstats.norm.logpdf(y, d * theta**2, 0.3)
    )
    init, propose, update = jd.adaptive(
        jd.Problem(model, jd.spaces.Choice([0.5, 1.0])), 12, num_particles=1024
    )

    def rehearse(key):
        truth = jax.random.normal(key)

        def step(state, key):
            propose_key, data_key, update_key = jax.random.split(key, 3)
            design = propose(propose_key, state)
            return update(update_key, state, _squared(data_key, truth, design), design), design

        state, designs = jax.lax.scan(
            step, init(jax.random.fold_in(key, 1)), jax.random.split(key, 13)
        )
        shares = jnp.exp(state.log_weights)
        rank = shares @ (jnp.abs(state.particles) < jnp.abs(truth))
        return rank, shares @ (state.particles > 0), designs.mean(), state.num_refused

    ranks, positive, designs, refused = jax.jit(jax.vmap(rehearse))(KEYS[:48])
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert np.abs(positive - 0.5).max() < 0.15 and designs.mean() > 0.95 and (refused == 1).all()


def _pair(key, theta, angle):
    return 2 * jnp.cos(angle) * theta[0] + 6 * jnp.sin(angle) * theta[1] + jax.random.normal(key)


def _pair_log_likelihood(datum, theta, angle):
    return jstats.norm.logpdf(datum, 2 * jnp.cos(angle) * theta[0] + 6 * jnp.sin(angle) * theta[1])


@pytest.mark.slow
def test_information_about_one_parameter_avoids_the_nuisance():
    prior = jd.Prior(lambda key: jax.random.normal(key, (2,)), jstats.norm.logpdf)
    model, utility = jd.Model(prior, _pair, _pair_log_likelihood), jd.utilities.information_gain(0)
    result = jd.Campaign(jd.Problem(model, jd.spaces.Box(0, 1.5), utility)).propose(KEYS[0])
    assert result.design < 0.06
    assert result.utility == pytest.approx(np.log(5) / 2, abs=4 * result.stderr)


def _wait(key, rate, design):
    return jax.random.gamma(key, 1 + design * rate)


@pytest.mark.slow
def test_a_skewed_simulator_alone_tracks_quadrature():
    campaign = jd.Campaign(
        jd.Problem(jd.Model(models.EXPONENTIAL, _wait), jd.spaces.Box(0, 3)), num_particles=2000
    )
    rates, generator = np.linspace(0.001, 8, 4000), np.random.default_rng(0)
    logs = -rates
    assert campaign.propose(KEYS[0]).design > 2.5
    for key in KEYS[:24]:
        datum = generator.gamma(1 + 3 * 1.3)
        belief, logs = (
            campaign.observe(key, datum, 3.0),
            logs + stats.gamma.logpdf(datum, 1 + 3 * rates),
        )
    shares = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean = shares @ rates
    sd = np.sqrt(shares @ (rates - mean) ** 2)
    assert belief.mean() == pytest.approx(mean, abs=0.3 * sd) and belief.std() == pytest.approx(
        sd, rel=0.15
    )


@pytest.mark.slow
def test_options_ask_for_a_full_search_and_a_full_update():
    problem = jd.Problem(models.SLOPE, models.UNIT, lambda data, theta, design: design * theta**2)
    campaign = jd.Campaign(problem, num_particles=2000)
    assert "race" in campaign.propose(KEYS[0], budget=10**5).method
    assert campaign.observe(KEYS[0], 1.0, 1.0, budget=10**6).method == "emulator"
    for key, datum in zip(KEYS, np.linspace(-1, 2, 12)):
        assert "recovered" in campaign.observe(key, datum, 0.8).method
    assert_exact(campaign, tolerance=0.2)


def test_a_rehearsal_of_large_rounds_is_warned_of():
    with pytest.warns(jd.DesignWarning, match="too many coordinates"):
        jd.adaptive(jd.Problem(models.SLOPE_WITH_LIKELIHOOD, jd.spaces.Box(0, 1, 20)), 3)


@pytest.mark.slow
def test_a_new_rule_in_each_round_compiles_nothing(key, compilations):
    model = jd.from_distribution(models.NORMAL, lambda b, t: dist.Normal(b * jnp.exp(-t), 0.1))
    campaign = jd.Campaign(jd.Problem(model, jd.spaces.Box(0, 5)))
    for index, last in enumerate([0.5, 2.0, 3.25]):
        compilations.clear()
        time = campaign.propose(key, where=lambda t, last=last: t > last).design
        assert last < time < last + 0.02 and not (index and compilations)
    assert campaign.propose(key).design < 0.02
    assert (campaign.propose(key, num=2, where=lambda t: t > 1).design > 1).all()
    with pytest.raises(ValueError, match="No design is allowed"):
        campaign.propose(key, where=lambda t: t > 5)


@pytest.mark.slow
def test_a_dose_escalates_by_one_level_at_most(key):
    model = jd.from_distribution(models.NORMAL, lambda b, dose: dist.Bernoulli(logits=b * dose))
    campaign = jd.Campaign(jd.Problem(model, jd.spaces.Choice([0.1, 0.2, 0.4, 0.8])))
    found = [campaign.propose(key, where=lambda x, top=top: x <= top) for top in (0.15, 0.5)]
    assert [result.design for result in found] == pytest.approx([0.1, 0.4])
    assert not any(result.warnings for result in found)
