import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import jaxdesign as jd
from jaxdesign.examples.regression import SIGMA, TOLERANCES, regression
from tests import exact, models
from tests.models import slow

PAPER = {"update": "joint", "proposal": "uniform", "on_negative": "redraw"}
KERNELS = {"sir": jd.sir, "resampling_markov": jd.resampling_markov, "smc": jd.smc}
# A skewed posterior: theta is exponential a priori, and was seen as 0.3 with unit noise.
SKEWED = jd.Model(models.EXPONENTIAL, models.scaled, models.scaled_log_likelihood)
SEEN = jd.Observed(0.3, 1.0)
RATES = (np.arange(4000) + 0.5) / 400
LOG_POSTERIOR = -RATES - (0.3 - RATES) ** 2 / 2
POWER = 12


def closeness(data, theta, design):
    return jnp.exp(-((design - theta) ** 2)) * (1 + 0.3 * jnp.tanh(data - theta * design))


def expected_closeness(designs):
    return np.exp(-((designs - RATES) ** 2) + LOG_POSTERIOR).sum(axis=1)


@functools.cache
def skewed_problem(name):
    belief = {
        "particles": lambda: jd.Particles(RATES, LOG_POSTERIOR),
        "importance": lambda: jd.beliefs.importance(SKEWED, SEEN),
        "walk": lambda: jd.beliefs.importance(SKEWED, SEEN, models.EXPONENTIAL, random_walk=True),
        "augmented": lambda: jd.beliefs.augmented(SKEWED, SEEN, 0.2, 3, "epanechnikov"),
    }[name]()
    return jd.Problem(SKEWED, jd.spaces.Box(0, 1.5), closeness, belief)


def check_chain(samples, mean, sd, bias=0.0):
    draws = samples.designs.reshape(samples.log_utility.size, -1)[:, 0]
    error = sd * (np.ravel(samples.iat)[0] / len(draws)) ** 0.5
    assert error < 0.08 * sd
    assert abs(draws.mean() - mean) < 4 * error + bias and abs(draws.std() - sd) < 5 * error + bias


def check_population(kernel, key):
    state, step = kernel.init(None, key), 0
    while state.temperature < POWER:
        state, _ = kernel.step(jax.random.fold_in(key, step := step + 1), state)
    shares = np.exp(state.log_weights)
    mean, sd = exact.marginal_moments(expected_closeness, POWER, 1, 0, 1.5)
    found = np.average(state.position, weights=shares)
    # Resampling leaves about a fifth of the particles' worth of independent draws.
    error = sd / (len(shares) / 5) ** 0.5
    assert abs(found - mean) < 4 * error
    assert abs(np.average((state.position - found) ** 2, weights=shares) ** 0.5 - sd) < 4 * error


@pytest.mark.parametrize("belief", ["particles", *slow("importance", "augmented")])
@pytest.mark.parametrize("search", ["mueller", *KERNELS])
def test_every_search_with_every_belief_has_the_exact_marginal(key, search, belief):
    problem = skewed_problem(belief)
    if search == "mueller":
        samples = jd.sample(key, problem, num_replicates=POWER, num_steps=10_000)
        check_chain(samples, *exact.marginal_moments(expected_closeness, POWER, 1, 0, 1.5))
    else:
        check_population(KERNELS[search](problem, POWER, num_particles=4000), key)


@pytest.mark.parametrize(
    ("search", "belief", "options"),
    [
        (
            "sir",
            "particles",
            {"update": "joint", "schedule": [1, 3, 6, 12], "resampling": "multinomial"},
        ),
        ("resampling_markov", "particles", {"update": "joint", "rejection_control": 0.3}),
        ("smc", "importance", {"temper_densities": True}),
    ],
)
@pytest.mark.slow
def test_particle_options_keep_the_marginal(key, search, belief, options):
    check_population(
        KERNELS[search](skewed_problem(belief), POWER, num_particles=4000, **options), key
    )


def _towards_zero(key, design):
    return design * jnp.exp(0.6 * jax.random.normal(key))


@pytest.mark.parametrize(
    ("belief", "options"),
    [
        ("walk", {"proposal": "random_walk", "step_size": 0.5, "schedule": "logarithmic"}),
        ("particles", {"proposal": jd.Proposal(_towards_zero, lambda new, old: -jnp.log(new))}),
    ],
)
def test_proposals_have_the_right_hastings_ratio_at_the_bounds(key, belief, options):
    samples = jd.sample(key, skewed_problem(belief), num_replicates=3, num_steps=30_000, **options)
    check_chain(samples, *exact.marginal_moments(expected_closeness, 3, 1, 0, 1.5))


@pytest.mark.parametrize("trials", [1, 2])
@pytest.mark.parametrize("options", [{}, PAPER], ids=["split", "joint"])
@pytest.mark.slow
def test_marginal_on_the_papers_example(key, trials, options):
    samples = jd.sample(
        key, jd.examples.paper(trials), num_replicates=50, num_steps=12_000, **options
    )
    check_chain(samples, *exact.marginal_moments(regression(trials).expected_utility, 50, trials))


def augmented_paper(multiple):
    example = regression(1)
    return example.problem(
        jd.beliefs.augmented(example.models[False], example.observed, multiple * SIGMA)
    )


