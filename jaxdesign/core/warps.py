"""Monotone maps that make each coordinate of a sample closer to a standard normal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.struct import Array

_WORTHWHILE_GAIN = 0.005  # nats; below it the map stays linear
_TRUSTED_SPREAD = 2.0
_ATOM_SHARE, _MOST_ATOMS = 0.02, 24
_CODE_REPEATS = 3  # a far value that is seen this often is no draw of a heavy tail
_CODE_GAP = 0.25  # of the other values' range: where a code is moved to


def _arcsinh(x: Array) -> Array:
    if trees.namespace(x) is np:
        return np.arcsinh(x)
    # XLA's own is several times slower on the CPU.
    size, square = jnp.abs(x), jnp.minimum(x * x, 1e30)
    far = jnp.sign(x) * jnp.log(size + jnp.maximum(jnp.sqrt(1 + square), size))
    near = jnp.minimum(square, 1)
    return jnp.where(size < 0.02, x * (1 - near * (1 / 6 - near * 3 / 40)), far)


class Warp(NamedTuple):
    """A standardised asinh: linear when `width` is large, a logarithm when it is small."""

    anchor: Array
    width: Array
    centre: Array
    scale: Array
    whole: Array  # 1 for coordinates that only take whole numbers

    def forward(self, values: Array) -> Array:
        return (_arcsinh((values - self.anchor) / self.width) - self.centre) / self.scale

    def inverse(self, warped: Array) -> Array:
        xp = trees.namespace(warped, self.anchor)
        return self.anchor + self.width * xp.sinh(warped * self.scale + self.centre)

    def mean(self, means: Array, sds: Array) -> Array:
        """The mean of `inverse` of a normal: E sinh(a + bZ) = sinh(a) exp(b^2 / 2)."""
        spread = sds * self.scale
        # Far tails of a fit are not to be trusted, so past this spread the exponent grows linearly.
        trusted = jnp.minimum(spread, _TRUSTED_SPREAD)
        growth = jnp.exp(trusted * (spread - trusted / 2))
        return self.anchor + self.width * jnp.sinh(means * self.scale + self.centre) * growth

    def log_stretch(self, warped: Array) -> Array:
        """The log Jacobian of `inverse`."""
        xp = trees.namespace(warped, self.anchor)
        inner = warped * self.scale + self.centre
        return (xp.logaddexp(inner, -inner) + xp.log(self.width * self.scale / 2)).sum(axis=-1)

    def log_stretch_at(self, values: Array) -> Array:
        """The same less a constant, from the values themselves. It is the quicker."""
        return jnp.log(1 + ((values - self.anchor) / self.width) ** 2).sum(axis=-1) / 2

    def smeared(self, values: Array, levels: Array) -> Array:
        """`forward`, with whole numbers spread by uniform `levels` so that they have a density."""
        return self.forward(values + self.whole * 0.7 * (levels - 0.5))


class Scaling(NamedTuple):
    """A `Warp` that does not bend, and so costs next to nothing."""

    centre: Array
    scale: Array

    def forward(self, values: Array) -> Array:
        return (values - self.centre) / self.scale

    def inverse(self, warped: Array) -> Array:
        return self.centre + self.scale * warped

    def log_stretch(self, warped: Array) -> Array:
        return trees.namespace(warped, self.scale).log(self.scale).sum()

    def log_stretch_at(self, values: Array) -> Array:
        return 0.0


def are_whole(values: np.ndarray) -> bool:
    """By nature. In large units float32 leaves no number a fraction."""
    return bool((values % 1 == 0).all() and (np.abs(values) < 2**23).all())


def _fit_column(groups: list[np.ndarray], bend: bool) -> tuple[float, ...]:
    pooled = np.concatenate(groups)
    if not len(pooled):
        return 0.0, 1e3, 0.0, 1e-3, 0.0
    whole = are_whole(pooled)
    median = np.median(pooled)
    deviation = pooled.std() or abs(median) or 1.0
    bulk = np.median(np.abs(pooled - median)) or deviation
    options = [(median, 1e3 * deviation)]
    if bend and (magnitudes := np.abs(pooled[pooled != 0])).size:
        least = 1.0 if whole else 0.0
        widths = [*np.quantile(magnitudes, [0.02, 0.25, 0.75]), 4 * np.median(magnitudes)]
        if pooled.min() > 0 or pooled.max() < 0:
            widths.append(magnitudes.min() / 100)
        options += [(0.0, max(width, least)) for width in widths]
        options += [(median, max(factor * bulk, least)) for factor in (1, 3)]
    varied = [group for group in groups if len(group) > 1 and group.std() > 0]

    def normal_fit(anchor: float, width: float) -> float:
        scaled = [(group - anchor) / width for group in varied]
        logs = [np.log(np.arcsinh(x).std() * width) + np.log1p(x**2).mean() / 2 for x in scaled]
        return -float(np.mean(logs)) if logs else 0.0

    fits = np.array([normal_fit(*option) for option in options])
    fits[0] += _WORTHWHILE_GAIN + 4 / max(map(len, groups))
    anchor, width = options[int(np.argmax(fits))]
    bent = np.arcsinh((pooled - anchor) / width)
    return anchor, width, bent.mean(), bent.std() or 1e-3, float(whole)


def fit_warp(samples: np.ndarray, bend: bool | np.ndarray = True) -> Warp:
    """Choose by likelihood, from `samples` of shape (group, draw, coordinate).

    Each group has a mean and variance of its own, so pooling designs does not look like skew.
    """
    columns = np.moveaxis(np.asarray(samples, float), -1, 0)
    fits = [
        _fit_column([group[np.isfinite(group)] for group in column], bool(allowed))
        for column, allowed in zip(columns, np.broadcast_to(bend, len(columns)))
    ]
    return Warp(*np.array(fits).T.astype(trees.real_dtype()))


class Views(NamedTuple):
    """Designs as a network's inputs. Either view alone would squeeze some scale into a point."""

    straight: Warp
    bent: Warp

    @property
    def width(self) -> int:
        return 2 * len(self.bent.scale)

    def forward(self, values: Array) -> Array:
        xp = trees.namespace(values, self.bent.scale)
        return xp.concatenate([warp.forward(values) for warp in self], axis=-1)


