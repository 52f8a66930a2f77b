"""The gradient of a criterion, as that of a weighted sum of a few draws' log densities.

Nothing is differentiated through the search for modes or the inner sample. A few draws of each
posterior stand for it, so a gradient costs little more than a value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import Array
from jaxdesign.estimators.importance.posteriors import Posteriors, systematic
from jaxdesign.estimators.terms import Differentiation, Outcomes, Scores, centred, shielded
from jaxdesign.models.model import Model

_FEW_PICKS, _MANY_PICKS = 2, 8  # a pathwise gradient of the gain is quiet with few


class Influence(NamedTuple):
    """Of some thetas' log densities on the utility, with axes (pick, outcome)."""

    thetas: Array  # flat
    pathwise: Array  # when the data move too
    score: Array  # when they are held fixed


def _total(coefficients: Array, logs: Array) -> Array:
    logs = logs.reshape(coefficients.shape)
    is_sound = jnp.isfinite(coefficients) & jnp.isfinite(logs)
    return (jnp.where(is_sound, coefficients, 0) * jnp.where(is_sound, logs, 0)).sum(axis=0)


def of_gain(
    subkeys: keys.Key, whole: Posteriors, given: Posteriors | None, how: Differentiation
) -> Influence:
    """`given` is the nuisance's posterior, given the truth's other entries."""
    count = _FEW_PICKS if how.holds_data is False else _MANY_PICKS

    def picked(posteriors: Posteriors, stream: int) -> tuple[Array, Array]:
        places = systematic(keys.derive(subkeys, stream), posteriors.shares(True), count)
        logs = jnp.take_along_axis(posteriors.log_likelihoods, places, axis=0)
        return posteriors.thetas_at(places), logs

    (thetas, logs), gains = picked(whole, 7), whole.gains()
    each = jnp.full(logs.shape, 1 / count)
    if given is None:
        known, of_known = whole.own_thetas[:1], jnp.ones_like(logs[:1])
        leads = logs + (gains.at_truth - gains.averaged) + centred(gains.averaged)
        score = jnp.concatenate([0 * of_known, leads / count])
    else:
        known, of_known = picked(given, 8)[0], each
        leads = centred(gains.at_truth - given.gains().at_truth)
        score = jnp.concatenate([leads * each, 0 * each])
    return Influence(jnp.concatenate([known, thetas]), jnp.concatenate([of_known, -each]), score)


def sums_over_shared(whole: Posteriors, how: Differentiation) -> bool:
    """Whether the shared draws of a gain are fewer than all the outcomes' picks together."""
    is_plain = how.holds_data is True and not (whole.own or how.may_fail or how.reaches_belief)
    return is_plain and len(whole.shared_thetas) < _MANY_PICKS * trees.length(whole.truths)


def shared_surrogate(model: Model, outcomes: Outcomes, whole: Posteriors) -> Array:
    """For each outcome: the score-function surrogate of the gain, with no picks."""
    gains, like = whole.gains(), trees.take(outcomes.thetas, 0)
    leads = whole.log_likelihoods + (gains.at_truth - gains.averaged) + centred(gains.averaged)
    coefficients = jax.lax.stop_gradient(whole.shares(with_truth=True) * leads)[1:]
    thetas = trees.unflatten(whole.shared_thetas, like)
    return _total(coefficients, model.log_prob_table(outcomes.data, thetas, outcomes.design))


def of_criterion(
    subkeys: keys.Key, posteriors: Posteriors, judge: Callable[[Array], Scores], shares: Array
) -> Influence:
    values, pulled_back = jax.vjp(lambda shares: judge(shares).values, shares)
    slopes = jnp.nan_to_num(pulled_back(jnp.ones_like(values))[0], posinf=0, neginf=0)
    slopes -= (shares * slopes).sum(axis=0)  # as the shares sum to one
    places = systematic(keys.derive(subkeys, 7), shares, _MANY_PICKS)
    pathwise = jnp.take_along_axis(slopes, places, axis=0) / _MANY_PICKS
    return Influence(
        posteriors.thetas_at(places), pathwise, pathwise + centred(values) / _MANY_PICKS
    )


def surrogate(model: Model, outcomes: Outcomes, found: Influence, how: Differentiation) -> Array:
    """For each outcome."""
    found, (count, size) = jax.lax.stop_gradient(found), found.score.shape
    thetas = trees.unflatten(found.thetas.reshape(count * size, -1), trees.take(outcomes.thetas, 0))
    data = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * count), outcomes.data)

    if how.may_fail:
        designs = trees.repeated(jax.tree.map(jnp.asarray, outcomes.design), count * size)
        logs = over_rows(model.log_prob, *shielded((data, thetas, designs)))
    else:
        logs = over_rows(lambda y, theta: model.log_prob(y, theta, outcomes.design), data, thetas)
    surrogates = _total(jnp.where(how.holds_data, found.score, found.pathwise), logs)
    if how.reaches_belief:
        surrogates += _total(found.score, over_rows(outcomes.belief.log_density, thetas))
    return surrogates
