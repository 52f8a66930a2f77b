"""Spaces of real numbers."""

import math

import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.errors import check_count, check_number
from jaxdesign.core.struct import Array
from jaxdesign.spaces.base import Bounded, Space, slack, to_real


class Box(Bounded):
    """Real numbers between `low` and `high`, which broadcast to `shape`.

    For a matrix of runs by factors give `shape=(runs, factors)` and a bound for each factor. Set
    `exchangeable` if the order of the runs does not matter: results then list them sorted.

    >>> jd.spaces.Box([0, 10], [1, 20], shape=(6, 2)).sample(jax.random.key(0)).shape
    (6, 2)
    """

    @property
    def continuous(self) -> np.ndarray:
        return np.ones(math.prod(self.shape), bool)

    def decode(self, unit: Array) -> Array:
        unit, low, high = self._shaped(unit)
        design = low + unit * (high - low)
        return to_real(trees.namespace(design).where(design > high, high, design))

    def encode(self, design: Array) -> Array:
        xp = trees.namespace(design, self.low)
        width = self.high - self.low
        return xp.clip((design - self.low) / xp.where(width > 0, width, 1), 0, 1).ravel()


class Times(Space):
    """`num` increasing times from `low` to `high`, at least `min_gap` apart.

    >>> bool(jd.spaces.Times(3, 0, 24, min_gap=1).contains([2, 2.5, 12]))
    False
    """

    _static = ("num",)

    def __init__(self, num: int, low: float, high: float, min_gap: float = 0.0) -> None:
        self.num = check_count("num", num)
        self.low, self.high = check_number("low", low), check_number("high", high)
        self.min_gap = check_number("min_gap", min_gap, low=0)
        if self.low > self.high or self._free < -1e-12 * (self.high - self.low):
            raise ValueError(
                f"The space is empty: {num} times {min_gap} apart do not fit from {low} to {high}. "
                "Lower num or min_gap, or widen the interval."
            )

    @property
    def _free(self) -> Array:
        return self.high - self.low - (self.num - 1) * self.min_gap

    @property
    def continuous(self) -> np.ndarray:
        return np.ones(self.num, bool)

    def decode(self, unit: Array) -> Array:
        xp = trees.namespace(unit, self.low)
        gaps = xp.broadcast_to(xp.arange(self.num) * self.min_gap, unit.shape)
        times = to_real(self.low + xp.sort(unit, axis=-1) * self._free + gaps)
        return self._keep_gaps(times) if xp is np else times

    def _keep_gaps(self, times: np.ndarray) -> np.ndarray:
        """Undo the rounding that would leave a reported gap a hair too short."""

        def push(index: int, direction: int) -> None:
            anchor, time = times[..., index - direction].astype(float), times[..., index]
            edge = to_real(np.asarray(anchor + direction * self.min_gap))
            short = direction * (edge - anchor) < self.min_gap
            edge = np.where(short, np.nextafter(edge, to_real(np.array(direction * np.inf))), edge)
            times[..., index] = np.where(direction * (time - edge) < 0, edge, time)

        for index in range(1, self.num):
            push(index, 1)
        times[..., -1] = np.minimum(times[..., -1], self.high)
        for index in reversed(range(self.num - 1)):
            push(index, -1)
        return np.maximum(times, to_real(np.array(self.low)))

    def encode(self, design: Array) -> Array:
        xp = trees.namespace(design, self.low)
        offsets = design - self.low - xp.arange(self.num) * self.min_gap
        return xp.clip(offsets / xp.where(self._free > 0, self._free, 1), 0, 1)

    def inside(self, design: Array) -> Array:
        margin = slack(self.low, self.high)
        spaced = (design[1:] - design[:-1] >= self.min_gap - margin).all()
        return spaced & (design[0] >= self.low - margin) & (design[-1] <= self.high + margin)

    def naive(self) -> np.ndarray:
        return self.encode(np.linspace(self.low, self.high, self.num + 1)[1:])
