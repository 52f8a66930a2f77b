"""What repeated simulations show of a simulator that has no likelihood.

Each finding is a test on pilot draws. One that is wrong costs tightness, never validity: the
likelihoods that are built on them enter only through lower bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

from jaxdesign.core import keys, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

ROWS = 256  # in one call of the simulator
NUM_SETTINGS = 8  # pairs of theta and design at which the noise is repeated
_NUM_KEYS = 16  # that the test for a location and a scale shares among thetas
_EXACT = 0.02  # of the noise: what rounding may leave of an exact relation
_DEGREES = (None, 10, 5, 3, 2, 1)  # of the t laws that are tried; None is the normal
_MISFIT = 0.04  # nats for each reading, by which a law may miss the noise
_NEGLIGIBLE = 0.03  # nats of dependence between readings
_NUDGE = 0.5  # of an exchange: far enough to tip discrete readings
_NUM_SIGN_KEYS, _SIGN_ERRORS = 6, 3.0

Simulate = Callable[[keys.Key, PyTree, PyTree], np.ndarray]  # rows of each, to rows of summaries


class NoiseLaw(NamedTuple):
    """Of data, or their logarithm, that are a mean plus a scale times noise."""

    is_logarithmic: bool
    is_additive: bool  # the scale does not depend on theta
    is_correlated: bool
    degrees: int | None


class Structure(NamedTuple):
    noise: NoiseLaw | None = None
    is_independent: bool = False  # the readings, given theta
    num_rows: int = 1  # of the design, each of which decides its own readings alone
    typical_theta: PyTree = None


def student_location_scale(rows: Any, degrees: int | None) -> tuple[Any, Any]:
    """Of each column under a t law, by EM. The scale is exactly zero for a constant."""
    xp = trees.namespace(rows)
    offsets = rows - rows[:1]
    centre = offsets.mean(axis=0)
    variance = ((offsets - centre) ** 2).mean(axis=0)
    if degrees is not None:
        fixed = jax.lax.stop_gradient(offsets) if xp is not np else offsets
        centre = xp.median(fixed[:63], axis=0)
        variance = xp.median(xp.abs(fixed[:63] - centre), axis=0) ** 2
        for _ in range(6):
            weights = (degrees + 1) / (
                degrees + (offsets - centre) ** 2 / xp.where(variance > 0, variance, 1)
            )
            centre = (weights * offsets).sum(axis=0) / weights.sum(axis=0)
            variance = (weights * (offsets - centre) ** 2).sum(axis=0) / weights.sum(axis=0)
    return rows[0] + centre, xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)


def likely_num_rows(design: PyTree, num_readings: int) -> int:
    """The length of a design's first axis, if the readings divide among its rows; else 1."""
    lengths = [leaf.shape[0] for leaf in jax.tree.leaves(design) if leaf.shape]
    return next((length for length in lengths if num_readings % length == 0), 1)


def design_rows(design: PyTree, num_rows: int) -> Any:
    """A matrix with a row for each run. What the runs share is repeated."""
    xp = trees.namespace(design)
    parts = [
        leaf.reshape(num_rows, -1)
        if leaf.shape[:1] == (num_rows,)
        else xp.tile(leaf.reshape(1, -1), (num_rows, 1))
        for leaf in jax.tree.leaves(design)
    ]
    return xp.concatenate(parts, axis=1).astype(trees.real_dtype())


def _dependence(repeats: np.ndarray) -> bool:
    """Whether the columns' ranks, or their extremes, go together in (setting, row, column)."""
    excess, variance = 0.0, 0.0
    for rows in repeats:
        ranks = stats.rankdata(rows, axis=0) / len(rows) - 0.5
        for scores in (ranks, np.abs(ranks)):
            # A column that is nearly always the same has too few events to tell.
            is_varied = (np.abs(scores - np.median(scores, axis=0)) > 1e-9).mean(axis=0) > 0.05
            if is_varied.sum() > 1:
                pairs = np.corrcoef(scores[:, is_varied].T)[np.triu_indices(is_varied.sum(), 1)]
                excess += (pairs**2 - 1 / (len(rows) - 1)).sum() / 2
                variance += len(pairs) / len(rows) ** 2
    return excess > max(4 * variance**0.5, _NEGLIGIBLE * len(repeats))


def _scaling(crossed: np.ndarray) -> bool | None:
    """For draws by (design, theta, key, reading): None unless theta only shifts and scales them.

    Otherwise, whether it only shifts them.
    """
    offsets = crossed - crossed.mean(axis=2, keepdims=True)
    sizes = np.sqrt((offsets**2).mean(axis=2, keepdims=True))
    is_silent = sizes[:, :1] == 0
    if is_silent.all() or (is_silent & (np.ptp(crossed, axis=1, keepdims=True) > 0)).any():
        return None
    if (np.abs(offsets - offsets[:, :1]) <= _EXACT * sizes).all():
        return True
    shapes = offsets / np.where(sizes > 0, sizes, 1)
    signs = np.sign((shapes * shapes[:, :1]).sum(axis=2, keepdims=True))
    return False if (np.abs(shapes * signs - shapes[:, :1]) <= _EXACT).all() else None


