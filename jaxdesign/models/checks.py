"""Trials of a model before a long run: whether it is consistent."""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxdesign.core import keys, memory, precision, tracing, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models import programs
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief
from jaxdesign.models.profile import Profile

_FALSE_ALARMS = 1e-3  # a bound on their chance; the true one is several times lower
_MOST_PAIRS = 16384
_SHARE = 1 / 32  # of a call's simulations
_NEAREST = 3e-3  # of the distance between two draws of the belief
_MOST_WEIGHT = 3.0  # so that one wild pair cannot raise the alarm
_NUM_DESIGNS = 8
_MOST_ROUNDING = 0.2  # nats in a log likelihood; a gain errs by about half of its square
_LARGE_PLATE = 5  # members, whose effects then swamp a population's parameters


def blend(first: Array, second: Array, share: Array) -> Array:
    """Part of the way from one draw to another, except in whole numbers."""
    if first.dtype.kind != "f":
        return second
    is_whole = (first % 1 == 0) & (second % 1 == 0)
    return (
        trees.namespace(first)
        .where(is_whole, second, first + share * (second - first))
        .astype(first.dtype)
    )


def _near_pairs(belief: Belief, count: int) -> tuple[PyTree, PyTree]:
    """In random order. Informative data tell far thetas apart even with a wrong likelihood."""
    depths, coins = keys.generator(keys.PILOT).random((2, count))
    shares = np.minimum(_NEAREST ** (1.5 * depths - 0.5), 1)
    first, second = (programs.draws(belief, key, count) for key in keys.split(keys.PILOT, 2))
    near = jax.tree.map(lambda x, y: blend(x.T, y.T, shares).T, first, second)
    if belief.has_density:
        near = trees.select(programs.log_densities(belief, near) > -np.inf, near, second)
    return trees.select(coins < 0.5, (first, near), (near, first))


def miscalibration(log_odds: np.ndarray) -> str | None:
    """How the log odds of the true theta against the other are wrong, if they clearly are.

    Under the right likelihood, odds of size x point the wrong way with chance sigmoid(-x), and do
    so independently. Bernstein's inequality then bounds the chance of a false alarm.
    """
    sizes = np.abs(log_odds[~np.isnan(log_odds)]).astype(float)
    chances, weights = np.exp(-np.logaddexp(0, sizes)), np.minimum(sizes, _MOST_WEIGHT)
    excess = weights @ ((log_odds[~np.isnan(log_odds)] < 0) - chances)
    variance = weights**2 @ (chances * (1 - chances))
    if excess**2 <= 2 * np.log(2 / _FALSE_ALARMS) * (variance + _MOST_WEIGHT * abs(excess) / 3):
        return None
    return "overconfident" if excess > 0 else "underconfident"


def _disagreement(own: np.ndarray, other: np.ndarray) -> str | None:
    """From the log likelihoods of simulated data, under their own thetas and under others."""
    if (impossible := ~np.isfinite(own)).any():
        return (
            f"log_likelihood is NaN or infinite for {impossible.mean():.0%} of data simulated from "
            "the same theta, so it disagrees with the simulator. Check its support."
        )
    if fault := miscalibration(own - other):
        return (
            f"log_likelihood disagrees with the simulator: on simulated data it is {fault}. "
            "Check its mean, its scale (sd or variance) and the order (data, theta, design)."
        )
    return None


