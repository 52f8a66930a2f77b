"""Slow simulators."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxdesign as jd
from jaxdesign.search.surface import fit_surface
from tests import models


def wave(generator, theta, times):
    return 2 * theta * np.sin(3 * times) + generator.normal(size=2)


def gain(times):
    return np.log1p(4 * (np.sin(3 * times) ** 2).sum()) / 2


class Counting(ThreadPoolExecutor):
    num_tasks = 0

    def submit(self, *task):
        self.num_tasks += 1
        return super().submit(*task)


@pytest.mark.slow
def test_few_simulations_find_the_design_and_resume(key, tmp_path):
    with Counting(2) as executor:
        model = jd.Model(models.NORMAL, jd.external(wave, np.zeros(2), executor))
        problem = jd.Problem(model, jd.spaces.Box(0, 1, shape=2))
        result = jd.optimize(key, problem, budget=3000, checkpoint=tmp_path / "run")
        assert executor.num_tasks <= result.num_simulations <= 3000
        assert gain(result.design) > 0.93 * np.log(3) and "refit" in result.method
        assert result.utility == pytest.approx(gain(result.design), abs=0.1 + 3 * result.stderr)
        before = executor.num_tasks
        again = jd.optimize(key, problem, budget=3000, checkpoint=tmp_path / "run")
    np.testing.assert_equal((again.design, again.utility), (result.design, result.utility))
    assert executor.num_tasks - before < before / 4


def test_without_a_checkpoint_a_task_holds_many_simulations(key):
    with Counting(2) as executor:
        model = jd.Model(models.NORMAL, jd.external(wave, np.zeros(2), executor))
        problem = jd.Problem(model, jd.spaces.Box(0, 1, 2), lambda data, theta, times: data.sum())
        found = jd.evaluate(key, problem, [0.5, 0.5], num_samples=8192)
    assert executor.num_tasks < found.num_simulations / 3


@pytest.mark.parametrize("height", [0.0, 1.0])
def test_a_surface_is_within_its_own_error_of_the_truth(height):
    generator = np.random.default_rng(0)
    places = generator.random((4000, 2))
    truth = height * np.sin(5 * places[:, 0]) * places[:, 1]
    values = truth + generator.exponential(size=4000) - 1
    surface = fit_surface(generator, places, values[:, None])
    misses = surface.means(places)[:, 0] - truth
    error = surface.errors(places, generator, 200).std()
    assert misses.std() < min(1.5 * error + 0.005, 0.08)
