"""The parts of an emulator, against sums over every value and against known beliefs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxdesign as jd
from jaxdesign.core import keys
from jaxdesign.core.ledger import Ledger
from jaxdesign.likelihoods.emulator.law import Law
from jaxdesign.likelihoods.emulator.simulations import batch_with_tails, with_replicates
from jaxdesign.models.programs import ModelCalls

TRIALS = 30


def binomial_law(is_sorted):
    generator = np.random.default_rng(0)
    counts = generator.binomial(TRIALS, generator.random((2000, 3, 1))).astype(float)
    return Law.fitted(np.sort(counts, axis=1) if is_sorted else counts)


LAWS = {is_sorted: binomial_law(is_sorted) for is_sorted in (False, True)}


@jax.jit
def chances_and_draws(law, outputs, previous):
    parameters = law.parameters(list(outputs[:, None, None]), 0.0, previous[None, None])
    logs = law.log_probs(parameters, jnp.arange(TRIALS + 1.0)[:, None])
    return jnp.exp(logs[:, 0]), law.draws(parameters, *keys.uniform(keys.PILOT, (2, 20_000, 1)))


@pytest.mark.parametrize("is_rising", [False, True])
@settings(max_examples=20, deadline=None, derandomize=True)
@given(outputs=st.lists(st.floats(-1.5, 1.5), min_size=7, max_size=7), last=st.integers(0, TRIALS))
def test_a_bounded_count_is_drawn_with_its_own_chances(is_rising, outputs, last):
    law = LAWS[is_rising]
    assert law.is_bounded[0] and law.is_rising[0] == is_rising
    chances, draws = chances_and_draws(law, np.float32(outputs), np.float32(last))
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    shares = np.bincount(np.asarray(draws, int)[:, 0], minlength=TRIALS + 1) / len(draws)
    assert np.abs(np.cumsum(shares - chances)).max() < 2 / len(draws) ** 0.5
    assert not is_rising or draws.min() >= last


def test_counts_that_were_saved_under_another_law_are_refused():
    fields = {**vars(LAWS[False]), "warp": LAWS[False].warp._asdict()}
    assert Law.restored(fields).is_bounded[0]
    del fields["is_bounded"]
    with pytest.raises(ValueError, match="Make it again"):
        Law.restored(fields)


def test_extreme_thetas_are_marked_and_the_others_are_the_beliefs():
    belief = stats.gamma(2)
    model = jd.Model(belief, lambda key, theta, x: theta * x + jax.random.normal(key))
    calls = ModelCalls(model, jd.spaces.Box(0, 1).template())
    batch = batch_with_tails(keys.PILOT, calls, model.prior, np.ones(4000, "f"), Ledger(), "any")
    thetas, is_extreme = batch.simulations.thetas, batch.simulations.is_extreme
    assert is_extreme.sum() == 1600 and not is_extreme[-batch.num_held_out :].any()
    levels = belief.cdf(thetas[is_extreme])
    assert np.minimum(levels, 1 - levels).max() == pytest.approx(1 / 16, abs=0.01)
    assert (levels < 0.5).mean() == pytest.approx(0.5, abs=0.02)
    assert stats.kstest(np.unique(thetas[~is_extreme]), belief.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "space", [jd.spaces.Times(4, 0, 9), jd.spaces.Runs(jd.spaces.Box(0, 1, shape=2), 4)]
)
def test_a_quarter_of_the_designs_get_a_run_twice_in_a_row(space):
    generator = np.random.default_rng(0)
    coded = space.ordered(generator.random((400, space.dimension)))
    runs = space.decode(with_replicates(space, generator, coded)).reshape(400, 4, -1)
    is_repeat = (np.diff(runs, axis=1) == 0).all(axis=2)
    assert np.bincount(is_repeat.sum(axis=1)).tolist() == [300, 100]
    assert is_repeat.any(axis=0).all()
