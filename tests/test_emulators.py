"""Black boxes, against the likelihoods that they hide."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdesign as jd
from jaxdesign.estimators import traits
from jaxdesign.estimators.importance import term
from jaxdesign.likelihoods.base import Likelihood
from tests import models


def counts(generator, theta, hours):
    return generator.poisson(hours * np.exp(1 + theta / 2))


def problem_of(simulator, executor=None):
    model = jd.Model(models.NORMAL, jd.external(simulator, np.zeros(2, int), executor))
    return jd.Problem(model, jd.spaces.Box(0.1, 3, 2))


def assert_poisson(model):
    generator = np.random.default_rng(1)
    thetas, hours = generator.normal(size=500), generator.uniform(0.1, 3, (500, 2))
    data = counts(generator, thetas[:, None], hours)
    exact = stats.poisson.logpmf(data, hours * np.exp(1 + thetas[:, None] / 2)).sum(axis=1)
    assert abs(np.mean(exact - jax.jit(jax.vmap(model.log_likelihood))(data, thetas, hours))) < 0.08


def test_an_emulator_is_a_model_that_can_be_saved(key, tmp_path):
    problem = problem_of(counts)
    model = jd.emulate(key, problem)
    assert "10,000" in str(model) and not model.warnings
    model.save(tmp_path / "emulator.nc")
    loaded = jd.load(tmp_path / "emulator.nc", problem)
    assert_poisson(loaded)
    grid = np.linspace(-5, 5, 1001)
    shares = stats.norm.pdf(grid) * stats.poisson.pmf(17, 4 * np.exp(1 + grid / 2))
    belief = jd.posterior(key, loaded, jd.Observed([4, 13], [1.0, 3.0]))
    assert belief.mean() == pytest.approx(shares @ grid / shares.sum(), abs=0.1)
    with pytest.raises(ValueError, match="different problem"):
        jd.load(tmp_path / "emulator.nc", jd.Problem(models.SLOPE, models.UNIT))


@pytest.mark.slow
def test_simulations_from_elsewhere(key):
    generator = np.random.default_rng(0)
    thetas, hours = np.sort(generator.normal(size=3000)), generator.uniform(0.1, 3, (3000, 2))
    data, problem = counts(generator, thetas[:, None], hours), problem_of(lambda *_: 1 / 0)
    assert_poisson(jd.emulate(key, problem, simulations=(thetas, hours, data)))
    with pytest.raises(ValueError, match="3000 rows"):
        jd.emulate(key, problem, simulations=(thetas, hours, data[1:]))


def test_no_finished_simulation_is_lost(key, tmp_path):
    calls = []

    def failing(generator, theta, hours):
        calls.append(theta)
        if len(calls) == 302:
            raise KeyboardInterrupt
        return counts(generator, theta, hours)

    with pytest.raises(KeyboardInterrupt):
        jd.emulate(key, problem_of(failing), 400, checkpoint=tmp_path / "run")
    jd.emulate(key, problem_of(failing), 400, checkpoint=tmp_path / "run")
    assert len(calls) <= 400 + 1 + 6  # the one that was cut short, and those that identify the run


@pytest.mark.slow
def test_batches_run_on_a_local_dask_cluster(key):
    from dask.distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert_poisson(jd.emulate(key, problem_of(counts, client.get_executor()), 3000))


@pytest.mark.slow
def test_the_defaults_find_the_design(key):
    simulate = jd.external(lambda rng, size, angle: rng.normal(size * np.sin(angle), 0.3), like=0.0)
    result = jd.optimize(key, jd.Problem(jd.Model(models.NORMAL, simulate), jd.spaces.Box(0, 3)))
    assert result.design == pytest.approx(np.pi / 2, abs=0.25) and result.kind == "lower bound"
    assert result.utility == pytest.approx(np.log1p(1 / 0.09) / 2, abs=0.06)


@pytest.mark.slow
def test_numbers_that_only_name_sites_are_learned_one_by_one(key):
    rows = np.random.default_rng(0).normal(size=(40, 2))
    simulate = jd.external(lambda rng, theta, at: rng.normal(rows[at] @ theta), np.zeros(3))
    problem = jd.Problem(jd.Model(stats.norm(np.zeros(2), 1), simulate), jd.spaces.Subset(40, 3))
    result = jd.optimize(key, problem, budget=2000)
    every = rows[list(itertools.combinations(range(40), 3))]
    found, best = (
        np.linalg.slogdet(np.eye(2) + np.swapaxes(x, -1, -2) @ x)[1].max() / 2
        for x in (rows[result.design], every)
    )
    assert found > 0.95 * best
    assert result.utility == pytest.approx(found, abs=0.1 + 3 * result.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("is_missed_at_first", [False, True])
def test_a_shared_hidden_effect_is_noticed(is_missed_at_first, key, monkeypatch):
    def subject(generator, theta, x):
        return theta * x + generator.normal() + 0.5 * generator.normal(size=10)

    if is_missed_at_first:
        fit = traits.fit_emulator
        monkeypatch.setattr(traits, "fit_emulator", lambda *x: fit(*x)._replace(dependence=0.0))
    problem = jd.Problem(
        jd.Model(models.NORMAL, jd.external(subject, np.zeros(10))), jd.spaces.Box(-1, 1, 10)
    )
    result = jd.optimize(key, problem, budget=3000)
    assert "learned posterior" in result.estimator
    assert any("hidden cause" in step.reason + step.outcome for step in result.plan)
    assert result.design.std() > 0.8  # half at each end, so that the effect cancels


@pytest.mark.slow
def test_a_campaign_looks_again_at_designs_that_were_noise(key):
    def fringe(key, rate, time):
        return jax.random.bernoulli(key, 0.5 + 0.45 * jnp.cos(rate * time))

    campaign = jd.Campaign(jd.Problem(jd.Model(models.UNIFORM, fringe), jd.spaces.Box(0, 100)))
    for subkey in jax.random.split(key, 80):
        time = campaign.propose(subkey).design
        belief = campaign.observe(subkey, fringe(subkey, 0.62, time), time)
    assert time > 50 and belief.std() < 0.005
    assert belief.mean() == pytest.approx(0.62, abs=3.5 * belief.std())


@pytest.mark.slow
def test_a_campaign_on_a_black_box_warns_of_a_count_unlike_any(key):
    campaign = jd.Campaign(problem_of(counts), num_particles=2000)
    assert (campaign.propose(key).design > 2.5).all()
    assert not campaign.observe(key, [7, 9], [3.0, 3.0]).warnings
    assert models.mentions(
        campaign.observe(key, [5000, 9], [3.0, 3.0]), "far from every simulation"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "is_doubted"), [(2.0, True), (0.3, False)])
@pytest.mark.parametrize(
    "utility", [jd.utilities.information_gain, jd.utilities.posterior_variance]
)
def test_a_faint_signal_from_few_simulations_is_doubted(sd, is_doubted, utility, key):
    simulate = jd.external(lambda rng, size, angle: rng.normal(size * np.sin(angle), sd), like=0.0)
    problem = jd.Problem(jd.Model(models.NORMAL, simulate), jd.spaces.Box(0, 3), utility())
    assert models.mentions(jd.optimize(key, problem, budget=1000), "teach so little") == is_doubted


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "is_hidden"), [(0.0, False), (0.6, True)])
def test_a_walk_is_markov_until_noise_hides_it(noise, is_hidden, key):
    def walk(generator, theta, x):
        return theta * x + generator.normal(size=6).cumsum() + noise * generator.normal(size=6)

    model = jd.Model(models.NORMAL, jd.external(walk, np.zeros(6)))
    emulated = jd.emulate(key, jd.Problem(model, jd.spaces.Box(-1, 1, 6)), 4000)
    assert "the run before" in str(emulated)
    assert models.mentions(emulated, "depend on each other") == is_hidden


@pytest.mark.parametrize(
    ("lost", "degeneracy", "bound_gap", "words"),
    [
        (10.0, 0.5, 0.0, "The design is in doubt"),
        (3.0, 0.0, -3.0, "The design is in doubt"),
        (2.0, 0.0, -2.0, "it understates the gain"),
    ],
)
def test_no_other_diagnostic_hides_a_poor_emulator(lost, degeneracy, bound_gap, words, monkeypatch):
    monkeypatch.setattr(term, "lost_gain", lambda *_: lost)
    emulated = Likelihood("emulated", models.SLOPE, models.SLOPE, fit="a poor one")
    sampler = term.ImportanceSampling(jd.utilities.information_gain(), emulated)
    sampler = sampler._replace(traits=SimpleNamespace(target_size=lambda _: 1))
    assert words in sampler.doubt(degeneracy, bound_gap, value=20.0)
