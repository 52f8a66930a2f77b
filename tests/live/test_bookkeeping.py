"""Batches, gaps, tables and stored campaigns."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxdesign as jd
from tests import models

KEY = jax.random.key(0)
SLOPE = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, models.UNIT)
LINE = jd.from_distribution(dist.Normal(jnp.zeros(2), 1), lambda b, x: dist.Normal(b[0] + b[1] * x))


def _answer(difficulties, ability, item):
    return dist.Bernoulli(logits=ability - jnp.asarray(difficulties)[item])


def bank(prior=models.NORMAL, **difficulties):
    outcome = jax.tree_util.Partial(_answer, np.array(list(difficulties.values())))
    return jd.Problem(jd.from_distribution(prior, outcome), jd.spaces.Choice(list(difficulties)))


@pytest.fixture(scope="module")
def prepared():
    return jd.Campaign(SLOPE, num_particles=4000).prepare()


def test_a_missed_trial_is_recorded_and_teaches_nothing(prepared, tmp_path):
    campaign = copy.copy(prepared)
    before = campaign.observe(KEY, 1.0, 1.0)
    assert (
        campaign.observe(KEY, None, 1.0) is before and campaign.observe(KEY, np.nan, 0.5) is before
    )
    campaign.save(tmp_path / "campaign.nc")
    loaded = jd.load(tmp_path / "campaign.nc", SLOPE)
    assert loaded.to_frame().data.isna().tolist() == [False, True, True]
    assert loaded.observe(KEY, 2.0, 1.0).mean() == pytest.approx(1, abs=0.05)


def test_a_table_is_absorbed_by_name_or_not_at_all(prepared):
    campaign = copy.copy(prepared)
    belief = campaign.extend(
        KEY, pd.DataFrame({"who": ["a", "b"], "data": [1, 2], "design": [1, 1]})
    )
    assert belief.mean() == pytest.approx(1, abs=0.05)
    with pytest.raises(ValueError, match="inf"):
        campaign.extend(KEY, pd.DataFrame({"data": [1, np.inf], "design": [1, 1]}))
    assert len(campaign.observations) == 2 and campaign.belief is belief


@pytest.mark.slow
def test_an_assigned_belief_is_what_later_rounds_start_from(prepared, tmp_path):
    campaign = copy.copy(prepared)
    campaign.observe(KEY, -3.0, 1.0)
    campaign.belief = jd.Particles(np.random.default_rng(0).normal(3, 1, 4000))
    campaign.observe(KEY, 3.0, 10.0)
    campaign.save(tmp_path / "campaign.nc")
    for one in (campaign, jd.load(tmp_path / "campaign.nc", SLOPE)):
        assert one.observe(KEY, 3.0, 10.0).mean() == pytest.approx(63 / 201, abs=0.008)


@pytest.mark.slow
def test_an_item_bank_is_used_up_without_compiling_and_reloads_by_label(compilations, tmp_path):
    campaign, asked = (
        jd.Campaign(bank(easy=-2.0, middle=0.0, hard=2.0), num_particles=2000).prepare(),
        [],
    )
    compilations.clear()
    for _ in range(3):
        asked.append(int(campaign.propose(KEY, exclude=asked).design))
        campaign.observe(KEY, 1, asked[-1])
    assert asked == [1, 2, 0] and not compilations
    with pytest.raises(ValueError, match="none is left"):
        campaign.propose(KEY, exclude=["easy", "middle", "hard"])
    path = tmp_path / "campaign.nc"
    campaign.save(path)
    loaded = jd.load(path, bank(hard=2.0, easy=-2.0, middle=0.0))
    assert list(loaded.to_frame().design) == ["middle", "hard", "easy"]
    assert loaded.belief.mean() == pytest.approx(campaign.belief.mean(), abs=0.1)
    edited = jd.load(path, bank(dist.Normal(-3.0, 0.1), easy=-2.0, middle=0.0, hard=2.0))
    assert edited.belief.mean() < -2.9 and models.mentions(edited.belief, "computed again")
    with pytest.raises(ValueError, match="'hard' is not one of"):
        jd.load(path, bank(easy=-2.0, middle=0.0))


def test_a_batch_is_chosen_jointly():
    campaign = jd.Campaign(jd.Problem(LINE, jd.spaces.Choice([-1.0, -0.5, 0.0, 1.0])))
    result = campaign.propose(KEY, num=2, exclude=[-1.0])
    assert result.design.tolist() == [-0.5, 1]
    assert result.utility == pytest.approx(np.log(3 * 2.25 - 0.25) / 2, abs=0.03)


@pytest.mark.slow
def test_fisher_counts_the_earlier_rounds():
    campaign = jd.Campaign(jd.Problem(LINE, jd.spaces.Box(-1, 1), jd.utilities.fisher()))
    for x in (1.0, 1.0, 0.0):
        campaign.observe(KEY, x, x)
    for options in ({}, {"method": "auto"}, {"num": 2}):
        result = campaign.propose(KEY, **options)
        assert result.design == pytest.approx(-1, abs=0.05) and not result.warnings


def test_a_truth_beyond_the_prior_is_warned_of():
    model = jd.Model(models.UNIFORM, models.scaled, models.scaled_log_likelihood)
    assert models.mentions(jd.posterior(KEY, model, jd.Observed(55.0, 50.0)), "upper bound")
    assert not jd.posterior(KEY, model, jd.Observed(49.5, 50.0)).warnings