def _check_counts(
    data: PyTree, log_likelihoods: Callable[[PyTree], np.ndarray], is_suspect: bool
) -> None:
    """Refuse counts so large that rounding spoils their likelihood.

    Its third difference, over the least steps that the counts can take, is all rounding.
    """
    large = [leaf[precision.large_counts(leaf)] for leaf in jax.tree.leaves(data)]
    if not any(map(len, large)):
        return
    sizes = [np.abs(leaf.astype(float)).max(initial=0) for leaf in large]

    def lowered(leaf: np.ndarray, num_steps: int) -> np.ndarray:
        step = np.maximum(np.spacing(np.abs(leaf.astype(np.float32))), 1).astype(float)
        moved = leaf - num_steps * step * np.sign(leaf.astype(float))
        return np.where(precision.large_counts(leaf), moved, leaf).astype(leaf.dtype)

    logs = [log_likelihoods(jax.tree.map(partial(lowered, num_steps=n), data)) for n in range(4)]
    with np.errstate(invalid="ignore"):
        errors = np.abs(np.diff(np.array(logs, float), 3, axis=0)) / math.comb(6, 3) ** 0.5
    # Counts with a fixed total cannot take such steps.
    is_inexact = any(
        x.dtype.kind != "f" and size > precision.LAST_COUNT for x, size in zip(large, sizes)
    )
    if np.nan_to_num(errors, posinf=0).mean() > _MOST_ROUNDING or (is_suspect and is_inexact):
        raise precision.counts_refusal(max(sizes))


def likelihood_warnings(
    model: Model, belief: Belief, designs: PyTree, ledger: Ledger, most: float = math.inf
) -> list[str]:
    """Whether the likelihood is the simulator's density, on at most `most` simulations."""
    calls = programs.ModelCalls(model, trees.take(designs, 0))
    found, num_designs = calls.profile, min(trees.length(designs), _NUM_DESIGNS)
    most = min(most, _SHARE * min(found.defaults.simulations, ledger.budget), ledger.affords(1))
    if most < num_designs:
        return []
    count = memory.rows_per_chunk(calls.row_size, int(min(most, _MOST_PAIRS)))
    ledger.spend(count)
    truths, others = _near_pairs(belief, count)
    which = np.arange(count) * num_designs // count * (trees.length(designs) // num_designs)
    subkeys = keys.derive(keys.derive(keys.PILOT, -2), np.arange(count))
    data = calls.simulate(subkeys, truths, trees.take(designs, which))

    def log_likelihoods(data: PyTree, thetas: PyTree) -> np.ndarray:
        groups = (
            (*trees.take((data, thetas), which == row), trees.take(designs, row))
            for row in np.unique(which)
        )
        return np.concatenate([calls.paired(*group) for group in groups])

    own, other = log_likelihoods(data, truths), log_likelihoods(data, others)
    if found.uses_key:
        precision.check_draws("The simulated data", data)
    worked = trees.finite_rows(data)
    fault = _disagreement(own[worked], other[worked])
    _check_counts(data, lambda data: log_likelihoods(data, truths), is_suspect=bool(fault))
    if fault and found.factors_covariance:
        fault += f" A nearly singular covariance has the same effect. {tracing.SINGULAR_REMEDY}"
    return [fault] if fault else []


def cause_of_failures(model: Model, found: Profile) -> str | None:
    """Why every draw may have failed, through no fault of the simulator."""
    if not trees.finite_rows(programs.draws(model.prior, keys.PILOT, programs.BLOCK)).any():
        return (
            "The prior draws only NaN or inf. Check its parameters. A singular covariance does "
            f"this. {tracing.SINGULAR_REMEDY}"
        )
    if found.factors_covariance:
        return (
            "The model factors a covariance matrix, which gives NaN if it is singular, as where "
            f"two readings are the same. {tracing.SINGULAR_REMEDY} If it is not singular there, "
            "call the model and the utility with these values to see why."
        )
    return None


def key_warnings(found: Profile) -> list[str]:
    if found.uses_key:
        return []
    return [
        "The simulator ignores its key, so its data have no noise. If that is not intended, draw "
        "every random number from the key that it is given."
    ]


def plate_warnings(model: Model) -> list[str]:
    return [
        f"Theta includes {', '.join(plate.sites)} for each of the {plate.size} members of the "
        f"plate {plate.name!r}, so this design is for learning about each of them. To learn about "
        f"the population, pass subjects={plate.name!r} to from_numpyro. Otherwise name the sites "
        "that matter in the utility's about=."
        for plate in model.plates
        if plate.size >= _LARGE_PLATE and len(plate.sites) < len(model.prior.template())
    ]
