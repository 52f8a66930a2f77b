"""Problems on which a shortcut of the search is wrong at its answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxdesign as jd
from jaxdesign.core import keys
from jaxdesign.estimators.information.table import RunTable
from jaxdesign.search import plan
from jaxdesign.search.check import Check
from jaxdesign.search.equivalence import efficiency_bound
from jaxdesign.search.finals import Race
from jaxdesign.search.stage import Candidates
from jaxdesign.spaces import Box, Choice, Integers, Runs, Simplex, Subset
from tests import models
from tests.search.test_table import scorer_of
from tests.trials.families import generate
from tests.trials.tables import best_rows
from tests.trials.utilities import Form

FISHER = jd.utilities.fisher()


def regression(rows, size):
    prior = dist.Normal(np.zeros(size), 1)
    return jd.from_distribution(prior, lambda theta, design: dist.Normal(rows(design) @ theta))


def log_determinant(rows):
    rows = np.asarray(rows, float)
    return np.linalg.slogdet(rows.swapaxes(-1, -2) @ rows)[1]


def tired_rows(loads):
    """The run after a load above 0.97 is a fifth as telling."""
    before = jnp.concatenate([0 * loads[..., :1], loads[..., :-1]], axis=-1)
    return jnp.stack([1 + 0 * loads, loads], -1) * jnp.where(before > 0.97, 0.2, 1)[..., None]


TIRED = jd.Problem(regression(tired_rows, 2), Runs(Box(0, 1), 4), FISHER)
TIRED_BEST = log_determinant(
    tired_rows(np.array(list(itertools.product([0, 0.9699, 1], repeat=4))))
).max()


@pytest.mark.brief
def test_runs_that_disturb_each_other_only_at_the_edge(key):
    result = jd.optimize(key, TIRED)
    assert log_determinant(tired_rows(result.design)) > TIRED_BEST - 0.02
    assert "depend on each other" in str(result.plan) and not result.warnings


def test_the_sweep_alone_catches_a_table_that_is_wrong(key, monkeypatch):
    monkeypatch.setattr(RunTable, "dependent_designs", lambda table, best: best[:0])
    result = jd.optimize(key, TIRED)
    assert log_determinant(tired_rows(result.design)) > TIRED_BEST - 0.1
    assert "better than the table's by" in " ".join(step.outcome for step in result.plan)


def test_no_bound_is_given_where_the_runs_do_not_add_up():
    scorer = scorer_of(TIRED)
    assert efficiency_bound(scorer, np.array([0, 1, 0, 1.0])) is None
    assert efficiency_bound(scorer, np.array([0, 0.5, 0, 0.5])) is None


@pytest.mark.slow
def test_two_rows_that_help_each_other_are_found(key):
    plain = np.random.default_rng(1).normal(size=(30, 3))

    def rows(picks):
        is_paired = (picks == 4).any(axis=-1) & (picks == 17).any(axis=-1)
        return jnp.asarray(plain)[picks] * jnp.where(is_paired, 3, 1)[..., None, None]

    result = jd.optimize(key, jd.Problem(regression(rows, 3), Subset(30, 4), FISHER))
    every = log_determinant(rows(np.array(list(itertools.combinations(range(30), 4)))))
    assert result.utility == pytest.approx(every.max(), abs=0.01)
    assert result.efficiency_bound is None


@pytest.mark.slow
def test_a_subset_with_correlated_noise_is_scanned_too(key):
    covariance, rows = np.eye(4) + 0.5, ROWS[:2000].astype(float)
    model = jd.from_distribution(
        LISTED.prior, lambda theta, x: dist.MultivariateNormal(x @ theta, covariance)
    )
    found = jd.optimize(key, jd.Problem(model, Subset(rows, 4), FISHER)).utility
    longest = rows[np.argsort(-(rows**2).sum(axis=1))[:40]]
    every = longest[np.array(list(itertools.combinations(range(40), 4)))]
    best = log_determinant(np.linalg.inv(np.linalg.cholesky(covariance)) @ every).max()
    assert found > best - 0.03


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1500, 5000, 10_000])
def test_a_small_budget_gives_a_good_design_or_a_warning(budget, key):
    problem = jd.Problem(regression(lambda x: x, 4), Runs(Box(-1, 1, 4), 8))
    result = jd.optimize(key, problem, budget=budget)
    gain = np.linalg.slogdet(np.eye(4) + result.design.T @ result.design)[1] / 2
    assert gain > 0.95 * 2 * np.log(9) or models.mentions(result, "design is in doubt")


ROWS = np.random.default_rng(5).standard_t(8, (30_000, 3)).astype("f")
LISTED = regression(lambda rows: rows, 3)


@pytest.mark.parametrize(
    "space", [Subset(ROWS, 4), *models.slow(Runs(Choice(ROWS), 4))], ids=["subset", "choices"]
)
def test_a_long_list_is_scanned_whole(space, key):
    result = jd.optimize(key, jd.Problem(LISTED, space, FISHER))
    options = {"is_distinct": isinstance(space, Subset), "num_starts": 5}
    best = best_rows(ROWS.astype(float), 4, Form(1e-9 * np.eye(3)), **options)
    efficiency = np.exp((log_determinant(result.design) - log_determinant(ROWS[best])) / 3)
    assert efficiency > 0.995 and not result.warnings
    spreads = (ROWS @ np.linalg.inv(result.design.T @ result.design) * ROWS).sum(axis=1)
    assert result.efficiency_bound == pytest.approx(3 / (4 * spreads.max()), rel=1e-3)


@pytest.mark.slow
def test_a_long_list_beside_another_factor(key):
    model = regression(lambda runs: runs["site"] * runs["gain"][:, None], 3)
    space = Runs({"site": Choice(ROWS), "gain": Box(0.2, 1)}, 4)
    found = jd.optimize(key, jd.Problem(model, space, FISHER)).utility
    best = best_rows(ROWS.astype(float), 4, Form(1e-9 * np.eye(3)), num_starts=5)
    assert found > log_determinant(ROWS[best]) - 0.02


@pytest.mark.slow
def test_a_list_that_no_table_can_scan_is_doubted(key):
    utility = lambda data, theta, rows: (data**2).sum()  # noqa: E731
    result = jd.optimize(key, jd.Problem(LISTED, Subset(ROWS, 2), utility), budget=300_000)
    assert models.mentions(result, "30,000 rows")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_plot_that_alone_has_its_label_is_still_refined(seed):
    """With four labels in four plots, leaving any plot out leaves a singular matrix."""

    def rows(plots):
        labels = jnp.repeat(jnp.eye(4)[plots["oven"]], 3, axis=0)
        heat = plots["heat"].reshape(-1, 1)
        return jnp.hstack([labels, labels * heat, labels * heat**2])

    space = Runs({"oven": Choice(list("abcd")), "heat": Runs(Box(-1, 1), 3)}, 4)
    result = jd.optimize(jax.random.key(seed), jd.Problem(regression(rows, 12), space, FISHER))
    assert result.utility == pytest.approx(4 * np.log(4), abs=0.01) and len(result.modes) == 1


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: (x > 0).sum() <= 2,
        *models.slow(lambda x: jnp.sort(x)[1] < 1e-5),
    ],
)
def test_blends_of_at_most_two_of_four_parts(rule, key):
    pairs = np.triu_indices(4, 1)
    model = regression(lambda x: jnp.hstack([x, x[:, pairs[0]] * x[:, pairs[1]]]), 10)
    result = jd.optimize(key, jd.Problem(model, Runs(Simplex(4), 10, where=rule), FISHER))
    # The lattice of pure parts and even pairs is the best design on the whole simplex.
    assert all(map(rule, result.design)) and result.utility > 12 * np.log(1 / 4) - 0.05


@pytest.mark.slow
def test_too_few_runs_of_a_label_are_refused_after_the_search(key):
    model = regression(lambda labels: jnp.eye(3)[labels], 3)
    with pytest.raises(ValueError, match="singular at every design"):
        jd.optimize(key, jd.Problem(model, Runs(Choice(list("abc")), 2), FISHER))


@pytest.mark.slow
def test_a_count_that_costs_nothing_goes_to_its_bound():
    prior = dist.Normal(np.array([0.0, 1.5]), 0.15)
    model = jd.from_distribution(
        prior, lambda t, run: dist.Binomial(run["n"], logits=t[0] + t[1] * run["x"])
    )
    problem = jd.Problem(model, Runs({"x": Box(-3, 3), "n": Integers(25, 30)}, 3))
    for seed in range(3):
        assert (jd.optimize(jax.random.key(seed), problem).design["n"] == 30).all()


@pytest.mark.slow
@pytest.mark.parametrize("utility", ["assurance", "discrimination"])
def test_the_table_steers_utilities_of_a_label(utility, key):
    case = generate("sensors", 1, utility)
    result = jd.optimize(key, case.statement.problem("likelihood"))
    assert case.score(result.design) > 0.98 * case.score(case.search())


@pytest.mark.parametrize("leader", range(3))
def test_a_permutation_of_the_winner_is_no_other_mode(leader):
    problem = jd.Problem(LISTED, Runs(Box(-1, 1, 3), 3), FISHER)
    winner = np.array([[0, 0, 1], [0, 1, 0], [1, 0, 0.0]])
    coded = np.stack([winner, winner[::-1], 1 - winner]).reshape(3, 9)
    # The three tie, so a device's rounding decides which of them wins.
    candidates = Candidates(np.roll(coded, -leader, axis=0), value=2.0)
    found, _ = Race()(keys.PILOT, candidates, scorer_of(problem))
    modes = found.coded[found.standing[2]].reshape(-1, 3, 3).tolist()
    assert sorted(map(sorted, modes)) == [sorted(winner.tolist()), sorted((1 - winner).tolist())]


def test_a_search_that_is_still_gaining_at_its_limit_says_so(key, monkeypatch):
    def plan_without_search(*given):
        *_, race, score = choose(*given)
        return [Check(share=0.5, most_sweeps=1), race, score]

    choose = plan.choose
    monkeypatch.setattr(plan, "choose", plan_without_search)
    assert models.mentions(jd.optimize(key, TIRED), "still improving")
