"""The value that is reported: on fresh draws, with its error, its bounds and its doubts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdesign.beliefs.densities import FittedDensity
from jaxdesign.core import keys, trees
from jaxdesign.core.errors import all_failed, value_doubt
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.estimator import WIDEST_GAP, Batch
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.models.particles import Particles
from jaxdesign.utilities.decisions import Decision
from jaxdesign.utilities.information import Information

TIGHT_NATS, _TIGHT_SHARE = 0.05, 0.02  # between bounds that make an estimate
# A richer fit that gains this many nats, and this share of the value, has not reached the truth.
_RISING_NATS, _RISING_SHARE = 0.05, 0.04
_RIVAL_BATCHES = 4
_PLAIN_BATCHES = 8
_SAMPLE_SHARE = 0.06  # of a gain: what a belief's draws may leave unsure without a warning
_DRAWS_PER_PARAMETER = 20  # below which any criterion is unsure


class Measurement(NamedTuple):
    """Arrays have an entry for each design."""

    value: np.ndarray
    stderr: np.ndarray
    estimator: str
    kind: str
    bounds: tuple[np.ndarray, np.ndarray] | None
    batch_means: np.ndarray
    doubts: list[str]


def _gains(scorer: Scorer, value: np.ndarray) -> np.ndarray | None:
    """In nats, if the utility is one information gain."""
    (factor, part), *others = scorer.traits.problem.utility.summands()
    if not isinstance(part, Information) or others or factor <= 0:
        return None
    return (value - scorer.offset) / factor


def _sample_error(scorer: Scorer, value: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """What a finite sample as the belief leaves unsure, as if it were a sample of a normal."""
    traits, error = scorer.traits, np.zeros(len(value))
    if not isinstance(traits.belief, Particles) or not math.isfinite(size := traits.sample_size):
        return error, []
    if traits.belief.known_density is not None and any(t.on_own_draws() for t in scorer.samplers):
        return error, []
    dimension = traits.coordinates().dimension
    is_unsure = size < _DRAWS_PER_PARAMETER * dimension and any(
        not term.is_fixed for term in scorer.samplers
    )
    if (gains := _gains(scorer, value)) is not None:
        error = np.minimum((dimension / 2) ** 0.5, 2**0.5 * np.abs(gains)) / size**0.5
        bias = (dimension + 1) * np.minimum(dimension, np.abs(gains)) / (4 * size)
        is_unsure = bool((bias + 2 * error > np.maximum(_SAMPLE_SHARE * gains, TIGHT_NATS)).any())
    doubt = value_doubt(
        "the belief has too few draws to describe the posterior closely. They are worth "
        f"about {size:,.0f} independent ones, for {dimension} parameters. Give more draws, "
        "or the result of jd.posterior."
    )
    return error * scorer.factors[0], [doubt] if is_unsure else []


def _decision_error(scorer: Scorer) -> float:
    """What a finite sample leaves unsure of the value of perfect information, or of less."""
    traits, error = scorer.traits, 0.0
    for factor, part in traits.problem.utility.summands():
        if isinstance(part, Decision) and math.isfinite(traits.sample_size):
            payoffs = traits.belief_targets(part)
            regrets = payoffs.max(axis=1) - payoffs[:, payoffs.mean(axis=0).argmax()]
            error += abs(factor) * regrets.std() / traits.sample_size**0.5
    return error


def _lasting_error(scorer: Scorer, value: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The part of the standard error that more batches cannot lower."""
    few_draws, doubts = _sample_error(scorer, value)
    of_terms = np.abs(scorer.factors) @ [term.offset_error for term in scorer.terms]
    return np.hypot(few_draws, scorer.offset_error + of_terms + _decision_error(scorer)), doubts


def doubts_of(scorer: Scorer, batch: Batch, value: np.ndarray) -> list[str]:
    belief = scorer.traits.belief
    degeneracy, bound_gap = batch.degeneracy.mean(axis=1), batch.bound_gap.mean(axis=1)
    found = []
    for index, (term, factor) in enumerate(zip(scorer.terms, scorer.factors)):
        row = int(np.argmax(degeneracy[:, index] + bound_gap[:, index]))
        own = (value[row] - scorer.offset) / (factor or 1)
        if doubt := term.doubt(degeneracy[row, index], bound_gap[row, index], own):
            found.append(value_doubt(doubt))
    gains = _gains(scorer, value)
    # Only a sum over the particles themselves is capped by their number.
    if (
        gains is not None
        and isinstance(belief, Particles)
        and any(term.standard is None for term in scorer.samplers)
        and gains.max() > math.log(belief.ess) - 2
    ):
        found.append(
            value_doubt(
                f"the gain is near the most that {belief.ess:,.0f} particles can show. Unless "
                "theta really has so few values, use more particles."
            )
        )
    return found


def _summarised(scorer: Scorer, batch: Batch, designs: PyTree) -> Measurement:
    if (batch.failed == 1).all():
        raise all_failed(scorer.describe_failure(batch, designs))
    terms, factors = scorer.terms, np.array(scorer.factors, float)
    means = scorer.filled(batch)
    value = means.mean(axis=1)
    error, sample_doubts = _lasting_error(scorer, value)
    bounds, is_lower = None, any(term.kind == "lower bound" for term in terms)
    if not is_lower and any(term.has_bounds for term in scorer.samplers):
        ends = np.stack([means, means + batch.bound_gap @ factors])
        margins = 2 * np.hypot(standard_error(ends), error)
        # Where most outcomes' gaps were cut short, their mean bounds nothing.
        is_open = batch.bound_gap.mean(axis=1) > WIDEST_GAP / 2
        bounds = (
            np.where(
                (is_open & (factors < 0)).any(axis=1),
                -np.inf,
                (ends.mean(axis=2) - margins).min(axis=0),
            ),
            np.where(
                (is_open & (factors > 0)).any(axis=1),
                np.inf,
                (ends.mean(axis=2) + margins).max(axis=0),
            ),
        )
        tight = np.maximum(TIGHT_NATS * factors.max(), _TIGHT_SHARE * np.abs(value))
        is_lower = bool(((batch.bound_gap @ factors).mean(axis=1) > tight).any())
    return Measurement(
        value=value,
        stderr=np.hypot(standard_error(means), error),
        estimator=scorer.label,
        kind="lower bound" if is_lower else "estimate",
        bounds=bounds,
        batch_means=means,
        doubts=[*scorer.doubts, *doubts_of(scorer, batch, value), *sample_doubts],
    )


