"""`jaxdesign check`: known answers on whatever device is present, beside the CPU's."""

import argparse
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxdesign as jd
from jaxdesign.examples.normal import normal_model, normal_prior

_PACKAGES = ("jaxdesign", "jax", "jaxlib", "numpy", "scipy", "blackjax", "optax", "arviz")
_HADAMARD = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], float)
_NOISE = 0.03
_BEST_GAIN = 2 * np.log1p(4 / _NOISE**2)
_PRIOR = normal_prior(np.zeros(4), 1.0)


class Check(NamedTuple):
    name: str
    error: Callable[[jax.Array], float]
    tolerance: float  # about four standard errors


def _line(theta: jax.Array, design: jax.Array) -> tuple[jax.Array, float]:
    return design @ theta, _NOISE


def _regression(likelihood: bool, **options: Any) -> jd.Problem:
    model = normal_model(_PRIOR, _line, likelihood)
    utility = jd.utilities.information_gain(**options)
    return jd.Problem(model, jd.spaces.Box(-1, 1, (4, 4)), utility)


def _nested(key: jax.Array) -> float:
    return jd.evaluate(key, jd.examples.huan_marzouk(), [1.0], num_samples=8192).value - 3.377


def _fitted(key: jax.Array) -> float:
    """Rounded matrix products would lose whole nats here."""
    problem = _regression(likelihood=False, method="mixture", num_inner=4096)
    return jd.evaluate(key, problem, _HADAMARD, num_samples=8192).value - _BEST_GAIN


def _search(key: jax.Array) -> float:
    result = jd.optimize(key, _regression(likelihood=True), progress=False)
    gain = np.linalg.slogdet(np.eye(4) + result.design.T @ result.design / _NOISE**2)[1] / 2
    return max(gain - _BEST_GAIN, result.utility - _BEST_GAIN, key=abs)


def _chain(key: jax.Array) -> float:
    samples = jd.sample(key, jd.examples.paper(), num_replicates=50, num_steps=4000, progress=False)
    return samples.designs.mean() - 0.8994


def _toss(key: jax.Array, chance: jax.Array, tosses: jax.Array) -> jax.Array:
    return ((jax.random.uniform(key, (12,)) < chance) & (jnp.arange(12) < tosses)).sum()


def _toss_log_likelihood(heads: jax.Array, chance: jax.Array, tosses: jax.Array) -> jax.Array:
    return stats.binom.logpmf(heads, tosses, chance)


_UNIFORM = jd.Prior(jax.random.uniform, stats.uniform.logpdf)


def _abc(key: jax.Array) -> float:
    belief = jd.posterior(key, jd.Model(_UNIFORM, _toss), jd.Observed(1, 12), progress=False)
    return belief.mean() - 2 / 14


def _campaign(key: jax.Array) -> float:
    model = jd.Model(_UNIFORM, _toss, _toss_log_likelihood)
    campaign = jd.Campaign(jd.Problem(model, jd.spaces.Integers(1, 12)))
    for subkey in jax.random.split(key, 8):
        belief = campaign.observe(subkey, 1, campaign.propose(subkey).design)
    return belief.mean() - 9 / 98


CHECKS = (
    Check("nested Monte Carlo", _nested, 0.05),
    Check("a fitted posterior", _fitted, 0.15),
    Check("a search at 17 nats", _search, 0.2),
    Check("Mueller's chain", _chain, 0.02),
    Check("ABC", _abc, 0.015),
    Check("a live campaign", _campaign, 0.004),
)


def _outcome(check: Check, seed: int) -> tuple[float | str, float]:
    """The error, or what went wrong; and the seconds, with compilation."""
    started = time.perf_counter()
    error: float | str
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jd.DesignWarning)
            error = float(check.error(jax.random.key(seed)))
    except Exception as failure:  # the other checks still say something about the device
        error = f"{type(failure).__name__}: {failure}".splitlines()[0]
    return error, time.perf_counter() - started


def print_outcomes(seed: int) -> None:
    print(json.dumps([_outcome(one, seed) for one in CHECKS]))


def _on_cpu(seed: int) -> list[Any]:
    """In another process, as JAX picks its platform once."""
    done = subprocess.run(
        [sys.executable, "-c", f"import {__name__} as check; check.print_outcomes({seed})"],
        env={**os.environ, "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        text=True,
        check=False,
    )
    if done.returncode:
        return [("did not run", float("nan"))] * len(CHECKS)
    return json.loads(done.stdout.splitlines()[-1])


def _cells(error: float | str, seconds: float) -> str:
    return f"{'failed' if isinstance(error, str) else format(error, '+.4f'):>10}{seconds:8.1f} s"


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"{package} (not installed)"


def check(options: argparse.Namespace) -> None:
    backend, devices = jax.default_backend(), jax.devices()
    print(f"Python {platform.python_version()},", ", ".join(map(_version, _PACKAGES)))
    print(
        f"{len(devices)} x {devices[0].device_kind} ({backend}), {jnp.zeros(()).dtype}\n",
        flush=True,
    )
    references = [] if backend == "cpu" else _on_cpu(options.seed)
    places = [backend, "cpu"] if references else [backend]
    print(
        f"{'':22}{'allowed':>8}"
        + "".join(f"{f'{place} error':>10}{'time':>10}" for place in places)
    )
    failures = []
    for index, one in enumerate(CHECKS):
        error, seconds = _outcome(one, options.seed)
        beside = _cells(*references[index]) if references else ""
        print(f"{one.name:22}{one.tolerance:8.3f}{_cells(error, seconds)}{beside}", flush=True)
        if isinstance(error, str) or not abs(error) <= one.tolerance:
            failures.append(f"{one.name} ({error})")
    if failures:
        raise jd.DesignError(
            f"These checks failed on the {backend}: {'; '.join(failures)}. Do not trust its "
            "designs. JAX_PLATFORMS=cpu selects the CPU."
        )
    print(f"\nEvery answer on the {backend} is right. Times include compilation.")
