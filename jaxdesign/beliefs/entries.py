"""Which entries of a flat theta are real and free, which are discrete, and which follow."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from jaxdesign.core import trees
from jaxdesign.core.struct import Array, PyTree, Struct

_TIED = 1e-4  # of an entry's sd: what is left of it, given the others, if they determine it
_FEW_VALUES = 256  # an entry with no more is discrete, if they recur
_LEAST_DRAWS = 50  # distinct ones; fewer are the user's own list, and not a sample


def _independent(rows: np.ndarray) -> np.ndarray:
    """Columns of which all the others are linear functions."""
    if not rows.size:
        return np.arange(0)
    standard = (rows - rows.mean(axis=0)) / rows.std(axis=0) / len(rows) ** 0.5
    triangle, order = linalg.qr(standard, mode="r", pivoting=True)
    return np.sort(order[: (np.abs(np.diag(triangle)) > _TIED).sum()])


class Entries(Struct):
    """Read from draws. Any real entries among `last` come after the others."""

    _static = ("real", "discrete", "tied")

    def __init__(self, rows: np.ndarray, last: tuple[int, ...] = ()) -> None:
        counts = np.array([len(np.unique(column)) for column in rows.T])
        is_discrete = (counts <= min(_FEW_VALUES, counts.max() / 4)) | ~(rows % 1).any(axis=0)
        is_list = counts.max() < _LEAST_DRAWS
        others = np.flatnonzero(~(is_discrete | is_list))
        real = others[_independent(rows[:, others])]
        self.real = tuple(sorted(real.tolist(), key=lambda entry: entry in last))
        self.discrete = tuple(np.flatnonzero(is_discrete | is_list).tolist())
        self.tied = tuple(np.setdiff1d(others, real).tolist())
        known = np.column_stack([self.reals(rows), np.ones(len(rows))])
        self.completion = np.linalg.lstsq(known, rows[:, list(self.tied)], rcond=None)[0]

    @classmethod
    def by_type(cls, theta: PyTree, last: tuple[int, ...] = ()) -> "Entries":
        """For draws that are being traced, whose values cannot be read."""
        leaves = jax.tree.leaves(theta)
        is_real = np.concatenate([np.full(leaf.size, leaf.dtype.kind == "f") for leaf in leaves])
        real = sorted(np.flatnonzero(is_real).tolist(), key=lambda entry: entry in last)
        return cls.__new__(cls)._replace(
            real=tuple(real),
            discrete=tuple(np.flatnonzero(~is_real).tolist()),
            tied=(),
            completion=jnp.zeros((len(real) + 1, 0)),
        )

    def reals(self, rows: Array) -> Array:
        return rows[..., np.array(self.real, int)]

    def labels(self, rows: Array) -> Array:
        return rows[..., np.array(self.discrete, int)]

    def rows(self, reals: Array, labels: Array) -> Array:
        if not (self.discrete or self.tied) and self.real == tuple(sorted(self.real)):
            return reals
        xp = trees.namespace(reals, self.completion)
        labels = xp.broadcast_to(labels, (*reals.shape[:-1], len(self.discrete)))
        tied = reals @ self.completion[:-1] + self.completion[-1]
        order = np.argsort([*self.real, *self.discrete, *self.tied])
        return xp.concatenate([reals, labels, tied], axis=-1)[..., order]
