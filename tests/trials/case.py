"""What a family generates from a seed: a problem, a scorer, and a search for its best design."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize


@dataclass(frozen=True)
class Case:
    """Only `problem` touches the library. `score` and `search` run in float64."""

    description: str
    num_parameters: int  # those of interest
    problem: Callable[[bool], Any]  # with or without the likelihood
    score: Callable[[np.ndarray], float]  # the information gain of a design
    search: Callable[[], np.ndarray]  # the best design


@dataclass(frozen=True)
class Region:
    """A box of designs. The library is not told of `is_wide`: it must find the scale itself."""

    low: Any
    high: Any
    shape: tuple[int, ...]
    is_wide: bool = False
    is_ordered: bool = False

    def design(self, unit):
        unit = unit.reshape(self.shape)
        if self.is_ordered:
            unit = jnp.sort(unit)
        if self.is_wide:
            return self.low * (self.high / self.low) ** unit
        return self.low + (self.high - self.low) * unit

    def space(self):
        import jaxdesign as jd

        if self.is_ordered:
            return jd.spaces.Times(self.shape[0], self.low, self.high)
        return jd.spaces.Box(self.low, self.high, self.shape)

    def starts(self, count):
        return np.random.default_rng(0).random((count, int(np.prod(self.shape))))


def log_uniform(generator, low, high, size=None):
    return np.exp(generator.uniform(np.log(low), np.log(high), size))


def local_optima(criterion, region, num_starts):
    """The points of the unit cube that L-BFGS reaches on `criterion(design)`, best first."""
    loss = jax.jit(jax.value_and_grad(lambda unit: -criterion(region.design(unit))))
    ends = [
        optimize.minimize(
            lambda unit: jax.device_get(loss(unit)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(start),
            options={"maxiter": 100},
        )
        for start in region.starts(num_starts)
    ]
    ends.sort(key=lambda end: np.nan_to_num(end.fun, nan=np.inf))
    _, distinct = np.unique([round(float(end.fun), 4) for end in ends], return_index=True)
    return np.array([ends[index].x for index in sorted(distinct)])