@pytest.mark.parametrize(("multiple", "printed"), [(1, 0.0048), (4, 0.0149), (16, 0.0170)])
@pytest.mark.brief
def test_table_1(key, multiple, printed):
    samples = jd.sample(
        key,
        augmented_paper(multiple),
        num_replicates=1,
        num_steps=5e6,
        num_chains=1,
        thin=10,
        **PAPER,
    )
    assert samples.acceptance_rate == pytest.approx(printed, rel=0.04)


@pytest.mark.slow
def test_two_stage_sampler_matches_table_2(key):
    example = regression(1)
    belief = jd.posterior(
        key, example.models[True], example.observed, method="pmc", tolerances=TOLERANCES
    )
    samples = jd.sample(key, example.problem(belief), num_replicates=50, num_steps=25_000, **PAPER)
    assert samples.acceptance_rate == pytest.approx(0.057, rel=0.2)


@pytest.mark.slow
def test_split_update_moves_where_the_papers_sampler_is_stuck(key):
    problem = augmented_paper(1)
    check_chain(
        jd.sample(key, problem, num_replicates=50, num_steps=4000), 0.8994, 0.0912, bias=0.003
    )
    stuck = jd.sample(key, problem, num_replicates=50, num_steps=2000, **PAPER)
    assert stuck.stuck.all() and stuck.iat == np.inf and models.mentions(stuck, "stuck")


@pytest.mark.parametrize("options", [{}, PAPER], ids=["split", "joint"])
@pytest.mark.slow
def test_chunk_size_progress_and_thinning_do_not_change_the_chain(key, options):
    run = functools.partial(
        jd.sample, key, jd.examples.paper(), num_replicates=50, num_steps=1000, **options
    )
    whole = run().designs
    np.testing.assert_array_equal(run(chunk_size=77, progress=True).designs, whole)
    np.testing.assert_array_equal(run(thin=7, chunk_size=100).designs, whole[:, 6::7])


@pytest.mark.slow
def test_float32_holds_with_thousands_of_replicates(key):
    samples = jd.sample(key, jd.examples.paper(), num_replicates=4000, num_steps=4000, num_chains=2)
    # Near its maximum the marginal is exponential, with rate J U'(1) / U(1).
    values = regression(1).expected_utility(np.array([[0.999], [1.0]]))
    scale = 0.001 / (4000 * np.log(values[1] / values[0]))
    check_chain(samples, 1 - scale, scale)


@pytest.mark.slow
def test_a_chain_reads_a_simulators_likelihood_as_a_search_does(key):
    """The gain at x is log(1 + x^2) / 2."""
    model = jd.Model(
        jd.Prior(jax.random.normal), lambda key, theta, x: theta * x + jax.random.normal(key)
    )
    problem = jd.Problem(model, jd.spaces.Box(1, 4), 1 + jd.utilities.information_gain())
    found = jd.sample(key, problem, num_replicates=4, num_steps=4000)
    grid = np.linspace(1, 4, 301)
    exact = np.average(grid, weights=(1 + np.log1p(grid**2) / 2) ** 4)
    assert found.designs.mean() == pytest.approx(exact, abs=0.06)


def test_negative_utilities_are_counted_and_can_be_shifted(key):
    problem = jd.Problem(models.SLOPE, models.UNIT, lambda data, theta, design: design + theta / 2)
    rejected = jd.sample(key, problem, num_replicates=2, num_steps=2000)
    assert rejected.num_negative > 0 and models.mentions(rejected, "negative")
    assert not jd.sample(
        key, problem, num_replicates=2, num_steps=2000, on_negative="shift"
    ).warnings
    with pytest.raises(jd.DesignError, match="shift"):
        jd.sample(
            key,
            jd.Problem(models.SLOPE, models.UNIT, problem.utility - 100),
            num_replicates=2,
            num_steps=10,
        )


CONFORMING = {
    "mueller": lambda: jd.mueller(models.TWO_PEAKS, 4, schedule=[1, 2, 4]),
    **{
        name: functools.partial(kernel, models.TWO_PEAKS, 4, num_particles=32)
        for name, kernel in KERNELS.items()
    },
    "abc.rejection": lambda: jd.abc.rejection(models.SLOPE, SEEN, num_particles=32),
    "abc.mcmc": lambda: jd.abc.mcmc(models.SLOPE, SEEN, 0.5, num_simulations=2),
    "abc.pmc": lambda: jd.abc.pmc(models.SLOPE, SEEN, num_particles=32),
    "abc.smc": lambda: jd.abc.smc(models.SLOPE, SEEN, num_particles=32, kernel="gaussian"),
}


@pytest.mark.parametrize("name", CONFORMING)
@pytest.mark.slow
def test_kernels_run_under_jit_vmap_and_scan_with_strict_promotion(key, name):
    kernel = CONFORMING[name]()

    def run(key):
        return run_inference_algorithm(key, kernel, 8, initial_position=0.5)[0].position

    with jax.numpy_rank_promotion("raise"):
        positions = jax.jit(jax.vmap(run))(jnp.stack([key, key, jax.random.key(1)]))
    assert np.isfinite(positions).all()
    np.testing.assert_array_equal(positions[0], positions[1])
    assert (positions[0] != positions[2]).any()
