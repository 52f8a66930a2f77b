"""Slow simulators."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxdesign as jd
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
