import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdesign as jd
from jaxdesign.core import memory, precision
from jaxdesign.spaces import Box, Choice, Subset, Times
from tests import models

KEY = jax.random.key(0)
CLOCK = 1.7e9 + np.arange(3.0)
COUNTING = jd.Model(models.NORMAL, lambda key, theta, x: jax.random.poisson(key, jnp.exp(theta)))


def external(function, like):
    model = jd.Model(models.NORMAL, jd.external(function, like))
    return jd.evaluate(KEY, jd.Problem(model, models.UNIT, lambda y, *_: y), 0.5, num_samples=512)


@pytest.mark.parametrize(
    "call",
    [
        lambda: Choice([10**9, 3 * 10**9]),
        lambda: Choice([0.0, 1e9, 1e9 + 1]),
        lambda: Subset(np.stack([CLOCK, np.arange(3)], axis=1), 2),
        lambda: Box(CLOCK[0], CLOCK[0] + 600),
        lambda: Box(0, 1e-50),
        lambda: Times(3, CLOCK[0], CLOCK[0] + 600),
        lambda: jd.Particles(CLOCK),
        lambda: jd.Model(stats.norm(1e9, 1), models.scaled),
        lambda: jd.posterior(KEY, models.SLOPE, jd.Observed(CLOCK, np.ones(3))),
        lambda: jd.posterior(KEY, models.SLOPE, jd.Observed(np.ones(3), CLOCK)),
        lambda: jd.posterior(KEY, models.SLOPE, [jd.Observed(y, 1.0) for y in CLOCK]),
        lambda: jd.posterior(KEY, models.SLOPE, jd.Observed(1.0, 3 * 10**9)),
        lambda: jd.posterior(KEY, COUNTING, jd.Observed(3 * 10**9, 1.0)),
        lambda: external(lambda rng, theta, x: 3 * 10**9 + rng.integers(9), like=0),
        lambda: external(lambda rng, theta, x: 1e9 + rng.normal(), like=0.0),
        lambda: models.gain(
            jd.Model(models.NORMAL, lambda *args: 1e9 + models.scaled(*args)), models.UNIT, 1.0
        ),
    ],
)
def test_a_cast_that_loses_something_is_refused(call):
    with pytest.raises(ValueError, match="jax_enable_x64.*rescale"):
        call()


@given(st.integers(0, 10**6), st.floats(-20, 20))
def test_ordinary_values_pass_in_any_units(seed, exponent):
    values = np.random.default_rng(seed).normal(100, 1, (20, 2)) * 10**exponent
    assert not precision.erased(values).any()
    assert not precision.erased(np.array([[0.3], [0.1 + 0.2]])).any()
    assert precision.erased(values + 1e9 * 10**exponent).all()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job", {"slurm/memory.max": "2000000000", "slurm/job/memory.max": "max"}),
        ("4:cpu:/\n3:memory:/job", {"memory/job/memory.limit_in_bytes": "2000000000"}),
    ],
    ids=["nested", "version 1"],
)
def test_the_memory_guard_reads_the_limits_of_its_own_cgroup(
    membership, files, tmp_path, monkeypatch
):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    with pytest.raises(ValueError, match="has 2.0 GB"):
        memory.require("", on_host=1e9)


def test_the_memory_guard_checks_host_and_device_apart(monkeypatch, tmp_path):
    monkeypatch.delattr("os.sysconf")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.setattr(memory, "_device_capacity", lambda: 1e6)
    memory.require("", on_host=1e6)
    with pytest.raises(ValueError, match="the device has"):
        memory.require("", on_device=1e6)
    with pytest.raises(ValueError, match="the machine has"):
        memory.require("", on_host=1e15)
