"""Studies of many subjects, scored without the library."""

import time

import jax
import numpy as np
from scipy import optimize

import jaxdesign as jd
from jaxdesign.examples.cohorts import DOSE, GUESS, USUAL_HOURS
from tests import mixed
from tests.benchmarks.designs import NUM_SEEDS

FIRST_SEED = 1000


def _curve(clearance, volume, absorption, times):
    rate = clearance / volume
    return (
        DOSE
        * absorption
        / (volume * (absorption - rate))
        * (np.exp(-rate * times) - np.exp(-absorption * times))
    )


def first_order(thetas, times):
    """PopED's matrix for 32 subjects, in the logs of the parameters, by complex steps."""
    typical, variances = thetas[:, :3].T[..., None], thetas[:, 3:, None, None]
    mean = _curve(*typical, times)
    slopes = np.stack(
        [
            _curve(*typical * (1 + 1e-20j * axis[:, None, None]), times).imag * 1e20
            for axis in np.eye(3)
        ],
        axis=1,
    )
    identity = np.broadcast_to(np.eye(len(times)), (len(thetas), 1, len(times), len(times)))
    parts = [slopes[..., None] * slopes[:, :, None], identity * mean[:, None, None] ** 2, identity]
    parts = np.concatenate(parts, axis=1) * variances
    precision = np.linalg.inv(parts.sum(axis=1))
    matrix, scaled = np.zeros((len(thetas), 8, 8)), precision[:, None] @ parts
    matrix[:, :3, :3] = slopes @ precision @ np.swapaxes(slopes, 1, 2)
    matrix[:, 3:, 3:] = np.einsum("npab,nqba->npq", scaled, scaled) / 2
    return 32 * matrix


def _timed(seed, problem):
    jax.clear_caches()
    started = time.perf_counter()
    result = jd.optimize(jax.random.key(FIRST_SEED + seed), problem)
    return result, time.perf_counter() - started


def warfarin():
    guess = np.array([list(GUESS.values())])
    thetas = guess * np.exp(0.5 * np.random.default_rng(0).normal(size=(2000, 8)))

    def determinant(times):
        return np.linalg.slogdet(first_order(guess, times)[0])[1] - 2 * np.log(guess).sum()

    def gain(times, count=None):
        return (
            np.linalg.slogdet(np.eye(8) + 0.25 * first_order(thetas[:count], times))[1].mean() / 2
        )

    ends = [
        optimize.minimize(
            lambda logs: -gain(np.exp(logs), 128), start, bounds=[np.log([0.01, 120])] * 8
        ).x
        for start in np.random.default_rng(1).uniform(-2, 4.7, (12, 8))
    ]
    best = max(gain(np.exp(end)) for end in ends)
    print(
        f"usual times: {determinant(USUAL_HOURS):.4f} and {gain(USUAL_HOURS):.3f}; best {best:.3f}"
    )
    for seed in range(NUM_SEEDS):
        for local, score in ((True, determinant), (False, gain)):
            result, seconds = _timed(seed, jd.examples.warfarin(local=local))
            print(
                f"  {'local' if local else 'Bayesian'}: {score(result.design.astype(float)):.3f}, "
                f"reported {result.utility:.3f}, {seconds:.0f} s, {len(result.warnings)} warnings",
                flush=True,
            )


def mixed_models():
    for count in (5, 50, 500):
        for likelihood in (True, False):
            problem = jd.Problem(mixed.model(count, likelihood), jd.spaces.Times(3, -1, 2))
            result, seconds = _timed(count + likelihood, problem)
            gain = mixed.gain([count], [result.design])
            best = max(mixed.gain([count], [[-1, middle, 2]]) for middle in np.linspace(-1, 2, 61))
            print(
                f"{count} subjects, likelihood {likelihood}: efficiency {np.exp(gain - best):.3f}; "
                f"reports {result.utility:.3f} for {gain:.3f}; {seconds:.0f} s",
                flush=True,
            )
