"""The family of laws that a reading may have, whatever gives its parameters.

A reading is one of a few atoms, such as a category or a code for a missing value, or else comes
from a bulk that mixes a normal and a t law. A count is that mixture, rounded, as in Salimans et al.
(2017). Whatever lies beyond a limit is reported as that limit. For a count that never falls, the
one before it is such a limit.
Arrays end in an axis for the readings of a run.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.struct import Array, Struct
from jaxdesign.core.warps import Warp, are_whole, atoms_of, fit_codes, fit_warp

_MOST_CATEGORIES, _LEAST_RECURRENCES = 12, 5  # whole numbers with rarer values are counts
_LIMIT_SHARE = 0.005  # of the readings, that an extreme value needs to be a limit
_ADJACENT = 0.1  # of the bulk's range: an extreme atom this near to it is a limit
_UNSEEN = -30.0  # the log chance of a value that the law cannot give
_FAR = 0.5  # of the warped range, past which a value is unlike any that was simulated
_LOG_RATIO = 2.0  # the most by which the t law's log width differs from the normal's
_PSEUDO_COUNT = 1.5  # added on both sides of a bounded count's odds, so that they stay finite
_NONE = 1e30  # stands for no atom or limit, and has a gradient where infinity would not


class _Channel(NamedTuple):
    atoms: np.ndarray
    low: float
    high: float
    is_count: bool
    is_bounded: bool
    has_bulk: bool
    warp: Warp
    seen: np.ndarray  # the least and the greatest of the bulk


def _log_odds(counts: Array, low: Array, high: Array) -> Array:
    """The scale on which a count between two limits is nearest to normal."""
    xp = trees.namespace(counts, low)
    above, below = (xp.maximum(x + _PSEUDO_COUNT, 0.5) for x in (counts - low, high - counts))
    return xp.log(above / below)


def _fit_channel(values: np.ndarray) -> _Channel:
    failures = [np.nan] if not np.isfinite(values).all() else []
    values = values[np.isfinite(values)]
    distinct, counts = np.unique(values, return_counts=True)
    is_count = are_whole(values)
    if len(distinct) <= _MOST_CATEGORIES and (counts >= _LEAST_RECURRENCES).all():
        warp, ends = fit_warp(values[None, :, None], bend=False), np.array([_NONE, -_NONE])
        return _Channel(
            atoms=np.append(distinct, failures),
            low=-_NONE,
            high=_NONE,
            is_count=False,
            is_bounded=False,
            has_bulk=False,
            warp=warp,
            seen=ends,
        )
    codes = fit_codes(values[:, None]).values[:, 0]
    atoms = codes[np.isfinite(codes)] if is_count else atoms_of(values)
    if not is_count:
        atoms = np.union1d(atoms, distinct[np.isin(distinct.astype(codes.dtype), codes)])
    bulk = values[~np.isin(values, atoms)]
    near = values[
        np.abs(values - np.clip(values, bulk.min(), bulk.max())) <= _ADJACENT * np.ptp(bulk)
    ]
    low, high = (
        end
        if (near == end).sum() >= max(_LIMIT_SHARE * len(values), 2) or (is_count and end == 0)
        else none
        for end, none in ((near.min(), -_NONE), (near.max(), _NONE))
    )
    # Noise that grows with a positive mean is nearer to normal on a warped scale.
    is_bent = bulk.min() >= 0 and (is_count or low == -_NONE)
    inner = bulk if is_bent else np.clip(bulk, *np.quantile(bulk, [0.002, 0.998]))
    if is_bounded := is_count and low > -_NONE and high < _NONE:
        inner, is_bent = _log_odds(bulk, low, high), False
    return _Channel(
        atoms=np.append(np.setdiff1d(atoms, [low, high]), failures),
        low=low,
        high=high,
        is_count=is_count,
        is_bounded=is_bounded,
        has_bulk=True,
        warp=fit_warp(inner[None, :4096, None], bend=is_bent),
        seen=np.array([near.min(), near.max()]),
    )


class Parameters(NamedTuple):
    """Lists have an array for each component. Places and widths are on the warped scale."""

    log_chances: (
        Array  # on a first axis: the two components, a repeat of the last reading, each atom
    )
    places: list[Array]
    log_widths: list[Array]
    previous: Array | None


def _t_cdf(x: Array) -> Array:
    """With two degrees of freedom, in a form that keeps the lower tail's digits."""
    root = jnp.sqrt(2 + x**2)
    tail = 1 / (root * (root + jnp.abs(x)))
    return jnp.where(x < 0, tail, 1 - tail)


