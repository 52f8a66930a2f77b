"""One linear-Gaussian problem, whose answers are exact, stated in every way that we offer.

No optional argument is passed. The spellings below cover every pair of choices.
"""

import contextlib
import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxdesign as jd

NOISE, LAST = 0.5, 1.5
PILOT_X, PILOT_Y = np.array([0.3]), np.array([0.8])
TOLERANCE = 0.3  # of the augmented belief, whose kernel adds to the noise
GRID = np.linspace(0, LAST, 7)
PRIOR = {"b": dist.Normal(np.zeros(2), 1.0)}
GIVEN = np.array([0.25, 1.25])


def mean(theta, x):
    return theta["b"][0] * (1 - x) + theta["b"][1] * x


def simulate(key, theta, x):
    return mean(theta, x) + NOISE * jax.random.normal(key, x.shape)


def log_likelihood(y, theta, x):
    return jax.scipy.stats.norm.logpdf(y, mean(theta, x), NOISE).sum()


def program(x):
    theta = {"b": numpyro.sample("b", PRIOR["b"].to_event(1))}
    numpyro.sample("y", dist.Normal(mean(theta, x), NOISE).to_event(1))


def black_box():
    def in_numpy(generator, theta, x):
        return generator.normal(mean(theta, x), NOISE)

    return jd.Model(PRIOR, jd.external(in_numpy, np.zeros(2)))


MODELS = {
    "likelihood": lambda: jd.Model(PRIOR, simulate, log_likelihood),
    "distribution": lambda: jd.from_distribution(
        PRIOR, lambda b, x: dist.Normal(mean(b, x), NOISE)
    ),
    "simulator": lambda: jd.Model(PRIOR, simulate),
    "external": black_box,
    "numpyro": lambda: jd.from_numpyro(program, "y", np.zeros(2)),
}
SPACES = {
    "box": lambda: jd.spaces.Box(0, LAST, 2),
    "times": lambda: jd.spaces.Times(2, 0, LAST),
    "subset": lambda: jd.spaces.Subset(GRID, 2),
    "runs": lambda: jd.spaces.Runs(jd.spaces.Box(0, LAST), 2, where=lambda x: abs(x - 0.75) > 0.2),
}
UTILITIES = {
    "gain": lambda: None,
    "part": lambda: jd.utilities.information_gain(lambda theta: theta["b"][0]),
    "variance": jd.utilities.posterior_variance,
    "precision": lambda: jd.utilities.posterior_precision(log=True),
    "fisher": jd.utilities.fisher,
}
CHOICES = {
    "model": list(MODELS),
    "belief": ["prior", "posterior", "draws", "weighted", "importance", "augmented"],
    "utility": list(UTILITIES),
    "space": list(SPACES),
    "call": ["optimize", "evaluate", "compare", "windows", "campaign", "function"],
    "bits": ["32", "64"],
}


def rows(x):
    return np.stack([1 - np.asarray(x, float), np.asarray(x, float)], axis=1)


def belief_of(name):
    """And its exact precision."""
    model, pilot = MODELS["likelihood"](), jd.Observed(PILOT_Y, PILOT_X)
    variance = NOISE**2 + (TOLERANCE**2 if name == "augmented" else 0)
    precision = np.eye(2) + rows(PILOT_X).T @ rows(PILOT_X) / variance
    covariance = np.linalg.inv(precision)
    exact = stats.multivariate_normal(covariance @ rows(PILOT_X).T @ PILOT_Y / variance, covariance)
    wide = 1.3 * np.random.default_rng(0).normal(size=(8000, 2))
    makers = {
        "prior": lambda: None,
        "posterior": lambda: jd.posterior(jax.random.key(1), model, pilot),
        "draws": lambda: jd.Particles({"b": exact.rvs(2000, random_state=0)}),
        "weighted": lambda: jd.Particles(
            {"b": wide}, exact.logpdf(wide) + (wide**2).sum(axis=1) / 3.38
        ),
        "importance": lambda: jd.beliefs.importance(model, pilot),
        "augmented": lambda: jd.beliefs.augmented(model, pilot, TOLERANCE, 1, "gaussian"),
    }
    return makers[name](), np.eye(2) if name == "prior" else precision


def exact_utility(name, known, x):
    information = rows(x).T @ rows(x) / NOISE**2
    before, after = np.linalg.inv(known), np.linalg.inv(known + information)
    return {
        "gain": np.log(np.linalg.det(before) / np.linalg.det(after)) / 2,
        "part": np.log(before[0, 0] / after[0, 0]) / 2,
        "variance": -np.trace(after),
        "precision": -np.linalg.slogdet(after)[1],
        "fisher": np.log(max(np.linalg.det(information), 1e-30)),
    }[name]


def pairs_of(spelling):
    return set(itertools.combinations(enumerate(spelling), 2))


def covering_spellings():
    every = list(itertools.product(*CHOICES.values()))
    every = [every[row] for row in np.random.default_rng(0).permutation(len(every))[:1500]]
    missing, chosen = set().union(*map(pairs_of, every)), []
    while missing:
        chosen.append(max(every, key=lambda one: len(pairs_of(one) & missing)))
        missing -= pairs_of(chosen[-1])
    return chosen


