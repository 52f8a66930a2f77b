"""Coordinates in which some entries of theta are nearly a standard normal, with their density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, special

from jaxdesign.core import gaussians, keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import PyTree, Struct
from jaxdesign.core.warps import fit_warp
from jaxdesign.models.prior import Belief

_TIED = 1e-4  # of an entry's sd: what is left of it, given the others, if they determine it
_TAIL = 16  # draws whose spacing tells a hard edge from a thin tail
_NUM_CELLS = 32  # of each margin of a fitted density
_NUM_COMPONENTS = 8
_WORTHWHILE = 0.02  # nats by which a mixture must beat one normal


def free_entries(rows: np.ndarray) -> np.ndarray:
    """Columns of which all the others are constant or linear functions."""
    varied = np.flatnonzero(np.ptp(rows, axis=0) > 0)
    if not len(varied):
        return varied
    standard = (rows[:, varied] - rows[:, varied].mean(axis=0)) / rows[:, varied].std(axis=0)
    triangle, order = linalg.qr(standard / len(rows) ** 0.5, mode="r", pivoting=True)
    return np.sort(varied[order[: (np.abs(np.diag(triangle)) > _TIED).sum()]])


class _Copula(NamedTuple):
    """A density for a belief that has none: histogram margins, joined by a normal mixture."""

    knots: Array  # (coordinate, level)
    scores: Array  # the normal score of each level
    mixture: gaussians.Gaussians

    def normal_scores(self, latent: Array) -> tuple[Array, Array]:
        """And the log Jacobian. Beyond the knots the map goes on in a line."""
        cells = (latent[:, None] > self.knots[:, 1:-1]).sum(axis=1)
        left, right = (jnp.take_along_axis(self.knots, cells[:, None] + k, 1)[:, 0] for k in (0, 1))
        slopes = jnp.diff(self.scores)[cells] / (right - left)
        return jnp.asarray(self.scores)[cells] + slopes * (latent - left), jnp.log(slopes).sum()

    def log_prob(self, latent: Array) -> Array:
        scores, log_jacobian = self.normal_scores(latent)
        return self.mixture.log_prob(scores) + log_jacobian


@program()
def _joined(copula: _Copula, latents: Array) -> tuple[gaussians.Gaussians, ...]:
    """One normal, a mixture, and the mixture's lead on held-out draws."""
    scores = jax.vmap(copula.normal_scores)(latents)[0]
    train, held_out = scores[::2], scores[1::2]
    single = gaussians.fit(scores, jnp.ones(len(scores)), 1, 0)
    rich = gaussians.fit(train, jnp.ones(len(train)), _NUM_COMPONENTS, 30)
    return (
        single,
        rich,
        (jax.vmap(rich.log_prob)(held_out) - jax.vmap(single.log_prob)(held_out)).mean(),
    )


def _fit_copula(latents: np.ndarray) -> _Copula:
    scores = np.linspace(-3, 3, _NUM_CELLS + 1)
    knots = np.quantile(latents, special.ndtr(scores), axis=0).T + 1e-6 * scores
    real = trees.real_dtype()
    copula = _Copula(knots.astype(real), scores.astype(real), None)  # type: ignore[arg-type]
    single, rich, lead = _joined(copula, latents.astype(real))
    return copula._replace(mixture=rich if lead > _WORTHWHILE else single)


