"""A weighted belief resampled once, for work that needs many unweighted draws."""

import numpy as np

from jaxdesign.core import keys, trees, weights
from jaxdesign.core.errors import DesignError
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models.prior import Belief, Unweighted, draw_many

_SIZE = 2**16
_PARTS = 32
_WANTED_ESS = 2**15


class Resampled(Unweighted):
    """Draws in the order they were made, so that disjoint stretches are independent."""

    def __init__(self, values: PyTree) -> None:
        self.values, self.start, self.count = values, np.int32(0), np.int32(_SIZE)

    def draw_theta(self, key: keys.Key) -> PyTree:
        return trees.take(self.values, self.start + keys.index(key, self.count))

    def for_batch(self, index: Array) -> Belief:
        # Each batch has a stretch of its own, which puts the sample's error into the stderr.
        return self._replace(start=index % _PARTS * (_SIZE // _PARTS), count=_SIZE // _PARTS)


def resampled(key: keys.Key, belief: Belief, ledger: Ledger, most_draws: int) -> Belief:
    if not belief.is_weighted:
        return belief
    chunk = min(2**16, 1 << (max(most_draws, 1).bit_length() - 1))
    generator = keys.generator(key)
    kept: list[tuple[PyTree, Array]] = []
    size = 0.0
    while size < _WANTED_ESS and (len(kept) + 1) * chunk <= max(most_draws, chunk):
        ledger.spend(chunk * belief.simulations_per_draw)
        thetas, logs = draw_many(belief, keys.derive(key, len(kept)), count=chunk)
        # Dropping light draws at random, as rejection control does, bounds the memory.
        floor = logs.max() - 3 if np.isfinite(logs.max()) else 0
        alive = logs - floor > np.log(generator.random(chunk))
        kept.append((trees.take(thetas, alive), np.maximum(logs[alive], floor).astype(float)))
        all_logs = np.concatenate([part for _, part in kept])
        size = float(weights.effective_size(all_logs)) if len(all_logs) else 0.0
    draws = len(kept) * chunk
    if not size:
        raise DesignError(
            f"All {draws:,} draws of the belief have weight zero: the tolerance is too small, or "
            "the prior cannot reach the data. Raise it, or use jd.posterior."
        )
    (picks,) = weights.systematic(generator, weights.normalise(all_logs)[None], _SIZE)
    sample = Resampled(trees.take(trees.concatenate([part for part, _ in kept]), picks))
    sample.warnings, sample.known_density = list(belief.warnings), belief.known_density
    if size < 500:
        sample.warnings.append(
            f"The belief's weights have collapsed: a few of its {draws:,} draws carry "
            f"nearly all the weight, so they are worth only {size:,.0f} independent ones. "
            "Give it a wider tolerance or a proposal nearer to the posterior, or use "
            "jd.posterior."
        )
    return sample