def _degrees_that_fit(repeats: np.ndarray, is_correlated: bool) -> list[int | None]:
    """Those laws that are near the noise's own, best first."""
    misfits = {}
    for degrees in _DEGREES[:1] if is_correlated else _DEGREES:
        parts = []
        for rows in repeats:
            centre, scale = student_location_scale(rows, degrees)
            parts.append(((rows - centre)[:, scale > 0] / scale[scale > 0]).ravel())
        noise = np.concatenate(parts)
        law = stats.norm() if degrees is None else stats.t(degrees)
        shares = np.histogram(law.cdf(noise), 32, (0, 1))[0] / len(noise)
        misfits[degrees] = stats.entropy(shares, np.ones(len(shares)))
    # Each t law fits normal noise a little worse, by about as much as the histogram's own noise.
    misfits[None] -= 16 / len(noise)
    return sorted((d for d in misfits if misfits[d] < _MISFIT), key=misfits.__getitem__)


def _noise_law(crossed: np.ndarray, repeats: np.ndarray, is_correlated: bool) -> NoiseLaw | None:
    is_positive = (crossed > 0).all() and (repeats > 0).all()
    for is_logarithmic in (False, True) if is_positive else (False,):
        transform: Any = np.log if is_logarithmic else np.asarray
        is_additive = _scaling(transform(crossed))
        if is_additive is not None and (
            laws := _degrees_that_fit(transform(repeats), is_correlated)
        ):
            return NoiseLaw(is_logarithmic, is_additive, is_correlated, laws[0])
    return None


def _num_rows(
    simulate: Simulate, space: Space, units: np.ndarray, thetas: PyTree, width: int
) -> int:
    """The design's number of runs, if moving one run shifts no other's readings; else 1.

    A sampler that loops, as the Poisson's does, redraws the other readings without shifting them.
    So a change counts only if it has the same sign under several keys.
    """
    count = likely_num_rows(space.template(), width)
    if count == 1:
        return 1
    generator, subkeys = keys.generator(keys.PILOT), keys.derive(keys.PILOT, np.arange(ROWS))
    before = units[np.arange(ROWS) % len(units)]
    after = np.array([space.exchange(generator, unit) for unit in before])
    after = np.where(space.continuous, before + _NUDGE * (after - before), after)
    after = np.where(points.allowed(space, space.decode(after))[:, None], after, before)
    designs = space.decode(before), space.decode(after)

    def signs(repeat: int) -> np.ndarray:
        first, second = (simulate(keys.derive(subkeys, repeat), thetas, x) for x in designs)
        is_same = np.isclose(first, second, rtol=1e-4) | ~np.isfinite(second - first)
        return np.where(is_same, 0, np.sign(second - first)).reshape(ROWS, count, -1)

    rows = [
        np.stack([design_rows(one, count) for one in trees.rows_of(batch)]) for batch in designs
    ]
    is_still = (rows[0] == rows[1]).all(axis=2)
    changes = np.stack([signs(repeat)[is_still] for repeat in range(_NUM_SIGN_KEYS)])
    first, second = np.triu_indices(_NUM_SIGN_KEYS, 1)
    agreements = changes[first] * changes[second]
    return 1 if agreements.sum() > _SIGN_ERRORS * np.abs(agreements).sum() ** 0.5 else count


def find_structure(
    simulate: Simulate, space: Space, units: np.ndarray, thetas: PyTree
) -> Structure:
    """`thetas` has ROWS draws of the belief."""
    subkeys, rows = keys.derive(keys.PILOT, np.arange(ROWS)), np.arange(ROWS)
    crossed, repeats = [], {}
    for index in range(NUM_SETTINGS):
        designs = space.decode(units[np.full(ROWS, index * len(units) // NUM_SETTINGS)])
        several = trees.take(thetas, (index * _NUM_KEYS + rows // _NUM_KEYS) % ROWS)
        draws = simulate(subkeys[rows % _NUM_KEYS], several, designs)
        draws = draws.reshape(-1, _NUM_KEYS, draws.shape[1])
        # A theta at which the simulator fails is replaced by one at which it works.
        works = np.isfinite(draws).all(axis=(1, 2))
        crossed.append(draws[np.where(works, np.arange(len(draws)), works.argmax())])
        again = simulate(
            keys.derive(subkeys, index), trees.take(thetas, np.full(ROWS, index)), designs
        )
        if np.isfinite(again).all():
            repeats[index] = again
    if len(repeats) < NUM_SETTINGS / 2 or not np.isfinite(crossed).all():
        return Structure()
    repeated = np.stack(list(repeats.values()))
    is_dependent = _dependence(repeated)
    noise = _noise_law(np.stack(crossed), repeated, is_dependent)
    if noise is not None:
        return Structure(noise=noise, typical_theta=trees.take(thetas, min(repeats)))
    num_rows = _num_rows(simulate, space, units, thetas, repeated.shape[2])
    return Structure(is_independent=not is_dependent, num_rows=num_rows)
