import json
import multiprocessing
import socket
from concurrent.futures import ProcessPoolExecutor

import blackjax
import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxdesign as jd
from tests import models, numpy_simulator


def line(design, data=None):
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    with numpyro.plate("runs", len(design)):
        numpyro.sample("y", dist.Normal(slope * design, 1), obs=data)


@pytest.mark.slow
def test_numpyro_model_and_its_draws(key):
    design, data = np.array([1.0, 2.0]), np.array([0.5, 2.0])
    model, space = jd.from_numpyro(line, "y", design), jd.spaces.Box(0, 2, shape=2)
    particles = jd.posterior(key, model, jd.Observed(pd.Series(data), pd.Series([1, 2])))
    assert particles.mean()["slope"] == pytest.approx(0.75, abs=0.04)
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(line), num_warmup=200, num_samples=4000, progress_bar=False
    )
    mcmc.run(key, design, data)
    for draws in (mcmc, particles.to_arviz()):
        found = jd.evaluate(
            key, jd.Problem(model, space, belief=jd.Particles.from_draws(draws)), design
        )
        assert found.value == pytest.approx(np.log(1 + 5 / 6) / 2, abs=0.03)


def test_blackjax_draws_become_a_belief(key):
    kernel = blackjax.normal_random_walk(lambda x: -((x - 3) ** 2).sum() / 2, jnp.full(1, 2.0))
    _, (states, _) = blackjax.util.run_inference_algorithm(
        key, kernel, 8000, initial_position=jnp.full(1, 3.0)
    )
    assert jd.Particles.from_draws(states).mean() == pytest.approx([3], abs=0.12)


class Decay(equinox.Module):
    noise: jax.Array

    def __call__(self, key, log_rate, time):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * time * y)
        solution = diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, 1, 0.1, 1.0, jnp.exp(log_rate), max_steps=16, throw=False
        )
        level = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)
        return level + self.noise * jax.random.normal(key)


@pytest.mark.brief
def test_diffrax_in_an_equinox_module_is_climbed_by_gradients(key):
    model = jd.Model(dist.Normal(0, 0.01), Decay(jnp.array(0.01)))
    problem = jd.Problem(model, jd.spaces.Box(0.1, 3), lambda data, theta, time: data * time)
    result = jd.optimize(key, problem, method="gradient", budget=3e5)
    assert "gradient" in result.method and result.design == pytest.approx(1, abs=0.05)


def external_problem(executor=None, function=numpy_simulator.arrivals):
    model = jd.Model(models.EXPONENTIAL, jd.external(function, like=0, executor=executor))
    return jd.Problem(model, models.UNIT, lambda count, rate, design: count - 10 * design**2)


@pytest.mark.slow
def test_external_results_do_not_depend_on_the_workers(key):
    def value(executor):
        return jd.evaluate(key, external_problem(executor), 0.5, num_samples=64).batch_means

    alone = value(None)
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(value(pool), alone)
    cluster = LocalCluster(
        n_workers=1, processes=False, dashboard_address=None, host="127.0.0.1", protocol="tcp://"
    )
    with cluster, Client(cluster) as client:
        np.testing.assert_array_equal(value(client.get_executor()), alone)


@pytest.mark.parametrize(("utility", "budget"), [("own", 20_000), ("information", 5000)])
@pytest.mark.slow
def test_optimize_honours_a_budget_of_external_simulations(key, utility, budget):
    calls = []
    problem = external_problem(
        function=lambda *args: calls.append(1) or numpy_simulator.arrivals(*args)
    )
    if utility == "information":
        problem = jd.Problem(problem.model, problem.space)
    result = jd.optimize(key, problem, budget=budget)
    assert len(calls) == result.num_simulations <= budget
    assert (
        result.design == pytest.approx(0.5, abs=0.12) if utility == "own" else result.design > 0.6
    )


def test_an_external_simulators_own_exception_is_shown(key):
    with pytest.raises(ZeroDivisionError, match="theta = "):
        jd.evaluate(key, external_problem(function=lambda *_: 1 // 0), 0.5)


SHARDED = """
import json, sys, jax
if len(sys.argv) > 1:
    address = "127.0.0.1:" + sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
import jaxdesign as jd
from tests import models
key, problem = jax.random.key(0), jd.Problem(models.SLOPE_WITH_LIKELIHOOD, models.UNIT)
def run(devices):
    chain = jd.sample(key, models.TWO_PEAKS, num_replicates=4, num_steps=300, devices=devices)
    seen = jd.Observed(1.0, 1.0)
    return [
        jd.evaluate(key, problem, 1.0, num_samples=8192, devices=devices).value,
        chain.designs.mean(),
        jd.posterior(key, models.SLOPE, seen, method="rejection", devices=devices).mean(),
    ]
print(json.dumps([float(value) for value in run("all")]))
"""


@pytest.mark.slow
def test_sharded_runs_agree_with_one_device(python):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [
        python(SHARDED, JAX_NUM_CPU_DEVICES="4"),
        *(python(SHARDED, port, rank) for rank in (0, 1)),
    ]
    key = jax.random.key(0)
    alone = [
        jd.evaluate(
            key, jd.Problem(models.SLOPE_WITH_LIKELIHOOD, models.UNIT), 1.0, num_samples=8192
        ).value,
        jd.sample(key, models.TWO_PEAKS, num_replicates=4, num_steps=300).designs.mean(),
        jd.posterior(key, models.SLOPE, jd.Observed(1.0, 1.0), method="rejection").mean(),
    ]
    for process in processes:
        output = process.communicate(timeout=240)[0]
        np.testing.assert_allclose(json.loads(output.splitlines()[-1]), alone, atol=2e-3)


def test_float64(python):
    script = """
import jax, jaxdesign as jd
from tests import models
key = jax.random.key(0)
belief = jd.posterior(key, models.SLOPE, jd.Observed(1.0, 1.0))
assert belief.values.dtype == "float64" and abs(belief.mean() - 0.5) < 0.06
problem = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, models.UNIT, belief=belief)
result = jd.optimize(key, problem, method="gradient", budget=2e5)
assert result.design.dtype == "float64" and result.design > 0.95
assert abs(result.utility - 0.203) < 0.03
assert jd.sample(key, models.TWO_PEAKS, num_replicates=100, num_steps=2000).designs.mean() > 0.8
"""
    assert python(script, JAX_ENABLE_X64="1").wait() == 0
