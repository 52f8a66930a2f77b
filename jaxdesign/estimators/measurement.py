"""The value that is reported: on fresh draws, with its error, its bounds and its doubts."""

import math
from typing import NamedTuple

import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.errors import all_failed, value_doubt
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.assembly import with_terms
from jaxdesign.estimators.estimator import Batch
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.estimators.terms import Training
from jaxdesign.models.particles import Particles
from jaxdesign.utilities.information import Information

_TIGHT_NATS, _TIGHT_SHARE = 0.05, 0.02  # between bounds that make an estimate
# A richer fit that gains this many nats, and this share of the value, has not reached the truth.
_RISING_NATS, _RISING_SHARE = 0.05, 0.04
_RIVAL_BATCHES = 4


class Measurement(NamedTuple):
    """Arrays have an entry for each design."""

    value: np.ndarray
    stderr: np.ndarray
    estimator: str
    kind: str
    bounds: tuple[np.ndarray, np.ndarray] | None
    batch_means: np.ndarray
    doubts: list[str]


def _doubts(scorer: Scorer, batch: Batch, value: np.ndarray) -> list[str]:
    estimator, belief = scorer.estimator, scorer.traits.belief
    collapse, bound_gap = batch.collapse.mean(axis=1), batch.bound_gap.mean(axis=1)
    found = []
    for index, (term, factor) in enumerate(zip(estimator.terms, estimator.factors)):
        row = int(np.argmax(collapse[:, index] + bound_gap[:, index]))
        own = (value[row] - estimator.offset) / (factor or 1)
        if doubt := term.doubt(collapse[row, index], bound_gap[row, index], own):
            found.append(value_doubt(doubt))
    (factor, part), *others = scorer.traits.problem.utility.summands()
    is_gain = isinstance(part, Information) and not others and factor > 0
    # Only a sum over the particles themselves is capped by their number.
    if (
        is_gain
        and isinstance(belief, Particles)
        and not estimator.terms[0].smooths_belief
        and (value.max() - estimator.offset) / factor > math.log(belief.ess) - 2
    ):
        found.append(
            value_doubt(
                f"the gain is near the most that {belief.ess:,.0f} particles can show. Unless "
                "theta really has so few values, use more particles."
            )
        )
    return found


def summarise(scorer: Scorer, batch: Batch, designs: PyTree) -> Measurement:
    if (batch.failed == 1).all():
        raise all_failed(scorer.describe_failure(batch, designs))
    terms, factors = scorer.estimator.terms, np.array(scorer.estimator.factors, float)
    means = scorer.filled(batch)
    value = means.mean(axis=1)
    bounds, is_lower = None, any(term.kind == "lower bound" for term in terms)
    if not is_lower and any(term.has_bounds for term in terms):
        ends = np.stack([means, means + batch.bound_gap @ factors])
        margins = 2 * np.hypot(standard_error(ends), scorer.offset_error)
        bounds = (
            (ends.mean(axis=2) - margins).min(axis=0),
            (ends.mean(axis=2) + margins).max(axis=0),
        )
        tight = np.maximum(_TIGHT_NATS * factors.max(), _TIGHT_SHARE * np.abs(value))
        is_lower = bool(((batch.bound_gap @ factors).mean(axis=1) > tight).any())
    return Measurement(
        value=value,
        stderr=np.hypot(standard_error(means), scorer.offset_error),
        estimator=scorer.estimator.label,
        kind="lower bound" if is_lower else "estimate",
        bounds=bounds,
        batch_means=means,
        doubts=[*scorer.doubts, *_doubts(scorer, batch, value)],
    )


def checked(key: keys.Key, scorer: Scorer, designs: PyTree, schedule: Training) -> Scorer:
    """Try richer fits. A fit errs low, so what they gain shows what the scorer may be missing."""
    terms = scorer.estimator.terms
    richer = [term.richer() for term in terms]
    if not any(richer):
        return scorer
    rival = with_terms(scorer, [new or old for new, old in zip(richer, terms)])
    sample = trees.take(
        designs, np.unique(np.linspace(0, trees.length(designs) - 1, 3).astype(int))
    )
    count = _RIVAL_BATCHES * max(4096 // min(s.estimator.batch_size for s in (scorer, rival)), 1)
    jobs = count * trees.length(sample)
    cost = scorer.cost.plus(rival.cost).times(jobs)._replace(nanoseconds=0)
    if scorer.ledger.affords(cost) < 2 or scorer.traits.affordable < 4 * cost.simulations:
        return scorer
    with scorer.ledger.within(0.4, is_timed=False):
        rival = rival.trained(keys.derive(key, 0), designs, schedule)
    before, after = (
        s.filled(s.batches(keys.derive(key, 1), sample, count)) for s in (scorer, rival)
    )
    rises = (after - before).mean(axis=1)
    enough = np.maximum(
        _RISING_NATS * max(scorer.estimator.factors), _RISING_SHARE * np.abs(after.mean(axis=1))
    )
    if (rises > np.maximum(enough, 2 * standard_error(after - before))).any():
        doubt = value_doubt(
            f"a richer fit of the posterior found {rises.max():.2g} more, so the value understates "
            "the gain, perhaps by as much again. Give the model a log_likelihood or a shorter "
            "summary."
        )
        return rival.replace(doubts=(*rival.doubts, doubt))
    return rival if rises.mean() > _RISING_NATS / 5 else scorer