def summarise(scorer: Scorer, batch: Batch, designs: PyTree) -> Measurement:
    """A gain that rests on a fitted density is held against the bounds from the draws alone."""
    found = _summarised(scorer, batch, designs)
    plain = next((term.on_own_draws() for term in scorer.samplers), None)
    gains = _gains(scorer, found.value)
    if (
        plain is None
        or gains is None
        or not isinstance(fit := scorer.traits.dense_belief, FittedDensity)
    ):
        return found
    checker = scorer.with_terms([plain])
    if checker.jobs_in_budget < _PLAIN_BATCHES * len(gains):
        return found
    safe = _summarised(checker, checker.batches(keys.PILOT, designs, _PLAIN_BATCHES), designs)
    assert safe.bounds is not None and found.bounds is not None
    margin = 2 * found.stderr + TIGHT_NATS
    is_poor = fit.misfit > np.maximum(_SAMPLE_SHARE / 2 * gains, TIGHT_NATS)
    # So far beyond what the draws can show, a slight misfit in many dimensions may add up unseen.
    is_unproven = (found.value > safe.value + WIDEST_GAP * scorer.factors[0]) & (not fit.is_normal)
    is_outside = (found.value < safe.bounds[0] - margin) | (found.value > safe.bounds[1] + margin)
    is_wrong = is_poor | is_unproven | is_outside
    if not is_wrong.any():
        return found
    doubt = value_doubt(
        "no density that was fitted to the belief's draws describes them well. The value is "
        "therefore a lower bound from the draws alone; the fit gave "
        f"{trees.show(found.value[is_wrong].squeeze())}. Give more draws, or the result of "
        "jd.posterior."
    )
    value, stderr, bounds = trees.select(
        is_wrong, (safe.value, safe.stderr, safe.bounds), (found.value, found.stderr, found.bounds)
    )
    return found._replace(
        value=value,
        stderr=stderr,
        bounds=bounds,
        kind="lower bound",
        batch_means=found.batch_means + (value - found.value)[:, None],
        doubts=[*found.doubts, doubt],
    )


def enough_batches(
    key: keys.Key,
    scorer: Scorer,
    designs: PyTree,
    least: int,
    wanted_error: Callable[[np.ndarray], np.ndarray],
) -> Batch:
    """`least` at each design, then as many more as `wanted_error(values)` needs, up to a cap."""
    batch = scorer.batches(key, designs, least)
    means = scorer.filled(batch)
    values = means.mean(axis=1)
    wanted = np.maximum(wanted_error(values), _lasting_error(scorer, values)[0] / 2)
    needed = least * (standard_error(means) / np.maximum(wanted, 1e-30)).max() ** 2
    most = scorer.traits.profile.defaults.report_batches(scorer.batch_size)
    if scorer.is_emulated:  # which has left these simulations for this
        most = max(
            most,
            least + scorer.traits.spare_simulations // max(scorer.simulations, 1) // len(means),
        )
    more = int(min(needed, most, least + scorer.jobs_in_budget // len(means))) - least
    if more <= 0:
        return batch
    return trees.concatenate([batch, scorer.batches(key, designs, more, least)], axis=1)


def checked(key: keys.Key, scorer: Scorer, designs: PyTree) -> Scorer:
    """Try richer fits. A fit errs low, so what they gain shows what the scorer may be missing."""
    terms = scorer.terms
    richer = [term.richer() for term in terms]
    if not any(richer):
        return scorer
    rival = scorer.with_terms([new or old for new, old in zip(richer, terms)])
    sample = trees.take(
        designs, np.unique(np.linspace(0, trees.length(designs) - 1, 3).astype(int))
    )
    count = _RIVAL_BATCHES * max(4096 // min(s.batch_size for s in (scorer, rival)), 1)
    jobs = count * trees.length(sample)
    cost = jobs * (scorer.simulations + rival.simulations)
    if scorer.ledger.affords(cost) < 2 or scorer.traits.affordable < 4 * cost:
        return scorer
    with scorer.ledger.within(0.4):
        rival = rival.trained(keys.derive(key, 0), designs)
    before, after = (
        s.filled(s.batches(keys.derive(key, 1), sample, count)) for s in (scorer, rival)
    )
    rises = (after - before).mean(axis=1)
    enough = np.maximum(
        _RISING_NATS * max(scorer.factors), _RISING_SHARE * np.abs(after.mean(axis=1))
    )
    if (rises > np.maximum(enough, 2 * standard_error(after - before))).any():
        doubt = value_doubt(
            f"it rose by {rises.max():.2g} when the posterior was fitted more flexibly, so it "
            "still understates the gain, perhaps by as much again. Give the model a "
            "log_likelihood or a shorter summary."
        )
        return rival.replace(doubts=(*rival.doubts, doubt))
    return rival if rises.mean() > _RISING_NATS / 5 else scorer