def fit_views(rows: np.ndarray) -> Views:
    return Views(fit_warp(rows[None], bend=False), fit_warp(rows[None]))


def atoms_of(values: np.ndarray) -> np.ndarray:
    """The values that recur often, as a limit of detection or a small count does."""
    distinct, counts = np.unique(values, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
    return np.sort(distinct[common[counts[common] >= max(_ATOM_SHARE * len(values), 2)]])


class Codes(NamedTuple):
    """Far values such as -999, which would squeeze all the others into a point.

    Each coordinate may have one below its data and one above. NaN stands for none.
    """

    values: Array  # (side, coordinate)
    substitutes: Array

    def moved(self, rows: Array) -> Array:
        xp = trees.namespace(rows, self.values)
        for value, substitute in zip(self.values, self.substitutes):
            rows = xp.where(rows == value, substitute, rows)
        return rows


def _lower_code(column: np.ndarray) -> tuple[float, float]:
    distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(distinct) < 3 or counts[0] < _CODE_REPEATS:
        return np.nan, 0.0
    rest = distinct[1:-1] if counts[-1] >= _CODE_REPEATS and len(distinct) > 3 else distinct[1:]
    if distinct[1] - distinct[0] < 2 * np.ptp(rest):
        return np.nan, 0.0
    gap = _CODE_GAP * np.ptp(rest)
    return distinct[0], distinct[1] - (gap if (distinct % 1).any() else np.ceil(gap))


def fit_codes(rows: np.ndarray) -> Codes:
    sides = np.array([[sign * np.array(_lower_code(sign * x)) for x in rows.T] for sign in (1, -1)])
    return Codes(*np.moveaxis(sides, 2, 0).astype(trees.real_dtype()))
