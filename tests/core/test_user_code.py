"""Every driver computes what the user's functions say now."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdesign as jd
from jaxdesign.core import fingerprint
from jaxdesign.core.user_code import UserCode, current
from tests import models

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)
SETTINGS = types.SimpleNamespace(factor=1.0)
WEIGHTS = np.ones(2)


@jax.jit
def jitted_helper(x):
    return SETTINGS.factor * x


@jax.jit
def jitted_weighting(x):
    return (WEIGHTS * x)[0]


def weighted_body(total, x):
    return total + (WEIGHTS * x)[0], None


def loop_body(total, x):
    return total + SETTINGS.factor * x, None


class Instrument:
    def read(self, x):
        return self.gain * x


INSTRUMENT = Instrument()


def edit(factor):
    SETTINGS.factor = INSTRUMENT.gain = WEIGHTS[0] = factor
    SETTINGS.helper = jnp.positive if factor == 1 else lambda x: x + x + x


@pytest.fixture(autouse=True)
def unedited():
    edit(1.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: SETTINGS.factor * x,
        lambda x: SETTINGS.helper(x),
        lambda x: (WEIGHTS * x)[0],
        lambda x: jax.jit(lambda x: (WEIGHTS * x)[0])(x),
        lambda x: jitted_helper(x),
        lambda x: jax.lax.scan(loop_body, 0.0, x[None])[0],
        lambda x: jitted_weighting(x),
        lambda x: jax.lax.scan(weighted_body, 0.0, x[None])[0],
        INSTRUMENT.read,
    ],
    ids=[
        "global",
        "helper",
        "array in place",
        "the same under jit",
        "jitted helper",
        "loop body",
        "array in a jitted helper",
        "array in a loop body",
        "bound method",
    ],
)
def test_an_edit_is_seen_and_only_an_edit_compiles(function, compilations):
    call, held, two = jax.jit(lambda held, x: held(x)), UserCode(function), np.float32(2)
    before = current(held)
    assert call(before, two) == 2
    compilations.clear()
    assert call(current(UserCode(function)), two) == 2 and not compilations
    edit(3.0)
    assert call(current(held), two) == 6
    assert jax.jit(lambda x: before(x))(two) == 2


def test_an_edit_in_place_is_seen_after_the_user_has_called_the_function():
    held, two = UserCode(lambda x: jitted_weighting(x)), np.float32(2)
    assert current(held)(two) == 2
    jitted_weighting(np.ones(2, np.float32))
    edit(3.0)
    assert current(held)(two) == 6


def test_a_driver_call_traces_each_function_once_and_lowers_nothing(monkeypatch):
    calls = []

    def simulate(key, theta, x):
        calls.append("simulate")
        return jnp.logaddexp(theta * x, WEIGHTS).sum() + jax.random.normal(key)

    def utility(y, theta, x):
        calls.append("utility")
        return y

    problem = jd.Problem(jd.Model(models.NORMAL, simulate), models.UNIT, utility)
    jd.evaluate(KEY, problem, 0.5, num_samples=64)
    calls.clear()
    monkeypatch.setattr(fingerprint, "of_program", calls.append)
    jd.evaluate(KEY, problem, 0.5, num_samples=64)
    assert sorted(calls) == ["simulate", "utility"]


def noisy(key, slope, x):
    return slope * x + jax.random.normal(key) / SETTINGS.factor


def noisy_log_likelihood(y, slope, x):
    return jax.scipy.stats.norm.logpdf(y, slope * x, 1 / SETTINGS.factor)


@pytest.mark.slow
def test_drivers_follow_an_edit_and_campaigns_and_kernels_keep_their_functions():
    model = jd.Model(models.NORMAL, noisy, noisy_log_likelihood)
    problem = jd.Problem(model, models.UNIT)
    peaked = jd.Problem(
        model, models.UNIT, lambda y, slope, x: jnp.exp(-((x * SETTINGS.factor - 0.9) ** 2) * 50)
    )
    campaign, kernel = jd.Campaign(problem, num_particles=4000), jd.mueller(peaked, 4)
    for factor in (1.0, 3.0):
        edit(factor)
        found = jd.evaluate(KEY, problem, 1.0, num_samples=8192)
        assert found.value == pytest.approx(np.log1p(factor**2) / 2, abs=4 * found.stderr)
    sd = jd.posterior(KEY, model, jd.Observed(1.0, 1.0)).std()
    assert sd == pytest.approx(10**-0.5, rel=0.1)
    assert campaign.observe(KEY, 1.0, 1.0).std() == pytest.approx(2**-0.5, rel=0.1)
    advance = lambda state, key: (kernel.step(key, state)[0], state.position)  # noqa: E731
    designs = jax.lax.scan(advance, kernel.init(0.9, KEY), jax.random.split(KEY, 500))[1]
    assert designs.mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(
    ("sample", "simulate"),
    [
        (lambda key: stats.norm.rvs(), models.scaled),
        (lambda key: np.random.default_rng().normal() + jax.random.normal(key), models.scaled),
        (lambda key: float(np.random.random() < 1e-9), models.scaled),
        (lambda key: jax.random.normal(KEY), models.scaled),
        (jax.random.normal, lambda key, theta, x: theta * x + np.random.normal()),
    ],
    ids=["SciPy", "in part", "rarely different", "fixed key", "simulator"],
)
def test_randomness_that_does_not_come_from_the_key_is_refused(sample, simulate):
    with pytest.raises(ValueError, match="key"):
        jd.Problem(jd.Model(jd.Prior(sample), simulate), models.UNIT)


def test_a_prior_that_is_constant_on_purpose():
    model = jd.Model(jd.Prior(lambda key: 2.0), models.scaled)
    found = jd.evaluate(KEY, jd.Problem(model, models.UNIT, lambda y, theta, x: y), 1.0)
    assert found.value == pytest.approx(2, abs=4 * found.stderr) and not found.warnings


def test_an_external_simulator_that_ignores_its_generator():
    def ignoring(rng, theta, x):
        return theta + np.random.default_rng(0).normal()

    for function, is_warned in ((ignoring, True), (lambda rng, theta, x: rng.normal(), False)):
        model = jd.Model(models.NORMAL, jd.external(function, like=0.0))
        problem = jd.Problem(model, models.UNIT, lambda y, theta, x: y)
        found = jd.evaluate(KEY, problem, 0.5, num_samples=64)
        assert models.mentions(found, "ignores its generator") == is_warned
