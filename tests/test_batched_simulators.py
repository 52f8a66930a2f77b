"""Black boxes that run many simulations at once, or in other processes."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxdesign as jd
from tests import models


def squares(simulator):
    return jd.Problem(jd.Model(models.NORMAL, simulator), models.UNIT, lambda y, *_: y**2)


@pytest.mark.parametrize("has_executor", [False, True])
def test_a_batched_simulator_gets_few_calls(key, has_executor):
    sizes = []

    def simulate(rng, thetas, designs):
        sizes.append(len(thetas))
        return rng.normal(thetas * designs, 2.0)

    with ThreadPoolExecutor(2) as pool:
        box = jd.external(simulate, 0.0, pool if has_executor else None, batched=True)
        found = jd.evaluate(key, squares(box), 1.0, num_samples=8192)
    assert found.value == pytest.approx(5, abs=4 * found.stderr)
    assert sum(sizes) == found.num_simulations and np.mean(sizes) > 32 and not found.warnings


def test_a_batch_of_the_wrong_shape_is_refused(key):
    box = jd.external(lambda rng, thetas, designs: rng.normal(), 0.0, batched=True)
    with pytest.raises(ValueError, match="for each theta"):
        jd.evaluate(key, squares(box), 1.0)


@pytest.mark.slow
def test_a_checkpoint_keeps_whole_batches(key, tmp_path):
    sizes = []

    def simulate(rng, thetas, designs):
        sizes.append(len(thetas))
        return rng.normal(thetas * designs, 0.5)

    box = jd.external(simulate, 0.0, batched=True)
    problem, path = jd.Problem(jd.Model(models.NORMAL, box), models.UNIT), tmp_path / "run"
    first = jd.optimize(key, problem, budget=1000, checkpoint=path)
    sizes.clear()
    again = jd.optimize(key, problem, budget=1000, checkpoint=path)
    assert again.utility == first.utility and not sizes


@pytest.mark.slow
def test_a_lambda_reaches_a_process_pool(key):
    simulate, lock = lambda rng, theta, design: rng.normal(theta), threading.Lock()  # noqa: E731
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        alone, pooled = (jd.external(simulate, 0.0, x)(key, 1.0, 0.0) for x in (None, pool))
        assert alone == pooled
        locked = jd.external(lambda rng, *_: lock and rng.normal(), 0.0, pool)
        with pytest.raises(TypeError, match="cannot be sent to another process"):
            jd.evaluate(jax.random.key(0), squares(locked), 1.0)