def cases():
    spellings = covering_spellings()
    quick = [
        one
        for one in spellings
        if one[0] != "external" and one[2] != "part" and one[4] in ("evaluate", "optimize")
    ][:2]
    for one in spellings:
        name, marks = "-".join(one), [] if one in quick else [pytest.mark.slow]
        yield pytest.param(*one, id=name, marks=marks)


@contextlib.contextmanager
def precision_of(bits):
    jax.config.update("jax_enable_x64", bits == "64")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize(list(CHOICES), list(cases()))
def test_a_spelling_gives_the_exact_answer(model, belief, utility, space, call, bits, key):
    with precision_of(bits):
        known, precision = belief_of(belief)
        problem = jd.Problem(MODELS[model](), SPACES[space](), UTILITIES[utility](), known)

        def exact(x):
            return exact_utility(utility, precision, x)

        if call == "windows":
            if space == "subset":
                with pytest.raises(ValueError, match="Box or Times"):
                    jd.windows(key, problem, GIVEN)
                return
            found = jd.windows(key, problem, GIVEN)
            tried = np.random.default_rng(0).uniform(found.low, found.high, (400, 2))
            tried = [x for x in tried if space != "runs" or (abs(x - 0.75) > 0.2).all()]
            assert np.mean([problem.efficiency(exact(x), exact(GIVEN)) for x in tried]) > 0.91
            return
        if call == "function" and model == "external":
            with pytest.raises(TypeError, match="jd.emulate"):
                jd.expected_utility(problem)
            return
        if call == "function":
            values = jax.vmap(jd.expected_utility(problem), (0, None))(
                jax.random.split(key, 16), GIVEN
            )
            design, value, error = GIVEN, values.mean(), float(stats.sem(values))
        elif call == "evaluate":
            found = jd.evaluate(key, problem, GIVEN)
            design, value, error = GIVEN, found.value, found.stderr
        elif call == "compare":
            found = jd.compare(key, problem, {"given": GIVEN, "ends": [0, LAST]})
            design, value, error = GIVEN, found.utility[0], found.stderr[0]
        else:
            found = (
                jd.optimize(key, problem)
                if call == "optimize"
                else jd.Campaign(problem).propose(key)
            )
            design, value, error = found.design, found.utility, found.stderr
            allowed = [
                x for x in itertools.combinations(GRID, 2) if problem.space.contains(np.array(x))
            ]
            assert problem.efficiency(exact(design), max(map(exact, allowed))) > 0.93
        slack = 0.02 if utility == "variance" else 0.06
        assert value == pytest.approx(exact(design), abs=slack + 3 * error, rel=0.03)


@pytest.mark.slow
def test_a_stored_table_gives_the_exact_answer(key):
    generator = np.random.default_rng(0)
    thetas = generator.normal(size=(4000, 2))
    data = generator.normal(thetas @ rows(GRID).T, NOISE)
    model = jd.from_simulations({"b": thetas}, data, candidates=GRID)
    found = jd.evaluate(key, jd.Problem(model, SPACES["subset"]()), GIVEN)
    exact = exact_utility("gain", np.eye(2), GIVEN)
    assert found.value == pytest.approx(exact, abs=0.06 + 3 * found.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "bits"), list(zip(MODELS, itertools.cycle(CHOICES["bits"]))))
def test_each_model_is_checked_rehearsed_and_decided_on(model, bits, key):
    with precision_of(bits):
        space, model = jd.spaces.Times(2, 0, LAST, step=0.25), MODELS[model]()
        after = np.linalg.inv(np.eye(2) + rows(GIVEN).T @ rows(GIVEN) / NOISE**2)
        frame = jd.rehearse(key, jd.Problem(model, space), GIVEN).to_frame()
        assert frame.rmse.tolist() == pytest.approx(np.diag(after) ** 0.5, rel=0.06)
        assert frame.coverage.tolist() == pytest.approx([0.9, 0.9], abs=0.03)
        utility = jd.utilities.decision(lambda theta: [0, theta["b"][0]])
        found = jd.evaluate(key, jd.Problem(model, space, utility), GIVEN)
        exact = ((1 - after[0, 0]) / (2 * np.pi)) ** 0.5
        assert found.value == pytest.approx(exact, abs=0.005 + 3 * found.stderr)
        data = np.random.default_rng(0).normal(rows(GIVEN) @ [1, -1], NOISE, (4, 2))
        check = jd.check_fit(key, model, [jd.Observed(y, GIVEN) for y in data])
        precision = np.eye(2) + 4 * rows(GIVEN).T @ rows(GIVEN) / NOISE**2
        fitted = rows(GIVEN) @ np.linalg.solve(precision, rows(GIVEN).T @ data.sum(0) / NOISE**2)
        assert check.to_frame().predicted.tolist() == pytest.approx(np.tile(fitted, 4), abs=0.12)
        assert not check.warnings
