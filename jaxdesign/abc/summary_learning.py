"""Summaries of long data, learned by regressing theta on them (Fearnhead and Prangle 2012)."""

import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.struct import Array
from jaxdesign.core.warps import Warp

_KINDS = 4
_MOST_FEATURES = 128  # of each kind; longer data are averaged in blocks
_PENALTIES = (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 100.0)


def features(warp: Warp, raw: Array) -> Array:
    """Along the last axis: the data, bent and straight, their squares, and lagged products."""
    xp = trees.namespace(raw)
    bent, middle = warp.forward(raw), warp.inverse(0 * warp.centre)
    straight = (raw - middle) / (warp.inverse(0 * warp.centre + 1) - middle)
    kinds = xp.stack([bent, straight, bent**2, bent * xp.roll(bent, 1, axis=-1)], axis=-2)
    block = -(-raw.shape[-1] // _MOST_FEATURES)
    if block > 1:
        padded = xp.pad(kinds, [(0, 0)] * (kinds.ndim - 1) + [(0, -raw.shape[-1] % block)])
        kinds = padded.reshape(*kinds.shape[:-1], -1, block).mean(axis=-1)
    return kinds.reshape(*raw.shape[:-1], -1)


def _regress(
    rows: np.ndarray, targets: np.ndarray, nuisance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Slopes on the features, and the share of each target that they explain in held-out rows.

    The slopes of each kind of feature shrink towards their common value, by as much as the
    held-out rows support, so that interchangeable data are treated alike.
    """
    width, cut = rows.shape[1], len(rows) * 3 // 4
    columns = np.concatenate([rows, nuisance - nuisance.mean(axis=0)], axis=1)
    kinds = np.zeros((columns.shape[1], _KINDS))
    kinds[:width] = np.repeat(np.eye(_KINDS), width // _KINDS, axis=0)
    basis = np.concatenate([kinds, np.eye(len(kinds))], axis=1)
    basis /= np.concatenate([(columns @ kinds).std(axis=0), columns.std(axis=0)]) + 1e-12
    penalised = np.diag(np.repeat([0.0, 1.0, 0.0], [_KINDS, width, nuisance.shape[1]]))
    targets = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-12)
    gram = basis.T @ (columns[:cut].T @ columns[:cut]) @ basis / cut + 1e-7 * np.eye(len(penalised))
    moments = basis.T @ (columns[:cut].T @ targets[:cut]) / cut
    slopes = np.stack([basis @ np.linalg.solve(gram + p * penalised, moments) for p in _PENALTIES])
    errors = ((columns[cut:] @ slopes - targets[cut:]) ** 2).mean(axis=1)
    best = slopes[errors.argmin(axis=0), :width, np.arange(targets.shape[1])].T
    return best, 1 - errors.min(axis=0) / (targets[cut:].var(axis=0) + 1e-12)


def directions(rows: np.ndarray, latents: np.ndarray, refits: int = 0) -> np.ndarray:
    """Combinations of the features that predict theta, then its squares. Useless ones are zero.

    Each of the `refits` lets theta be a curved function of the combinations. A straight fit would
    borrow irrelevant features to mimic that curve.
    """
    rows = rows - rows.mean(axis=0)
    slopes, explained = _regress(rows, latents, rows[:, :0])
    for _ in range(refits):
        means = rows @ slopes * (explained > 0.02)
        slopes = _regress(rows, latents, np.concatenate([means**2, means**3], axis=1))[0]
    # Squares are worth a summary only for what the predicted means do not already say of them.
    means = rows @ slopes * (explained > 0.02)
    known = np.concatenate([means**power for power in range(4)], axis=1)
    squares = (latents - latents.mean(axis=0)) ** 2
    squares -= known @ np.linalg.lstsq(known, squares, rcond=None)[0]
    more_slopes, more = _regress(rows, squares, rows[:, :0])
    useful = np.concatenate([explained > 0.02, more > np.where(explained > 0.2, 0.3, 0.05)])
    useful[explained.argmax()] |= not useful.any()
    return np.concatenate([slopes, more_slopes], axis=1) * useful
