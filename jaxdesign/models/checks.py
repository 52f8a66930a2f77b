"""Trials of a model before a long run: whether it is consistent."""

import math

import jax
import numpy as np

from jaxdesign.core import keys, memory, precision, trees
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
    own, other = (
        np.concatenate(
            [
                calls.paired(
                    trees.take(data, which == row),
                    trees.take(thetas, which == row),
                    trees.take(designs, row),
                )
                for row in np.unique(which)
            ]
        )
        for thetas in (truths, others)
    )
    if found.uses_key:
        precision.check_draws("The simulated data", data)
    worked = trees.finite_rows(data)
    if (impossible := ~np.isfinite(own[worked])).any():
        return [
            f"log_likelihood is NaN or infinite for {impossible.mean():.0%} of data simulated from "
            "the same theta, so it disagrees with the simulator. Check its support."
        ]
    if fault := miscalibration(own[worked] - other[worked]):
        return [
            f"log_likelihood disagrees with the simulator: on simulated data it is {fault}. "
            "Check its mean, its scale (sd or variance) and the order (data, theta, design)."
        ]
    return []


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
