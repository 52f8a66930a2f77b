"""Compiled programs: two functions never share one, one function never needs two."""

from concurrent.futures import ThreadPoolExecutor

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies

import jaxdesign as jd
from jaxdesign.core.compilation import program
from jaxdesign.core.user_code import UserCode, current
from tests import models

pytestmark = pytest.mark.brief

STEPS = {
    "x / c": lambda x, c: x / c,
    "c / x": lambda x, c: c / x,
    "x - c": lambda x, c: x - c,
    "c - x": lambda x, c: c - x,
    "power": lambda x, c: x ** int(c),
    "flip": lambda x, c: x[::-1],
    "table": lambda x, c: x * np.array([c, 1]),
    "where": lambda x, c: jnp.where(x > c, x, c),
}
RECIPES = strategies.lists(
    strategies.tuples(strategies.sampled_from(list(STEPS)), strategies.sampled_from([2.0, 3.0])),
    min_size=1,
    max_size=2,
)
_applied = program()(lambda held, x: held(x))


@hypothesis.given(RECIPES, RECIPES)
def test_an_edited_function_is_never_taken_for_the_old_one(first, second):
    recipe, start = [], np.array([0.7, 5.1], np.float32)

    def function(x):
        for name, constant in recipe:
            x = STEPS[name](x, constant)
        return x

    for recipe[:] in (first, second):
        np.testing.assert_allclose(
            _applied(current(UserCode(function)), start), function(start), rtol=1e-5
        )


def test_an_edited_derivative_rule_is_seen(key):
    def tripled(slope):
        function = jax.custom_jvp(lambda x: 3 * x)
        function.defjvp(lambda values, steps: (function(values[0]), slope * steps[0]))
        return function

    helpers = [tripled(1.0)]
    model = jd.Model(
        models.NORMAL,
        lambda key, theta, x: models.scaled(key, helpers[0](theta), x),
        lambda y, theta, x: models.scaled_log_likelihood(y, helpers[0](theta), x),
    )
    problem = jd.Problem(model, models.UNIT, jd.utilities.fisher())
    jd.evaluate(key, problem, 1.0, num_samples=64)
    helpers[0] = tripled(3.0)
    assert jd.evaluate(key, problem, 1.0, num_samples=64).value == pytest.approx(
        np.log(9), abs=0.02
    )


def test_a_function_that_is_defined_again_is_not_compiled_again(key, compilations):
    def cell():
        model = jd.Model(
            jd.Prior(lambda key: jax.random.normal(key)), lambda key, theta, x: theta * x
        )
        return jd.evaluate(key, jd.Problem(model, models.UNIT, lambda y, theta, x: y**2), 0.5).value

    first = cell()
    compilations.clear()
    assert cell() == first and not compilations


def test_an_error_belongs_to_its_own_thread(key):
    def simulator(generator, theta, x):
        if x > 0.5:
            raise LookupError("mine")
        return generator.normal(7)

    model = jd.Model(models.NORMAL, jd.external(simulator, 0.0))
    problem = jd.Problem(model, models.UNIT, lambda y, theta, x: y)
    with ThreadPoolExecutor(4) as threads:
        calls = [
            threads.submit(jd.evaluate, key, problem, x, num_samples=256) for x in (0.0, 1.0) * 3
        ]
    assert [call.result().value for call in calls[::2]] == pytest.approx([7] * 3, abs=0.25)
    assert all(isinstance(call.exception(), LookupError) for call in calls[1::2])
