"""Whether a simulator's noise only shifts and scales, as repeats with fixed keys show.

A wrong finding costs tightness, never validity: it enters a reported value only through a lower
bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

from jaxdesign.core import keys, trees
from jaxdesign.core.struct import PyTree

NUM_THETAS = 128
NUM_SETTINGS = 8  # pairs of theta and design at which the noise is repeated
_NUM_REPEATS, _CALIBRATING_REPEATS = 256, 4096
_NUM_KEYS = 16  # that are shared among thetas
_EXACT = 0.02  # of the noise: what rounding may leave of an exact relation
_DEGREES = (None, 10, 5, 3, 2, 1)  # of the t laws that are tried; None is the normal
_MISFIT = 0.04  # nats for each reading, by which a law may miss the noise
_NEGLIGIBLE = 0.03  # nats of dependence between readings
_MOST_JUDGED = 12  # readings, on which the shape of the noise is judged
_LEAST_SPREAD = 0.2  # of a reading's noise over the keys, for its scale to be read from them
SIMULATIONS = NUM_SETTINGS * (_NUM_KEYS**2 + _NUM_REPEATS) + _CALIBRATING_REPEATS

Simulate = Callable[[keys.Key, PyTree, PyTree], np.ndarray]  # rows of each, to rows of summaries


class Noise(NamedTuple):
    """Of data, or their logarithm, that are a mean plus a scale times standard noise."""

    is_logarithmic: bool
    is_additive: bool  # the scale does not depend on theta
    is_correlated: bool
    degrees: int | None
    typical_theta: PyTree
    subkeys: keys.Key
    draws: np.ndarray | None  # the standard noise under each key, if it is so at every design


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
        for rows in repeats[..., :: -(-repeats.shape[2] // _MOST_JUDGED)]:
            centre, scale = student_location_scale(rows, degrees)
            parts.append(((rows - centre)[:, scale > 0] / scale[scale > 0]).ravel())
        noise = np.concatenate(parts)
        law = stats.norm() if degrees is None else stats.t(degrees)
        shares = np.histogram(law.cdf(noise), 32, (0, 1))[0] / len(noise)
        misfits[degrees] = stats.entropy(shares, np.ones(len(shares)))
    # Each t law fits normal noise a little worse, by about as much as the histogram's own noise.
    misfits[None] -= 16 / len(noise)
    return sorted((d for d in misfits if misfits[d] < _MISFIT), key=misfits.__getitem__)


def _standardised(rows: np.ndarray, degrees: int | None) -> np.ndarray:
    centre, scale = student_location_scale(rows, degrees)
    return (rows - centre) / np.where(scale > 0, scale, 1)


def _typical_setting(repeats: np.ndarray) -> int | None:
    """One whose noise, once standardised, is that of every other; if there is one."""
    shapes = np.stack([_standardised(rows, None) for rows in repeats])
    is_noisy = shapes.any(axis=1)
    best = int(is_noisy.sum(axis=1).argmax())
    correlations = np.abs((shapes * shapes[best]).mean(axis=1))
    return best if (correlations[is_noisy] > 1 - _EXACT**2).all() else None


def find_noise(simulate: Simulate, thetas: PyTree, designs: PyTree) -> Noise | None:
    """From NUM_THETAS draws of the belief, and NUM_SETTINGS designs."""

    def on_grid(key_rows: Any, theta_rows: Any, design_rows: Any) -> np.ndarray:
        grids = np.broadcast_arrays(key_rows, theta_rows, design_rows)
        first, second, third = (grid.ravel() for grid in grids)
        subkeys = keys.derive(keys.PILOT, first)
        found = simulate(subkeys, trees.take(thetas, second), trees.take(designs, third))
        return found.reshape(*grids[0].shape, -1)

    settings, some = np.arange(NUM_SETTINGS), np.arange(_NUM_KEYS)
    crossed = on_grid(
        some, np.arange(NUM_THETAS).reshape(NUM_SETTINGS, -1, 1), settings[:, None, None]
    )
    # A theta at which the simulator fails is replaced by one at which it works.
    works = np.isfinite(crossed).all(axis=(2, 3))
    crossed = crossed[settings[:, None], np.where(works, some, works.argmax(axis=1)[:, None])]
    if not np.isfinite(crossed).all():
        return None
    transforms: list[Any] = [np.asarray, np.log] if (crossed > 0).all() else [np.asarray]
    for transform in transforms:
        if (is_additive := _scaling(transform(crossed))) is None:
            continue
        repeats = transform(on_grid(np.arange(_NUM_REPEATS), settings[:, None], settings[:, None]))
        usable = np.flatnonzero(np.isfinite(repeats).all(axis=(1, 2)))
        if len(usable) < NUM_SETTINGS / 2:
            continue
        best = _typical_setting(repeats[usable])
        # Settings that share their noise are one sample of it, so each gets keys of its own.
        own_keys = np.arange(len(usable) * _NUM_REPEATS).reshape(len(usable), -1)
        if best is None:
            apart = transform(on_grid(own_keys, usable[:, None], usable[:, None]))
        else:
            many = transform(on_grid(np.arange(_CALIBRATING_REPEATS), usable[best], usable[best]))
            apart = many[own_keys]
        is_correlated = _dependence(apart)
        if not np.isfinite(apart).all() or not (laws := _degrees_that_fit(apart, is_correlated)):
            continue
        draws = (
            None if best is None or is_correlated else _enough_keys(_standardised(many, laws[0]))
        )
        return Noise(
            is_logarithmic=transform is np.log,
            is_additive=is_additive,
            is_correlated=is_correlated,
            degrees=laws[0],
            typical_theta=trees.take(thetas, usable[best or 0]),
            subkeys=keys.derive(keys.PILOT, np.arange(4 if draws is None else len(draws))),
            draws=draws,
        )
    return None


def _enough_keys(draws: np.ndarray) -> np.ndarray:
    """The first few rows, over which every noisy reading varies."""
    is_noisy = draws.any(axis=0)
    counts = (
        n for n in range(2, _NUM_KEYS) if (draws[:n].std(axis=0) > _LEAST_SPREAD)[is_noisy].all()
    )
    return draws[: next(counts, _NUM_KEYS)]
