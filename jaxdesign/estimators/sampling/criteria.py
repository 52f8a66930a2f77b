"""Any criterion of each outcome's weighted draws, and how it depends on each draw's likelihood."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.weights import systematic
from jaxdesign.estimators.nested.reweighting import judged
from jaxdesign.estimators.sampling.posteriors import Outcomes, Posteriors
from jaxdesign.estimators.terms import Gradient, Scores, targets_of
from jaxdesign.likelihoods.base import Likelihood
from jaxdesign.models.model import Model
from jaxdesign.models.programs import in_blocks
from jaxdesign.utilities.base import Criterion

# The belief's share in an emulated posterior, so that one outcome that it botches costs few nats.
_DISTRUST = 0.005
_TARGET_BLOCK = 256
_PICKS = 8  # draws of each posterior, through which a gradient passes

_targets = program()(targets_of)


class Influence(NamedTuple):
    """The utility's gradient is that of the sum of these coefficients times the log likelihood."""

    rows: np.ndarray  # flat thetas, with axes (outcome, pick)
    coefficients: np.ndarray


def targets(
    criterion: Criterion,
    model: Model,
    key: keys.Key,
    rows: np.ndarray,
    like: PyTree,
    design: PyTree,
) -> np.ndarray:
    """For flat thetas with any leading axes."""
    flat = rows.reshape(-1, rows.shape[-1])
    found = in_blocks(
        lambda *block: _targets(criterion, model, *block, design),
        _TARGET_BLOCK if criterion.simulates_target else 16 * _TARGET_BLOCK,
        np.broadcast_to(key, (len(flat), 2))
        if key.ndim == 2
        else keys.derive(key, np.arange(len(flat))),
        trees.unflatten(flat, like),
    )
    return found.reshape(*rows.shape[:-1], -1)


def _centred(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values - np.nanmean(values))


def gain(
    whole: Posteriors, given: Posteriors | None = None, *, likelihood: Likelihood, is_report: bool
) -> Scores:
    """About all of theta, less that about the nuisance `given` the rest."""
    gains = whole.gains()
    if given is not None:
        rest = given.gains()
        # The lower bound on a difference takes the upper bound on what is subtracted.
        margin = rest.bound_gap if is_report else 0
        gains = gains._replace(
            at_truth=gains.at_truth - rest.at_truth - margin,
            averaged=gains.averaged - rest.averaged - margin,
            bound_gap=gains.bound_gap + rest.bound_gap,
            collapse=np.maximum(gains.collapse, rest.collapse),
        )
    if likelihood.is_exact or not is_report:
        return Scores(gains.averaged, gains.bound_gap, gains.collapse)
    values = gains.at_truth  # only the truth tests a likelihood
    if likelihood.fit is not None:
        values = np.logaddexp(values + np.log1p(-_DISTRUST), np.log(_DISTRUST))
    return Scores(values, gains.averaged - values, gains.collapse)


def gain_influence(
    generator: np.random.Generator,
    gradient: Gradient,
    truths: np.ndarray,
    whole: Posteriors,
    given: Posteriors | None,
    *,
    count: int,
) -> Influence:
    rows, logs = whole.picks(generator, truths, count)
    known = truths[:, None] if given is None else given.picks(generator, truths, count)[0]
    if gradient == "pathwise":
        signs = np.concatenate(
            [np.full(known.shape[1], 1 / known.shape[1]), np.full(count, -1 / count)]
        )
        return Influence(np.hstack([known, rows]), np.tile(signs, (len(truths), 1)))
    if given is None:
        baseline = whole.gains().averaged.mean()
        return Influence(rows, (logs - whole.log_evidence[:, None] - baseline) / count)
    leads = _centred(given.log_evidence - whole.log_evidence)
    return Influence(known, np.tile(leads[:, None] / count, count))


@program("wants_slopes")
def _judged(
    criterion: Criterion,
    design: PyTree,
    shared: Array | None,
    points: Array | None,
    shares: Array,
    truths: Array,
    *,
    wants_slopes: bool,
) -> tuple[Scores, Array | None]:
    def one(own: Array | None, row: Array, truth: Array) -> tuple[Scores, Array | None]:
        def of_logs(changes: Array) -> Scores:
            tilted = row * jnp.exp(changes)
            return judged(
                criterion, shared if own is None else own, tilted / tilted.sum(), truth, design
            )

        zeros = jnp.zeros_like(row)
        return of_logs(zeros), jax.grad(lambda x: of_logs(x).values)(
            zeros
        ) if wants_slopes else None

    return jax.vmap(one)(points, shares, truths)


@program()
def _judged_classes(criterion: Criterion, log_posteriors: Array, log_prior: Array) -> Array:
    """With axes (outcome, class), for each class being the true one."""
    judge = jax.vmap(criterion.judge_classes, (None, None, 0))
    return jax.vmap(judge, (0, None, None))(log_posteriors, log_prior, jnp.arange(len(log_prior)))


def _of_classes(
    criterion: Criterion,
    posteriors: Posteriors,
    labels: np.ndarray,
    truths: np.ndarray,
    chances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each class's score and posterior chance. The truth is a draw, so that no chance is zero."""
    classes = np.arange(len(chances))
    masses = np.stack([(posteriors.weights * (labels == c)).sum(axis=1) for c in classes], axis=1)
    if criterion.is_in_nats:
        masses = masses + posteriors.truth_weights[:, None] * (truths[:, None] == classes)
    masses = masses / masses.sum(axis=1, keepdims=True)
    logs = (np.log(x + 1e-30).astype(trees.real_dtype()) for x in (masses, chances))
    return _judged_classes(criterion, *logs), masses


def judge(
    key: keys.Key,
    criterion: Criterion,
    outcomes: Outcomes,
    posteriors: Posteriors,
    *,
    class_chances: np.ndarray | None,
    gradient: Gradient | None,
) -> tuple[Scores, Influence | None]:
    generator, model = keys.generator(key), outcomes.calls.model
    points, truths = (
        targets(criterion, model, subkey, rows, outcomes.like, outcomes.design)
        for subkey, rows in zip(keys.split(key, 2), (posteriors.rows, outcomes.truths))
    )
    is_usable = np.isfinite(points).all(axis=2)
    points = np.where(
        is_usable[..., None], points, truths[np.isfinite(truths).all(axis=1).argmax()]
    )
    shares = posteriors.weights * is_usable + 1e-35
    shares = (shares / shares.sum(axis=1, keepdims=True)).astype(points.dtype)
    if class_chances is not None:
        labels = points[..., 0].astype(int)
        values, masses = _of_classes(criterion, posteriors, labels, truths[:, 0], class_chances)
        scores = Scores((values * masses).sum(axis=1), collapse=(shares**2).sum(axis=1))
        slopes = shares * (values[np.arange(len(values))[:, None], labels] - scores.values[:, None])
    else:
        is_shared = len(points) == 1
        call = functools.partial(
            _judged,
            criterion,
            outcomes.design,
            points[0] if is_shared else None,
            wants_slopes=gradient is not None,
        )
        block = memory.rows_per_chunk(points[0].size, len(shares))
        scores, slopes = in_blocks(call, block, None if is_shared else points, shares, truths)
    if gradient is None:
        return scores, None
    places = systematic(generator, shares, _PICKS)
    coefficients = np.take_along_axis(np.nan_to_num(slopes) / (shares + 1e-30), places, axis=1)
    if gradient == "score":
        coefficients = coefficients + _centred(scores.values)[:, None]
    return scores, Influence(posteriors.rows_at(places), coefficients / _PICKS)
