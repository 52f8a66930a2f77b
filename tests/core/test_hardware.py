"""An accelerator's programs, run on the CPU. `conftest` also lowers each program for CUDA."""

import types

import jax
import numpy as np
import pytest

import jaxdesign as jd
from jaxdesign.cli import check, main
from jaxdesign.core import hardware
from jaxdesign.core.user_code import current
from tests import models

QUICK = ("nested Monte Carlo", "a live campaign")


@pytest.fixture
def wide():
    with hardware.stepping(hardware.WIDE):
        yield


@pytest.mark.parametrize(
    "one",
    [
        pytest.param(one, marks=() if one.name in QUICK else pytest.mark.slow)
        for one in check.CHECKS
    ],
    ids=lambda one: one.name,
)
@pytest.mark.brief
def test_wide_steps_give_the_known_answers(one, wide, key):
    assert abs(one.error(key)) < one.tolerance


@pytest.mark.slow
def test_wide_steps_climb_and_learn(wide, key):
    problem = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, jd.spaces.Box(0, 1, 3))
    result = jd.optimize(key, problem, method="gradient")
    assert (result.design == 1).all() and result.utility == pytest.approx(np.log(2), abs=0.02)
    learned = models.gain(models.SLOPE, models.UNIT, 1.0, method="learned")
    assert learned == pytest.approx(np.log(2) / 2, abs=0.04)


def test_only_summaries_leave_the_device(key, monkeypatch):
    sizes, get = [], jax.device_get

    def counted(tree):
        sizes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        return get(tree)

    monkeypatch.setattr(jax, "device_get", counted)
    problem, totals = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, jd.spaces.Box(0, 1e3)), []
    for count in (4096, 8192):
        sizes.clear()
        assert "proposal" in jd.evaluate(key, problem, 1e3, num_samples=count).estimator
        totals.append(sum(sizes))
    assert totals[1] - totals[0] < 4096  # less than a byte for each outcome


def test_sizes_follow_the_default_device(monkeypatch):
    accelerator = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr(hardware, "_first_device", lambda platform: accelerator)
    assert hardware.steps().is_wide
    with jax.default_device(jax.devices("cpu")[0]):
        assert not hardware.steps().is_wide


@pytest.mark.brief
def test_products_are_exact_unless_the_user_has_chosen(key):
    def trace():
        prior = jd.Prior(lambda key: jax.random.normal(key, (2,)))
        model = current(jd.Model(prior, lambda key, theta, design: design @ theta))
        return str(jax.make_jaxpr(model.simulate)(key, np.ones(2), np.ones((2, 2))))

    assert "HIGHEST" in trace() and jax.config.jax_default_matmul_precision is None
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" not in trace()


def test_the_command_reports_beside_the_cpu_and_fails_on_a_wrong_answer(monkeypatch, capsys):
    monkeypatch.setattr(check, "CHECKS", [check.Check("sum", lambda key: 0.25, tolerance=0.5)])
    assert main(["check"]) == 0 and "+0.2500" in capsys.readouterr().out
    monkeypatch.setattr(check, "CHECKS", [check.Check("sum", lambda key: 0.75, tolerance=0.5)])
    monkeypatch.setattr(check, "_on_cpu", lambda seed: [(0.125, 1.0)])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert main(["check"]) == 1
    printed = capsys.readouterr()
    assert "+0.1250" in printed.out and "failed on the gpu: sum" in printed.err
