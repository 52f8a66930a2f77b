"""The functions that users write. Each is for one draw, and theta, design and data are pytrees."""

from typing import Protocol

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdesign.core.struct import PyTree


class Sampler(Protocol):
    def __call__(self, key: Array, /) -> PyTree: ...


class LogDensity(Protocol):
    def __call__(self, theta: PyTree, /) -> ArrayLike: ...


class Simulator(Protocol):
    def __call__(self, key: Array, theta: PyTree, design: PyTree, /) -> PyTree: ...


class HostSimulator(Protocol):
    def __call__(
        self, generator: np.random.Generator, theta: PyTree, design: PyTree, /
    ) -> PyTree: ...


class OfOutcome(Protocol):
    """A log likelihood or a utility."""

    def __call__(self, data: PyTree, theta: PyTree, design: PyTree, /) -> ArrayLike: ...


class OfDesign(Protocol):
    """A cost or a constraint."""

    def __call__(self, design: PyTree, /) -> ArrayLike: ...


class Summary(Protocol):
    def __call__(self, data: PyTree, /) -> PyTree: ...
