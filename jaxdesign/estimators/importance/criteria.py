"""Any criterion as a function of each outcome's weighted draws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.estimator import WIDEST_GAP
from jaxdesign.estimators.importance.posteriors import Gains, Posteriors
from jaxdesign.estimators.terms import Outcomes, Scores, targets_of
from jaxdesign.models.model import Model
from jaxdesign.utilities.base import Criterion

_TRUSTED_SIZE = 30  # effective draws, below which a spread is not taken at its word


def gain_about_part(whole: Gains, rest: Gains, is_bound: bool) -> Gains:
    """The gain about all of theta, less that about the `rest` given the part."""
    # The lower bound on a difference takes the upper bound on what is subtracted.
    margin = jnp.minimum(rest.bound_gap, WIDEST_GAP) if is_bound else 0
    return Gains(
        at_truth=whole.at_truth - rest.at_truth - margin,
        averaged=whole.averaged - rest.averaged - margin,
        bound_gap=whole.bound_gap + rest.bound_gap,
        degeneracy=jnp.maximum(whole.degeneracy, rest.degeneracy),
    )


def judged(
    criterion: Criterion, points: Array, shares: Array, truth: Array, design: PyTree
) -> Scores:
    """One outcome's weighted targets."""
    degeneracy = (shares**2).sum()
    trust = jax.lax.stop_gradient(1 / (1 + (_TRUSTED_SIZE * degeneracy) ** 2))
    value = criterion.judge(points, shares, trust, truth, design)
    halves = jnp.where(jnp.arange(len(shares)) % 2 == jnp.arange(2)[:, None], shares, 0)
    masses = jax.lax.stop_gradient(halves.sum(axis=1))
    of_halves = jax.vmap(lambda half: criterion.judge(points, half, trust, truth, design))(
        jax.lax.stop_gradient(halves) / jnp.maximum(masses[:, None], 1e-30)
    )
    value = criterion.jackknifed(value, jax.lax.stop_gradient(of_halves), masses, trust)
    return Scores(jnp.where(degeneracy > 0, value, jnp.nan), 0.0, degeneracy)


def tested(
    criterion: Criterion, points: Array, shares: Array, truth: Array, design: PyTree
) -> Scores:
    """The same by the truth alone, for a likelihood that may be wrong."""
    value, degeneracy = criterion.tested(points, shares, truth, design), (shares**2).sum()
    return Scores(jnp.where(degeneracy > 0, value, jnp.nan), 0.0, degeneracy)


def in_chunks(function: Callable[..., PyTree], rows: PyTree, width: int) -> PyTree:
    """`vmap`, for a function whose arrays have `width` elements for each row."""
    chunk = memory.rows_per_chunk(width, 2**20)
    if trees.length(rows) <= chunk:
        return jax.vmap(function)(*rows)
    return jax.lax.map(lambda row: function(*row), rows, batch_size=chunk)


def of_classes(criterion: Criterion, masses: Array, prior: Array, truths: Array = None) -> Array:
    """Arrays have axes (class, outcome). Without `truths`, each class counts by its chance."""
    masses = masses / masses.sum(axis=0)
    logs = jnp.log(masses + 1e-30), jnp.log(prior)
    judge = jax.vmap(criterion.judge_classes, (1, None, None))
    scores = jax.vmap(judge, (None, None, 0))(*logs, jnp.arange(len(prior)))
    return (scores * (masses if truths is None else truths)).sum(axis=0)


def judgement(
    criterion: Criterion,
    model: Model,
    key: keys.Key,
    outcomes: Outcomes,
    posteriors: Posteriors,
    is_tested: bool = False,
) -> tuple[Callable[[Array], Scores], Array]:
    """The scores as a function of the draws' shares, and those shares."""
    own, like = posteriors.own_thetas, trees.take(outcomes.thetas, 0)
    count, size, width = own.shape
    rows = jnp.concatenate([own.reshape(-1, width), posteriors.shared_thetas])
    subkeys = jnp.concatenate([outcomes.subkeys, keys.derive(key, jnp.arange(len(rows) - size))])
    found = targets_of(criterion, model, subkeys, trees.unflatten(rows, like), outcomes.design)
    own, shared = found[: count * size].reshape(count, size, -1), found[count * size :]
    is_usable = trees.finite_rows(shared)
    shared = trees.select(is_usable, shared, shared[jnp.argmax(is_usable)])
    is_usable = jnp.concatenate([jnp.isfinite(own).all(axis=2), jnp.tile(is_usable[:, None], size)])
    # The truth is one of the draws only for a log score, where no chance may be zero.
    shares = posteriors.shares(criterion.is_in_nats, is_usable)

    def by_class(shares: Array) -> Scores:
        classes = jnp.arange(criterion.num_classes(like))
        is_own, is_shared = own[..., 0] == classes[:, None, None], shared[:, 0] == classes[:, None]
        masses = (is_own * shares[:count]).sum(axis=1) + is_shared @ shares[count:]
        prior = jnp.maximum(is_shared.sum(axis=1), 0.5) / len(shared)
        values = of_classes(criterion, masses, prior, is_own[:, 0] if is_tested else None)
        return Scores(values, degeneracy=(shares**2).sum(axis=0))

    def one(own: Array, shares: Array) -> Scores:
        score = tested if is_tested else judged
        if count == 1:
            return score(criterion, shared, shares[1:], own[0], outcomes.design)
        # A draw far out in a proposal's tail has no weight, but its square could overflow.
        points = trees.select(shares > 0, jnp.concatenate([own, shared]), own[0])
        return score(criterion, points, shares, own[0], outcomes.design)

    def by_points(shares: Array) -> Scores:
        each = len(shares) * (shared.shape[1] if count > 1 or criterion.needs_covariance else 1)
        return in_chunks(one, (jnp.swapaxes(own, 0, 1), shares.T), 4 * each)

    return by_class if criterion.num_classes(like) else by_points, shares
