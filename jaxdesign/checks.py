"""Trials of a model before a long run: what it costs, and whether it is consistent."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, tracing, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.run import Run
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.model import Model
from jaxdesign.prior import Belief

_NANOSECONDS_PER_OPERATION = 0.25
_EXTERNAL_NANOSECONDS = 2e5
_ALARM = 5.5  # standard errors


class Profile(NamedTuple):
    """Times are guesses from the traces. They size default budgets, the same way in every run."""

    simulation_nanoseconds: float
    pair_nanoseconds: float  # for one more pair in a table of data by theta
    data_size: int
    summary_size: int
    external: bool
    uses_key: bool


@functools.lru_cache(maxsize=64)
def _profile(layout: Any, shapes: tuple[Any, ...]) -> Profile:
    model, theta, design = jax.tree.unflatten(layout, shapes)
    arguments = (model, keys.PILOT, theta, design)
    traced = tracing.operations(Model.draw_data, *arguments)
    data = jax.eval_shape(Model.draw_data, *arguments)
    external = any("callback" in name and "debug" not in name for name, _ in traced)
    pair = 0.0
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
    own = _NANOSECONDS_PER_OPERATION * tracing.cost(traced) + 8 * trees.size(theta) + 20
    return Profile(
        own + external * _EXTERNAL_NANOSECONDS,
        pair,
        trees.size(data),
        trees.size(jax.eval_shape(Model.summarise, model, data)),
        external,
        tracing.depends_on_argument(
            lambda key, *rest: Model.draw_data(rest[0], key, *rest[1:]),
            keys.PILOT,
            model,
            theta,
            design,
        ),
    )


def profile(model: Model, design: PyTree) -> Profile:
    leaves, layout = jax.tree.flatten((model, model.prior.template(), design))
    return _profile(layout, tuple(map(tracing.shape_of, leaves)))


@program("count")
def _likelihood_trial(
    model: Model, belief: Belief, design: PyTree, *, count: int
) -> tuple[Array, ...]:
    """For each draw: its own log likelihood, whether it worked, and its pairs' test statistics."""
    subkeys = keys.derive(keys.PILOT, jnp.arange(count))
    thetas = over_rows(belief.draw_theta, keys.derive(subkeys, 0))
    data = model.draw_data_rows(keys.derive(subkeys, 1), thetas, design)
    across_data = jax.vmap(model.log_prob, (0, None, None))
    table = jax.vmap(across_data, (None, 0, None))(data, thetas, design)
    own, worked = jnp.diagonal(table), trees.finite_rows(data)
    half = jnp.tanh(jnp.nan_to_num(own[None] - table) / 2)
    half = jnp.where(worked[None] & worked[:, None], half, 0)
    terms = jnp.stack([half, half**3]) * (1 - half)[None]
    return own, worked, terms.sum(axis=1) + terms.sum(axis=2)


def likelihood_warnings(
    model: Model, belief: Belief, design: PyTree, run: Run, count: int
) -> list[str]:
    """Whether the likelihood's odds between two thetas are calibrated on simulated data.

    If it is the simulator's density, the log ratio x of the true theta to another has a density
    with p(x) = exp(x) p(-x), so any odd function of x, times sigmoid(-x), has mean zero.
    """
    own, worked, sums = _likelihood_trial(model, belief, design, count=count)
    run.spend(count)
    own = own[worked]
    if (impossible := ~np.isfinite(own)).any():
        return [
            f"log_likelihood is NaN or infinite for {impossible.mean():.0%} of data simulated from "
            "the same theta, so it disagrees with the simulator. Check its support."
        ]
    if len(own) < 16:
        return []
    for means in sums[:, worked] / len(own):
        if abs(means.mean() / 2) > _ALARM * means.std() / len(own) ** 0.5 + 1e-5:
            fault = "overconfident" if means.mean() < 0 else "underconfident"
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
