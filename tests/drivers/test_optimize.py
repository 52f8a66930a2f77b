import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdesign as jd
from jaxdesign.examples import network
from tests import exact, models

ANNEALERS = ["mueller", "sir", "resampling_markov", "smc"]
GOAL = np.array([0.2, 0.5, 0.9])
CUBE = jd.spaces.Box(0, 1, shape=3)


@pytest.mark.parametrize("method", ["auto", ANNEALERS[-1], *models.slow(*ANNEALERS[:-1])])
def test_the_narrow_mode_wins_whatever_the_sign_offset_or_scale(method):
    for seed, (factor, offset) in enumerate([(1, 0), (1, -50), (1, 1000), (1e-8, 0), (1e8, 0)]):
        utility = factor * models.TWO_PEAKS.utility + offset
        problem = jd.Problem(models.SLOPE, models.UNIT, utility)
        result = jd.optimize(jax.random.key(seed), problem, method=method, budget=3e6)
        assert result.design == pytest.approx(0.85, abs=0.004)
        assert result.num_simulations <= 3e6 and result.warnings == []
    assert any(abs(mode.design - 0.25) < 0.1 for mode in result.modes) or method != "auto"


@pytest.mark.slow
def test_huan_and_marzouk_pair_and_no_recompilation(key, compilations):
    problem = jd.examples.huan_marzouk(2)
    first = jd.optimize(key, problem)
    compilations.clear()
    second = jd.optimize(jax.random.key(1), problem)
    assert not compilations
    np.testing.assert_allclose([first.design, second.design], [[0.2, 1]] * 2, atol=0.02)
    assert first.utility == pytest.approx(
        exact.huan_marzouk_gain(first.design), abs=4 * first.stderr + 0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "stage"), [("auto", "table"), ("gradient", "gradient")])
def test_pharmacokinetics_reaches_the_published_design(method, stage, key):
    result = jd.optimize(key, jd.examples.pharmacokinetics(), method=method, budget=4e5)
    assert stage in result.method and (np.diff(result.design.astype(float)) >= 0.25).all()
    assert (
        exact.pharmacokinetic_gain(result.design, 2500)
        > exact.pharmacokinetic_gain(exact.ACEBAYES, 2500) - 0.05
    )


@pytest.mark.slow
def test_design_and_learned_bound_train_together(key):
    def simulate(key, theta, design):
        return theta * jnp.sin(3 * design) + jax.random.normal(key, design.shape)

    def gain(design):
        return np.log1p((np.sin(3 * design) ** 2).sum()) / 2

    problem = jd.Problem(jd.Model(models.NORMAL, simulate), jd.spaces.Box(0, 1, shape=8))
    result = jd.optimize(key, problem, budget=10**6)
    achieved = gain(result.design)
    assert achieved > 0.98 * np.log(9) / 2 and result.kind == "lower bound"
    assert achieved - 0.1 < result.utility < achieved + 4 * result.stderr
    assert not result.flat


@pytest.mark.slow
def test_death_process_without_a_likelihood(key):
    result = jd.optimize(key, jd.examples.death_process())
    assert exact.death_information(result.design) > 0.98 * 0.1394


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key, theta, design: jax.random.bernoulli(key, design) * 1.0,
        lambda key, theta, design: (
            0.1 * design + jnp.where(jax.random.uniform(key, (3,)) < design, 0.9, 0)
        ),
        lambda key, theta, design: jax.lax.stop_gradient(design),
    ],
    ids=["discrete", "branch", "stopped"],
)
def test_wrong_pathwise_gradients_are_detected(key, simulate):
    def utility(data, theta, design):
        return jnp.sum(2 * GOAL * data - design**2)

    problem = jd.Problem(jd.Model(models.NORMAL, simulate), CUBE, utility)
    result = jd.optimize(key, problem, method="gradient", budget=3e6)
    assert "spsa" in result.method and models.mentions(result, "Pathwise")
    np.testing.assert_allclose(result.design, GOAL, atol=0.04)


def test_a_constraint_in_a_dict_of_mixed_spaces(key):
    doses = jd.spaces.Constrained(CUBE, lambda dose: dose.sum() <= 1)
    space = {
        "dose": doses,
        "days": jd.spaces.Integers(1, 400),
        "arm": jd.spaces.Choice([2.0, 7.0, 3.0]),
    }
    model = jd.Model(
        models.NORMAL, lambda key, theta, design: models.scaled(key, theta, design["dose"])
    )

    def utility(data, theta, design):
        distance = jnp.sum((design["dose"] - GOAL) ** 2) + (design["days"] / 100 - 1.5) ** 2
        return design["arm"] - distance + 0.1 * data.sum()

    design = jd.optimize(key, jd.Problem(model, space, utility), budget=4e6).design
    assert design["dose"].sum() <= 1 and design["arm"] == 7 and abs(design["days"] - 150) <= 5
    np.testing.assert_allclose(design["dose"], GOAL - 0.2, atol=0.04)


@pytest.mark.slow
def test_subset_of_stations_against_enumeration(key):
    example = network.monitoring_network(3)
    result = jd.optimize(key, jd.Problem(example.model, example.space), budget=4e6)
    gains = [
        exact.field_gain(network.COVARIANCE, s, 0.5) for s in itertools.combinations(range(20), 3)
    ]
    assert exact.field_gain(network.COVARIANCE, result.design, 0.5) > 0.99 * max(gains)


def test_a_flat_surface_is_reported_and_selection_does_not_flatter_it():
    def simulate(key, theta, design):
        return jax.random.normal(jax.random.fold_in(key, (design * 1e6).astype(int)))

    problem = jd.Problem(jd.Model(models.NORMAL, simulate), models.UNIT, lambda data, *_: data)
    results = [jd.optimize(jax.random.key(seed), problem, budget=2e5) for seed in range(20)]
    assert sum(result.flat and models.mentions(result, "flat") for result in results) >= 18
    assert abs(np.mean([result.utility / result.stderr for result in results])) < 4 / 20**0.5
