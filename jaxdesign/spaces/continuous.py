"""Spaces of real numbers."""

import math
from typing import Any

import numpy as np

from jaxdesign.core import precision, trees
from jaxdesign.core.errors import check_number
from jaxdesign.core.memory import check_size
from jaxdesign.core.struct import Array
from jaxdesign.spaces.base import (
    Bounded,
    Layout,
    Scales,
    Space,
    rounded_inwards,
    rounding_margin,
    scales_between,
    to_real,
)


def _checked_log(log: bool, low: Any) -> bool:
    if log and np.min(low) <= 0:
        raise ValueError(f"log=True needs positive bounds, and low is {np.min(low):g}. Raise it.")
    return bool(log)


def _geometric(point: Array, low: Array, high: Array) -> Array:
    xp = trees.namespace(point, low)
    return low * xp.exp(point * xp.log(high / low))


def _geometric_place(design: Array, low: Array, high: Array) -> Array:
    xp = trees.namespace(design, low)
    return xp.clip(
        xp.log(xp.maximum(design / low, 1)) / xp.maximum(xp.log(high / low), 1e-30), 0, 1
    )


class Box(Bounded):
    """Real numbers between bounds.

    Args:
        low: The lower bounds, which broadcast to `shape`.
        high: The upper bounds, likewise.
        shape: For a matrix of runs by factors give `(runs, factors)`, and a bound for each factor.
        exchangeable: Whether the order of the runs does not matter. Results then list them sorted.
        log: Whether to spread designs evenly in their logarithm. The bounds must be positive.

    >>> jd.spaces.Box([0, 10], [1, 20], shape=(6, 2)).sample(jax.random.key(0)).shape
    (6, 2)
    """

    _static = (*Bounded._static, "log")

    def __init__(
        self,
        low: Any,
        high: Any,
        shape: Any = None,
        *,
        exchangeable: bool = False,
        log: bool = False,
    ) -> None:
        super().__init__(low, high, shape, exchangeable=exchangeable)
        self.log = _checked_log(log, self.low)
        self.low, self.high = rounded_inwards(self.low, self.high)

    def limits(self, design: Array) -> tuple[Array, Array]:
        return self.low, self.high

    def scales(self) -> Scales:
        return Space.scales(self) if self.log else super().scales()

    @property
    def continuous(self) -> np.ndarray:
        return np.ones(math.prod(self.shape), bool)

    def decode(self, point: Array) -> Array:
        point, low, high = self._shaped(point)
        design = _geometric(point, low, high) if self.log else low + point * (high - low)
        return to_real(trees.namespace(design).where(design > high, high, design))

    def encode(self, design: Array) -> Array:
        xp = trees.namespace(design, self.low)
        if self.log:
            return _geometric_place(design, self.low, self.high).ravel()
        width = self.high - self.low
        return xp.clip((design - self.low) / xp.where(width > 0, width, 1), 0, 1).ravel()


class Times(Space):
    """Increasing times.

    Args:
        num: How many.
        low: The earliest time allowed.
        high: The latest.
        min_gap: The least distance between neighbours.
        log: Whether to spread designs evenly in their logarithm. `low` must be positive.

    >>> bool(jd.spaces.Times(3, 0, 24, min_gap=1).contains([2, 2.5, 12]))
    False
    """

    _static = ("num", "log")

    def __init__(
        self, num: int, low: float, high: float, min_gap: float = 0.0, *, log: bool = False
    ) -> None:
        self.num = check_size("num", num)
        self.low, self.high = check_number("low", low), check_number("high", high)
        self.min_gap = check_number("min_gap", min_gap, low=0)
        self.log = _checked_log(log, self.low)
        precision.check_range("The range", self.low, self.high)
        if self.low > self.high or self._free < -1e-12 * (self.high - self.low):
            raise ValueError(
                f"The space is empty: {num} times {min_gap} apart do not fit from {low} to {high}. "
                "Lower num or min_gap, or widen the interval."
            )
        self.low, self.high = map(float, rounded_inwards(self.low, self.high))

    @property
    def _free(self) -> Array:
        return self.high - self.low - (self.num - 1) * self.min_gap

    @property
    def continuous(self) -> np.ndarray:
        return np.ones(self.num, bool)

    def decode(self, point: Array) -> Array:
        xp = trees.namespace(point, self.low)
        gaps = xp.broadcast_to(xp.arange(self.num) * self.min_gap, point.shape)
        if self.log:
            earliest = _geometric(xp.sort(point, axis=-1), self.low, self.low + self._free)
        else:
            earliest = self.low + xp.sort(point, axis=-1) * self._free
        times = to_real(earliest + gaps)
        if xp is np:
            return self._keep_gaps(times)
        return xp.where(times > self.high, self.high, xp.where(times < self.low, self.low, times))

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
        if self.log:
            return _geometric_place(self.low + offsets, self.low, self.low + self._free)
        return xp.clip(offsets / xp.where(self._free > 0, self._free, 1), 0, 1)

    def inside(self, design: Array) -> Array:
        margin = rounding_margin(self.low, self.high)
        spaced = (design[1:] - design[:-1] >= self.min_gap - margin).all()
        return spaced & (design[0] >= self.low - margin) & (design[-1] <= self.high + margin)

    def layout(self) -> Layout:
        one = Box(self.low, self.high, log=self.log)
        return Layout(one, self.num, is_sorted=True, least_gap=self.min_gap)

    def naive(self) -> np.ndarray:
        spacing: Any = np.geomspace if self.log else np.linspace
        return self.encode(spacing(self.low, self.high, self.num + 1)[1:])

    def limits(self, design: Array) -> tuple[Array, Array]:
        return np.full(self.num, self.low), np.full(self.num, self.high)

    def scales(self) -> Scales:
        if self.log:
            return super().scales()
        return scales_between(np.full(self.num, self.low), np.full(self.num, self.high))
