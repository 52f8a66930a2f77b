"""A model of runs in which some readings are known only to lie beyond a limit, or missing."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models import distributions, masks
from jaxdesign.models.model import Model, Observed
from jaxdesign.models.prior import log_prob_in_support, sample_from
from jaxdesign.models.profile import profile_of

_NUM_SIMULATED = 256  # for each reading whose distribution has no CDF
_MISSING = 2  # in place of a side
_partial = jax.tree_util.Partial


class Limits(NamedTuple):
    """Of one run. Both trees are shaped like its data."""

    values: PyTree
    sides: PyTree  # -1 where a reading is at most its value, 1 where at least, and 0 where exact
    key: keys.Key  # for simulations, whose errors then average out over the runs


Design = tuple[PyTree, Limits | None]


def _log_chance_below(simulated: Array, limit: Array) -> Array:
    """From draws along the first axis, joined by straight lines so that it moves with theta.

    Beyond the least of them the chance falls exponentially, and no faster than a normal's.
    """
    is_below, count = simulated <= limit, len(simulated)
    before = jnp.where(is_below, simulated, -jnp.inf).max(axis=0)
    after = jnp.where(is_below, jnp.inf, simulated).min(axis=0)
    between = jnp.nan_to_num((limit - before) / (after - before))
    scale = jnp.maximum((simulated.mean(axis=0) - after) / np.log(count), 1e-3 * (after - limit))
    logs = jnp.where(
        is_below.any(axis=0), jnp.log(is_below.sum(axis=0) + between), (limit - after) / scale
    )
    return logs - np.log(count + 1)


def _simulated_log_chance(draw: Any, key: keys.Key, limit: Array, side: Array) -> Array:
    simulated = jax.vmap(draw)(keys.derive(key, jnp.arange(_NUM_SIMULATED)))
    sign = jnp.where(side > 0, -1.0, 1.0)
    return _log_chance_below(sign * simulated, sign * limit)


def _log_chance(part: Any, key: keys.Key, limit: Array, side: Array, is_count: bool) -> Array:
    with contextlib.suppress(NotImplementedError, AttributeError):
        below = part.cdf(limit.astype(trees.real_dtype()) - (is_count & (side > 0)))
        chances = jnp.where(side > 0, 1 - below, below)
        return jnp.log(jnp.maximum(jnp.nan_to_num(chances), jnp.finfo(chances.dtype).tiny))
    return _simulated_log_chance(lambda x: sample_from(part, keys.typed(x)), key, limit, side)


def _of_part(part: Any, key: keys.Key, value: Array, side: Array) -> Array:
    """One distribution of independent readings."""
    while type(part).__name__ == "Independent":
        part = getattr(part, "base_dist", None) or part.distribution
    drawn = sample_from(part, keys.typed(key))
    possible = masks.made_feasible(part, jnp.where(side == 0, value, drawn.astype(value.dtype)))
    if (exact := part.log_prob(possible)).shape != value.shape:
        raise NotImplementedError
    beyond = _log_chance(part, key, value, side, is_count=drawn.dtype.kind != "f")
    total = jnp.where(side == 0, exact, jnp.where(side == _MISSING, 0, beyond)).sum()
    return jnp.where(log_prob_in_support(part, possible) > -jnp.inf, total, -jnp.inf)


def _log_likelihood(model: Model, data: PyTree, theta: PyTree, design: Design) -> Array:
    settings, limits = design
    if limits is None:
        return model.log_prob(data, theta, settings)
    values, sides = jax.tree.leaves(data), jax.tree.leaves(limits.sides)
    if (parts := distributions.parts_of(model, theta, settings)) and len(parts) == len(values):
        return sum(_of_part(part, limits.key, *x) for part, *x in zip(parts, values, sides))
    if trees.size(data) > 1:
        raise NotImplementedError
    draw = lambda key: trees.flatten(model.draw_data(key, theta, settings))  # noqa: E731
    return _simulated_log_chance(draw, limits.key, trees.flatten(data), trees.flatten(sides))[0]


def _simulate(model: Model, key: Array, theta: PyTree, design: Design) -> PyTree:
    """A reading that lies beyond its limit becomes that limit, as it has in the observed data."""
    data, limits = model.simulate(key, theta, design[0]), design[1]
    if limits is None:
        return data

    def clipped(reading: Array, limit: Array, side: Array) -> Array:
        is_hidden = (side == _MISSING) | (side * (reading * 1.0 - limit) > 0)
        return jnp.where(is_hidden, limit, reading).astype(limit.dtype)

    return jax.tree.map(clipped, data, limits.values, limits.sides)


def censored(
    model: Model, groups: list[Observed], sides: list[PyTree]
) -> tuple[Model, list[Observed]]:
    """For stacks of runs. The model has no likelihood if that of these runs cannot be had."""
    found, key = [], keys.PILOT
    for group, own in zip(groups, sides):
        own = jax.tree.map(lambda x, side: np.where(np.isnan(x), _MISSING, side), group.data, own)
        group = group._replace(data=jax.tree.map(np.nan_to_num, group.data))
        is_censored = trees.flatten_rows(own).any(axis=1)
        limits = Limits(group.data, own, keys.derive(key, np.arange(len(is_censored))))
        for rows, part in ((~is_censored, None), (is_censored, limits)):
            if rows.any():
                data, design = trees.take((group.data, (group.design, part)), rows)
                found.append(group._replace(data=data, design=design))
    simulator = Model(model.prior, _partial(_simulate, model))._replace(doubts=model.doubts)
    is_external = profile_of(model, trees.take(groups[0].design, 0)).external
    if model.log_likelihood is None or is_external:
        return simulator, found
    try:
        for group in found:
            data, design = trees.take((group.data, group.design), 0)
            jax.eval_shape(_log_likelihood, model, data, model.prior.template(), design)
    except NotImplementedError:
        return simulator, found
    whole = Model(model.prior, simulator.simulate, _partial(_log_likelihood, model))
    return whole._replace(doubts=model.doubts), found
