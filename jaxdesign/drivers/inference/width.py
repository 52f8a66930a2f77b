"""Whether a likelihood-free posterior has the width that fresh simulations near the data allow.

The experiments are repeated at its draws. A repeat teaches as much as the data did, so a regression
on it shows how wide their posterior should be. A right one loses at most half of its variance so.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdesign.beliefs.observations import Observations, observed_summaries
from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.estimators.fitted.encoding import Encoder, Inputs, ridge_slopes
from jaxdesign.models.particles import Particles
from jaxdesign.samplers.abc import draws
from jaxdesign.samplers.abc.comparison import conflicts
from jaxdesign.samplers.abc.source import Source

_SHARE, _LEAST_REPEATS, _MOST_REPEATS = 1 / 16, 64, 1024  # of a budget
_TOO_WIDE, _TOO_NARROW = 1.5, 2.0  # times the right sd; a regression errs towards the second
_NUM_PRIOR_DRAWS = 2048
_CLEAR_OF_EDGES = 0.95  # of the draws, that stay within the prior when twice as far from their mean
_WIDE = (
    "The posterior is too wide: fresh simulations show that these data can make the sd of {} about "
    '{:.2g} times smaller. Raise the budget, lower any tolerance, or leave the method to "auto".'
)
_NARROW = (
    "The posterior is too narrow: fresh simulations hardly tell its draws apart, so the sd of {} "
    "should be about {:.2g} times larger. Raise the budget, or use another method."
)


class Found(NamedTuple):
    particles: Particles
    # What its method makes of rows of summaries, if it does not take them as they are.
    reduced: Callable[[np.ndarray], np.ndarray] | None = None


def num_checks(budget: float, observations: Observations) -> int:
    """The repeats that a budget should leave for the check."""
    count = min(int(_SHARE * budget) // observations.num_records, _MOST_REPEATS)
    return count if count >= _LEAST_REPEATS and observations.model.table is None else 0


def _nearer_half(features: np.ndarray, centre: np.ndarray) -> np.ndarray:
    scales = np.where((sds := features.std(axis=0)) > 0, sds, 1)
    return np.argsort((((features - centre) / scales) ** 2).sum(axis=1))[: len(features) // 2]


def _encoded(raw: np.ndarray) -> np.ndarray:
    flat = Inputs.of(raw, raw[:0], raw[:0]).flat.astype(float)
    return Encoder.fitted(flat[:, None]).of(flat)


def _ratios(
    latents: np.ndarray, errors: np.ndarray, prior: np.ndarray, source: Source
) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's sd over that which the repeats' information implies: its least and most."""
    own, left, before = (np.atleast_2d(np.cov(x.T)) for x in (latents, errors, prior))
    root = np.linalg.cholesky(own + 1e-14 * np.eye(len(own)))
    shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, left).T))
    basis, margin = source.coordinates.basis, (1 + (2 * (len(own) + 1) / len(errors)) ** 0.5) ** 2
    directions, ends = np.linalg.solve(root.T, axes), []
    for factor in (margin, 1 / margin):
        gains = np.maximum(1 / np.maximum(factor * shares, 1e-12) - 1, 0)
        implied = np.linalg.inv((directions * gains) @ directions.T + np.linalg.pinv(before))
        mine, due = ((basis * (x @ basis)).sum(axis=0) for x in (own, implied))
        ends.append(np.sqrt((mine + 1e-30) / (due + 1e-30)))
    return ends[0], ends[1]


def width_doubts(
    key: keys.Key,
    found: Found,
    observations: Observations,
    source: Source,
    ledger: Ledger,
    count: int,
) -> list[str]:
    particles, (data_key, cell_key, prior_key) = found.particles, keys.split(key, 3)
    rows = draws.resampled(keys.generator(key), particles.log_weights, count)
    thetas = trees.take(particles.values, rows)
    raw = draws.repeats(data_key, observations, thetas, ledger).astype(float)
    worked, observed = np.isfinite(raw).all(axis=1), observed_summaries(observations)
    latents, raw = draws.latents_of(source, cell_key, thetas)[worked], raw[worked]
    if len(raw) < max(_LEAST_REPEATS / 2, 8 * latents.shape[1]):
        return []
    if doubts := conflicts(raw, observed):
        return doubts
    both = np.vstack([observed, raw])
    features = _encoded(both if found.reduced is None else np.nan_to_num(found.reduced(both)))
    near = _nearer_half(features[1:], features[0])
    offsets = latents - latents.mean(axis=0)

    def errors(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return ridge_slopes(*(x - x.mean(axis=0) for x in (features, targets)))[1]

    prior = draws.prior_draws(source, prior_key, _NUM_PRIOR_DRAWS)[1]
    least, _ = _ratios(latents, errors(features[1:][near], offsets[near]), prior, source)
    names = trees.coordinate_names(trees.take(thetas, 0), "theta")
    if least.max() > _TOO_WIDE:
        return [_WIDE.format(names[least.argmax()], least.max())]
    # An edge of the prior or of a whole number's cell narrows a posterior without any data.
    is_clear = np.isfinite(draws.log_priors(source, latents + offsets)).mean() > _CLEAR_OF_EDGES
    if not is_clear or source.coordinates.cells.any():
        return []
    _, most = _ratios(latents, errors(features[1:], offsets), prior, source)
    # Data that tell only how far theta lies from the middle, as between two modes, teach too.
    squares = (offsets @ source.coordinates.basis) ** 2
    is_told = errors(features[1:], squares).var(axis=0) < 3 / 4 * squares.var(axis=0)
    most = np.where(is_told, np.inf, most)
    is_short = found.reduced is not None or raw.shape[1] <= latents.shape[1] + 3
    if is_short and most.min() < 1 / _TOO_NARROW:
        return [_NARROW.format(names[most.argmin()], 1 / most.min())]
    return []