class Chart(Struct):
    """`entries` index the flat theta. They must be real, and independent of the other entries."""

    _static = ("entries", "free")

    def __init__(self, belief: Belief, thetas: PyTree, entries: np.ndarray) -> None:
        real, rows = trees.real_dtype(), trees.flatten_rows(thetas)[:, entries]
        free = free_entries(rows)
        self.entries, self.free = tuple(entries.tolist()), tuple(free.tolist())
        self.anchor = trees.take(
            thetas, 0
        )  # supplies the other entries, and stands in for a bad point
        self.completion = None
        if len(free) < len(entries):
            known = np.column_stack([rows[:, free], np.ones(len(rows))])
            self.completion = np.linalg.lstsq(known, rows, rcond=None)[0].astype(real)
        self.warp = fit_warp(rows[None, :4096, free])
        latents = np.sort(warped := self.warp.forward(rows[:, free]), axis=0)
        covariance = np.atleast_2d(np.cov(warped.T)) + 1e-8 * np.eye(len(free))
        self.root = np.linalg.cholesky(covariance).astype(real)
        self.precision = np.linalg.inv(covariance).astype(real)
        gaps = latents[0] - latents[_TAIL], latents[-1] - latents[-1 - _TAIL]
        self.low, self.high = (
            (end + np.where(np.abs(gap) > 0.05, 10 * gap, 0)).astype(real)
            for end, gap in zip((latents[0], latents[-1]), gaps)
        )
        self.copula = None if belief.has_density else _fit_copula(warped)
        self.log_constant = real.type(0)
        if belief.has_density:
            self.log_constant = real.type(_log_constant(self, belief, warped))

    @property
    def dimension(self) -> int:
        return len(self.free)

    def places_of(self, part: "Chart | None") -> tuple[int, ...]:
        """Which of this chart's coordinates belong to a chart of some of its entries."""
        free = np.array(self.entries)[np.array(self.free)]
        return tuple(np.flatnonzero(np.isin(free, part.entries if part else [])).tolist())

    def encode(self, theta: PyTree) -> Array:
        return self.warp.forward(trees.flatten(theta)[np.array(self.entries)[np.array(self.free)]])

    def decode(self, latent: Array, theta: PyTree) -> PyTree:
        """`theta` with this chart's entries moved to `latent`."""
        values = self.warp.inverse(latent)
        if self.completion is not None:
            values = values @ self.completion[:-1] + self.completion[-1]
        if len(self.entries) < trees.size(theta):
            others = np.setdiff1d(np.arange(trees.size(theta)), self.entries)
            order = np.argsort([*self.entries, *others])
            values = jnp.concatenate([values, trees.flatten(theta)[others]])[order]
        return trees.unflatten(values, theta)

    def log_density(self, belief: Belief, latent: Array) -> Array:
        """Normalised, and -inf outside the support."""
        if self.copula is not None:
            is_inside = ((latent >= self.low) & (latent <= self.high)).all()
            return jnp.where(is_inside, self.copula.log_prob(latent), -jnp.inf)
        total = belief.log_density(self.decode(latent, self.anchor)) + self.warp.log_stretch(latent)
        return jnp.where(jnp.isfinite(total), total - self.log_constant, -jnp.inf)

    def place(self, belief: Belief, latent: Array, theta: PyTree) -> tuple[PyTree, Array]:
        """A theta and its log density. The model never sees one outside the support."""
        log_density = self.log_density(belief, latent)
        safe = jnp.where(log_density > -jnp.inf, latent, self.encode(self.anchor))
        return self.decode(safe, theta), log_density


@program(is_brief=True)
def _log_densities(chart: Chart, belief: Belief, latents: Array) -> Array:
    return jax.vmap(chart.log_density, (None, 0))(belief, latents)


def _log_constant(chart: Chart, belief: Belief, latents: np.ndarray) -> float:
    """A `log_prob` may leave out its constant. Bridge sampling finds it (Meng and Wong 1996)."""
    root = chart.root.astype(float)
    normal = keys.generator(keys.PILOT).normal(size=latents.shape) @ root.T
    points = np.concatenate([latents, normal])
    radii = (linalg.solve_triangular(root, points.T, lower=True) ** 2).sum(axis=0)
    log_normal = -radii / 2 - np.log(np.diag(root) * (2 * np.pi) ** 0.5).sum()
    ratios = _log_densities(chart, belief, points.astype(trees.real_dtype())) - log_normal
    constant = np.median(ratios[: len(latents)])
    for _ in range(50):
        shares = special.expit(ratios - constant)
        constant += np.log(shares[len(latents) :].mean() / (1 - shares[: len(latents)]).mean())
    return float(constant)