def _normal_cdf(x: Array) -> Array:
    return jax.lax.erfc(-x / math.sqrt(2)) / 2


_CDFS = (_normal_cdf, _t_cdf)


class Law(Struct):
    _static = ("has_counts", "has_reals", "has_limits")

    @classmethod
    def fitted(cls, readings: np.ndarray) -> Self:
        """From a sample with axes (simulation, run, reading)."""
        channels = [_fit_channel(column.ravel()) for column in np.moveaxis(readings, 2, 0)]
        never_falls = (np.diff(readings, axis=1, prepend=0) >= 0).all(axis=(0, 1))
        most = max(len(channel.atoms) for channel in channels)
        atoms = [np.pad(x.atoms, (0, most - len(x.atoms)), constant_values=_NONE) for x in channels]
        fields = {
            name: np.array(column)
            for name, column in zip(_Channel._fields, zip(*channels))
            if name not in ("atoms", "warp")
        }
        return cls()._replace(
            **fields,
            is_rising=fields["is_count"] & never_falls,
            least_log_ratio=np.where(fields["is_count"], -_LOG_RATIO, 0.0),
            atoms=np.array(atoms).T,
            warp=trees.concatenate([channel.warp for channel in channels]),
            has_counts=any(x.is_count for x in channels),
            has_reals=any(x.has_bulk and not x.is_count for x in channels),
            has_limits=any(x.low > -_NONE or x.high < _NONE for x in channels),
        )

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> Self:
        if fields["has_counts"] and "is_bounded" not in fields:
            raise ValueError(
                "This emulator of counts was saved by a development version, which gave them "
                "another law. Make it again with jd.emulate."
            )
        defaults = {  # for real readings that were saved before these were
            "is_bounded": fields["is_count"],
            "is_rising": fields["is_count"],
            "least_log_ratio": np.array(-_LOG_RATIO),
        }
        return cls()._replace(**{**defaults, **fields, "warp": Warp(**fields["warp"])})

    atoms: Array  # (atom, reading)
    low: Array
    high: Array
    is_count: Array
    is_bounded: Array  # a count between two limits, whose log odds are what is warped
    is_rising: Array  # a count that never falls from one run to the next
    has_bulk: Array
    warp: Warp
    seen: Array
    # Of the t law's width to the normal's. A narrower t takes over the normal's work early in
    # training, and its sharp peak then passes for information. Rounding blunts that peak for a
    # count, whose skew a wide t could mend only with false outliers.
    least_log_ratio: Array
    has_counts: bool
    has_reals: bool
    has_limits: bool

    @property
    def num_outputs(self) -> int:
        """Of a network, for each reading."""
        return 7 + len(self.atoms)

    @property
    def is_smooth(self) -> bool:
        return not (self.has_counts or self.has_limits or len(self.atoms))

    def _forward(self, readings: Array) -> Array:
        """To the warped scale."""
        if not self.has_counts:
            return self.warp.forward(readings)
        xp = trees.namespace(readings, self.low)
        limits = (xp.where(self.is_bounded, limit, 0) for limit in (self.low, self.high))
        return self.warp.forward(xp.where(self.is_bounded, _log_odds(readings, *limits), readings))

    def _inverse(self, warped: Array) -> Array:
        values = self.warp.inverse(warped)
        if not self.has_counts:
            return values
        span = jnp.where(self.is_bounded, self.high - self.low, 0) + 2 * _PSEUDO_COUNT
        counts = self.low - _PSEUDO_COUNT + span * jax.nn.sigmoid(values)
        return jnp.where(self.is_bounded, counts, values)

    def _floor(self, given: Parameters) -> Array:
        if given.previous is None:
            return self.low
        return jnp.where(self.is_rising, jnp.maximum(given.previous, self.low), self.low)

    def _at_atoms(self, readings: Array) -> list[Array]:
        xp = trees.namespace(readings, self.atoms)
        return [
            (readings == atom) | (xp.isnan(atom) & ~xp.isfinite(readings)) for atom in self.atoms
        ]

    def warped(self, readings: Array) -> Array:
        """As a network's inputs, in which a code or a failure is a typical value."""
        is_code = jnp.any(
            jnp.array(
                [~jnp.isfinite(readings), *(x & self.has_bulk for x in self._at_atoms(readings))]
            ),
            axis=0,
        )
        return jnp.where(is_code, 0, self._forward(jnp.where(is_code, 0, readings)))

    def parameters(self, outputs: list[Array], shift: Array, previous: Array | None) -> Parameters:
        """`shift` moves the bulk. Each of the `outputs` has an entry for each reading."""
        place, offset, log_width, ratio, *logits = outputs
        bulk = jnp.where(self.has_bulk, 0, -_NONE)
        repeat = jnp.where(self.is_count & (previous is not None), logits[2] - 2, -_NONE)
        atoms = [
            jnp.where(atom == _NONE, -_NONE, logit) for atom, logit in zip(self.atoms, logits[3:])
        ]
        log_chances = jax.nn.log_softmax(
            jnp.stack([logits[0] + bulk, logits[0] + logits[1] + bulk - 2, repeat, *atoms]), axis=0
        )
        log_width = 6 * jnp.tanh(log_width / 3) - 1
        places = [place + shift, place + shift + offset * jnp.exp(log_width)]
        wider = self.least_log_ratio + (_LOG_RATIO - self.least_log_ratio) * jax.nn.sigmoid(ratio)
        return Parameters(log_chances, places, [log_width, log_width + wider], previous)

    def _below(self, given: Parameters, warped: Array, sign: int = 1) -> list[Array]:
        """Each component's chance of a lower value, or with `sign` -1 of a higher one."""
        return [
            cdf(sign * (warped - place) * jnp.exp(-log_width))
            for cdf, place, log_width in zip(_CDFS, given.places, given.log_widths)
        ]

    def _cell(self, given: Parameters, readings: Array) -> tuple[Array, Array]:
        """The warped ends of the values that give a reading."""
        half = jnp.where(self.is_count, 0.5, 0)
        left, right = (self._forward(readings + side * half) for side in (-1, 1))
        left = jnp.where(readings == self._floor(given), -1e4, left)
        return left, jnp.where(readings == self.high, 1e4, right)

    def _log_real(self, given: Parameters, readings: Array) -> Array:
        warped = self._forward(readings)
        first, second = ((warped - x) * jnp.exp(-s) for x, s in zip(given.places, given.log_widths))
        densities = [jnp.exp(chance - s) for chance, s in zip(given.log_chances, given.log_widths)]
        normal = densities[0] / math.sqrt(2 * math.pi) * jnp.exp(-jnp.minimum(first**2, 120) / 2)
        inverse = jax.lax.rsqrt(2 + jnp.minimum(second**2, 1e16))
        stretch = Warp(*(x[..., None] for x in self.warp)).log_stretch(warped[..., None])
        logs = jnp.log(normal + densities[1] * inverse**3 + 1e-30) - stretch
        for limit, sign in ((self.low, 1), (self.high, -1)) if self.has_limits else ():
            tails = self._below(
                given, self._forward(jnp.where(jnp.abs(limit) < _NONE, limit, 0)), sign
            )
            mass = sum(jnp.exp(chance) * tail for chance, tail in zip(given.log_chances, tails))
            logs = jnp.where(readings == limit, jnp.log(mass + 1e-30), logs)
        return logs

    def _log_count(self, given: Parameters, readings: Array) -> Array:
        left, right = self._cell(given, readings)
        total: Array = 1e-30
        components = zip(_CDFS, given.log_chances, given.places, given.log_widths)
        for cdf, chance, place, log_width in components:
            # One side's tails are small, and their difference keeps its digits.
            side = jnp.where(left + right > 2 * place, -1, 1) * jnp.exp(-log_width)
            tails = [cdf(side * (end - place)) for end in (left, right)]
            total += jnp.exp(chance) * jnp.abs(tails[1] - tails[0])
        if given.previous is not None:
            total += jnp.where(readings == given.previous, jnp.exp(given.log_chances[2]), 0)
        return jnp.log(total)

    def log_probs(self, given: Parameters, readings: Array) -> Array:
        """Of each reading."""
        is_bulk = (
            self.has_bulk
            & (readings >= self._floor(given))
            & (readings <= self.high)
            & jnp.isfinite(readings)
        )
        safe = jnp.where(is_bulk, readings, self.warp.anchor)
        logs = jnp.full(readings.shape, _UNSEEN)
        if self.has_reals:
            logs = jnp.where(is_bulk & ~self.is_count, self._log_real(given, safe), logs)
        if self.has_counts:
            logs = jnp.where(is_bulk & self.is_count, self._log_count(given, safe), logs)
        for is_at, chance in zip(self._at_atoms(readings), given.log_chances[3:]):
            logs = jnp.where(is_at, chance, logs)
        return logs

    def draws(self, given: Parameters, picks: Array, levels: Array) -> Array:
        """From two uniforms for each reading: one picks a part of the law, and one a quantile."""
        part = (jnp.cumsum(jnp.exp(given.log_chances), axis=0)[:-1] < picks).sum(axis=0)
        quantiles = (
            keys.normal_quantile(levels),
            (2 * levels - 1) / jnp.sqrt(2 * levels * (1 - levels)),
        )
        first, second = (
            place + jnp.exp(log_width) * quantile
            for place, log_width, quantile in zip(given.places, given.log_widths, quantiles)
        )
        span = self._forward(self.seen.T)  # so that a heavy tail stays finite when it is unwarped
        bulk = self._inverse(
            jnp.clip(jnp.where(part == 0, first, second), span[0] - 3, span[1] + 3)
        )
        rounded = jnp.where(self.is_count, jnp.round(bulk), bulk)
        values = jnp.clip(rounded, self._floor(given), self.high)
        if given.previous is not None:
            values = jnp.where((part == 2) & self.is_count, given.previous, values)
        for index, atom in enumerate(self.atoms):
            values = jnp.where((part >= 3 + index) & (atom != _NONE), atom, values)
        return values

    def normal_scores(self, given: Parameters, readings: Array, levels: Array) -> Array:
        """Standard normals, if the law is right. Uniform `levels` spread out what is discrete."""
        chances, safe = jnp.exp(given.log_chances), jnp.nan_to_num(readings, posinf=0, neginf=0)
        left, right = (
            sum(c * x for c, x in zip(chances, self._below(given, end)))
            for end in self._cell(given, safe)
        )
        if given.previous is not None:
            left += chances[2] * (given.previous < readings)
            right += chances[2] * (given.previous <= readings)
        running = jnp.cumsum(chances, axis=0)
        for index, is_at in enumerate(self._at_atoms(readings)):
            left, right = trees.select(
                is_at, (running[2 + index], running[3 + index]), (left, right)
            )
        return keys.normal_quantile(jnp.clip(left + levels * (right - left), 1e-4, 1 - 1e-4))

    def is_unlike(self, readings: np.ndarray) -> np.ndarray:
        """Whether each reading is far from all that were simulated. It runs on the host."""
        ends = self._forward(self.seen.T.astype(float))
        margin = _FAR * (ends[1] - ends[0])
        warped = self._forward(readings.astype(float))
        is_near = self.has_bulk & (warped >= ends[0] - margin) & (warped <= ends[1] + margin)
        is_near &= (readings >= self.low) & (readings <= self.high)
        return ~np.any([is_near, *self._at_atoms(readings)], axis=0)
