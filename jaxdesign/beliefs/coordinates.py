"""Free, standardised coordinates for any theta, in which proposals and fits are made.

They remove what makes a prior awkward: its units, its skew, linear constraints such as a
simplex's, and whole numbers, which become the cells of a continuous coordinate.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, precision, trees
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.core.warps import fit_warp
from jaxdesign.models.prior import Belief, draw_many

_PILOT_DRAWS = 4096


class Coordinates(Struct):
    _static = ("layout", "shapes")

    def __init__(self, prior: Belief) -> None:
        thetas, _ = draw_many(prior, keys.PILOT, count=_PILOT_DRAWS)
        leaves, self.layout = jax.tree.flatten(thetas)
        self.shapes = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
        rows = trees.flatten_rows(thetas)
        if not np.isfinite(rows).all():
            raise ValueError("The prior drew NaN or inf. Check its parameters and its range.")
        precision.check_draws("The prior's draws", thetas)
        whole = (rows % 1 == 0).all(axis=0) & (np.abs(rows).max(axis=0) < 2**23)
        varies = np.ptp(rows, axis=0) > 0
        tied = self._tied(rows, varies & ~whole)
        self.warp = fit_warp(rows[None], bend=~(whole | tied))
        smeared = rows + (whole & varies) * keys.generator(keys.PILOT).uniform(
            -0.5, 0.5, rows.shape
        )
        warped = self.warp.forward(smeared)
        origin = warped.mean(axis=0)
        _, spreads, axes = np.linalg.svd((warped - origin) / len(rows) ** 0.5, full_matrices=False)
        free = spreads > 2e-5 * spreads[0]
        if not free.any():
            raise ValueError("The prior always draws the same theta: there is nothing to learn.")
        real = trees.real_dtype()
        self.origin = origin.astype(real)
        self.basis = (spreads[free, None] * axes[free]).astype(real)
        self.cobasis = (axes[free] / spreads[free, None]).T.astype(real)
        margin = 1e-5 * (1 + np.abs(warped).max(axis=0))
        self.low, self.high = (
            x.astype(real) for x in (warped.min(axis=0) - margin, warped.max(axis=0) + margin)
        )
        self.cells = (whole & varies).astype(real)
        # The last coordinate of each simplex-like leaf takes up the rounding error of the others.
        self.totals = [
            leaf[0].sum(axis=-1) if self._sums_to_constant(leaf) else None for leaf in leaves
        ]

    @staticmethod
    def _sums_to_constant(leaf: np.ndarray) -> bool:
        if leaf.ndim < 2 or leaf.shape[-1] < 2 or leaf.dtype.kind != "f":
            return False
        return bool(np.ptp(leaf.sum(axis=-1), axis=0).max() <= 1e-5 * leaf.std(axis=0).min())

    @staticmethod
    def _tied(rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Coordinates under a linear constraint, which a nonlinear warp would bend."""
        tied = np.zeros(len(candidates), bool)
        if candidates.any():
            part = rows[:, candidates]
            standard = (part - part.mean(axis=0)) / part.std(axis=0)
            _, spreads, axes = np.linalg.svd(standard, full_matrices=False)
            tied[candidates] = (np.abs(axes[spreads < 2e-5 * spreads[0]]) > 1e-3).any(axis=0)
        return tied

    @property
    def dimension(self) -> int:
        return self.basis.shape[0]

    def _warped(self, latent: Array) -> Array:
        return self.origin + (latent[:, None] * self.basis).sum(axis=0)

    def within_range(self, latent: Array) -> Array:
        """Whether the prior's draws reach this far: without a density, nothing more is known."""
        warped = self._warped(latent)
        return ((warped >= self.low) & (warped <= self.high)).all()

    def share_beyond(self, thetas: PyTree, log_weights: np.ndarray | None = None) -> float:
        """Of a sample on the host, how much lies where the prior's draws did not reach."""
        warped = self.warp.forward(trees.flatten_rows(thetas))
        is_beyond = ((warped < self.low - 0.3) | (warped > self.high + 0.3)).any(axis=1)
        return float(
            np.average(is_beyond, weights=None if log_weights is None else np.exp(log_weights))
        )

    def encode(self, key: keys.Key | None, theta: PyTree) -> Array:
        """A whole number goes to a random place in its cell, or without a key to the centre."""
        flat = trees.flatten(theta)
        if key is not None:
            flat = flat + self.cells * (keys.uniform(key, flat.shape) - 0.5)
        return ((self.warp.forward(flat) - self.origin)[:, None] * self.cobasis).sum(axis=0)

    def decode(self, latent: Array) -> PyTree:
        flat = self.warp.inverse(self._warped(latent))
        flat = jnp.where(self.warp.whole > 0, jnp.round(flat), flat)
        leaves, start = [], 0
        for (shape, dtype), total in zip(self.shapes, self.totals):
            leaf = flat[start : start + math.prod(shape)].reshape(shape)
            start += leaf.size
            if total is not None:
                leaf = leaf.at[..., -1].set(total - leaf[..., :-1].sum(axis=-1))
            leaves.append(leaf.astype(dtype))
        return jax.tree.unflatten(self.layout, leaves)

    def log_stretch(self, latent: Array) -> Array:
        """The log Jacobian of `decode`, up to a constant."""
        return self.warp.log_stretch(self._warped(latent))

    def log_density(self, prior: Belief, latent: Array) -> Array:
        """The prior's density in these coordinates, up to a constant."""
        warped, theta = self._warped(latent), self.decode(latent)
        # Casting wraps some values into the support: 2 becomes True, for one.
        rounded = jnp.round(self.warp.inverse(warped))
        faithful = ((self.cells == 0) | (trees.flatten(theta) == rounded)).all()
        total = prior.log_density(theta) + self.warp.log_stretch(warped)
        return jnp.where(faithful & jnp.isfinite(total), total, -jnp.inf)
