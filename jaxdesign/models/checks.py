"""Trials of a model before a long run: what it costs, and whether it is consistent."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, memory, precision, tracing, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief

_NANOSECONDS_PER_OPERATION = 0.25
_EXTERNAL_NANOSECONDS = 2e5
_FALSE_ALARMS = 1e-3  # a bound on their chance; the true one is several times lower
_MOST_PAIRS = 16384
_TRIAL_NANOSECONDS = 3e8
_NEAREST = 3e-3  # of the distance between two draws of the belief
_MOST_WEIGHT = 3.0  # so that one wild pair cannot raise the alarm
_LARGE_PLATE = 5  # members, whose effects then swamp a population's parameters


class Profile(NamedTuple):
    """Times are guesses from the traces. They size default budgets, the same way in every run."""

    simulation_nanoseconds: float
    pair_nanoseconds: float  # for one more pair in a table of data by theta
    data_size: int
    summary_size: int
    external: bool
    uses_key: bool
    theta_nanoseconds: float  # for one more theta in that table, apart from its pairs
    has_loops: bool  # whose length depends on the draw, as an adaptive solver's does
    is_discrete: bool  # some of the data are integers


@functools.lru_cache(maxsize=64)
def _profile(layout: Any, shapes: tuple[Any, ...]) -> Profile:
    model, theta, design = jax.tree.unflatten(layout, shapes)
    arguments = (model, keys.PILOT, theta, design)
    traced = tracing.operations(Model.draw_data, *arguments)
    data = jax.eval_shape(Model.draw_data, *arguments)
    external = any("callback" in name and "debug" not in name for name, _ in traced)
    pair, per_theta, likelihood = 0.0, 0.0, []
    if model.log_likelihood is not None:
        # Only work on both axes of the table has a size that both primes divide.
        table = jax.vmap(jax.vmap(Model.log_prob, (None, 0, None, None)), (None, None, 0, None))
        rows = [
            jax.tree.map(lambda x, n=n: jax.ShapeDtypeStruct((n, *x.shape), x.dtype), tree)
            for n, tree in ((37, data), (41, theta))
        ]
        both = [
            op for op in tracing.operations(table, model, *rows, design) if op[1] % (37 * 41) == 0
        ]
        pair = 0.7 + 0.05 * tracing.cost(both) / (37 * 41)
        likelihood = tracing.operations(Model.log_prob, model, data, theta, design)
        per_theta = _NANOSECONDS_PER_OPERATION * tracing.cost(likelihood) + 8 * trees.size(theta)
    own = _NANOSECONDS_PER_OPERATION * tracing.cost(traced) + 8 * trees.size(theta) + 20
    return Profile(
        simulation_nanoseconds=own + (_EXTERNAL_NANOSECONDS if external else 0),
        pair_nanoseconds=pair,
        data_size=trees.size(data),
        summary_size=trees.size(jax.eval_shape(Model.summarise, model, data)),
        external=external,
        uses_key=tracing.arguments_needed(Model.draw_data, *arguments)[1],
        theta_nanoseconds=per_theta,
        has_loops=any(name == "while" for name, _ in traced + likelihood),
        is_discrete=any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(data)),
    )


def profile(model: Model, design: PyTree) -> Profile:
    leaves, layout = jax.tree.flatten((model, model.prior.template(), design))
    return _profile(layout, tuple(map(tracing.shape_of, leaves)))


def blend(first: Array, second: Array, share: Array) -> Array:
    """Part of the way from one draw to another, except in whole numbers."""
    if not jnp.issubdtype(first.dtype, jnp.floating):
        return second
    is_whole = (first % 1 == 0) & (second % 1 == 0)
    return jnp.where(is_whole, second, first + share * (second - first)).astype(first.dtype)


@program(is_brief=True)
def _likelihood_trial(model: Model, belief: Belief, designs: PyTree) -> tuple[PyTree, Array, Array]:
    """Data from one of two thetas, chosen by a coin, and their log likelihood under each."""

    def one(key: keys.Key, design: PyTree) -> tuple[PyTree, Array, Array]:
        first, second = (belief.draw_theta(keys.derive(key, index)) for index in range(2))
        # Near pairs, because informative data tell far ones apart even with a wrong likelihood.
        depth, coin = keys.uniform(keys.derive(key, 2), (2,))
        share = jnp.minimum(_NEAREST ** (1.5 * depth - 0.5), 1)
        near = jax.tree.map(lambda x, y: blend(x, y, share), first, second)
        if belief.has_density:
            near = trees.select(belief.log_density(near) > -jnp.inf, near, second)
        truth, other = trees.select(coin < 0.5, (first, near), (near, first))
        data = model.draw_data(keys.derive(key, 3), truth, design)
        pair = jax.tree.map(lambda x, y: jnp.stack([x, y]), truth, other)
        return data, *jax.vmap(model.log_prob, (None, 0, None))(data, pair, design)

    return jax.vmap(one)(keys.derive(keys.PILOT, jnp.arange(trees.length(designs))), designs)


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
    found = profile(model, trees.take(designs, 0))
    affordable = min(most, _TRIAL_NANOSECONDS / found.simulation_nanoseconds)
    count = memory.rows_per_chunk(
        found.data_size + trees.size(trees.take(designs, 0)),
        int(np.clip(affordable, 4, _MOST_PAIRS)),
    )
    data, own, other = _likelihood_trial(
        model, belief, trees.take(designs, np.arange(count) % trees.length(designs))
    )
    ledger.spend(count)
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
