"""How hard each call works when the user gives no size.

Work stops sooner wherever its Monte Carlo error is small enough; these are the caps. They follow
from the problem's dimensions, and from one coarse number for the model's cost, which no other file
reads. Nothing here reads a clock, so runs repeat exactly.
"""

import math
from collections.abc import Iterable
from typing import Any, Literal

from jaxdesign.core import tracing

# How a search scores a batch: by the user's own function of each draw; by weighted draws of each
# outcome's posterior, or an information matrix; or by a fit or an inner sample of a fixed size.
Scoring = Literal["plain", "sampled", "fitted"]

_SIMULATIONS = 2**26  # of a cheap model, in one call
_CHEAP_TRACE = 512  # array elements that one simulation of a cheap model computes
_RANDOM_ELEMENTS, _TERMS_PER_ELEMENT = 20, 3  # in one random draw; and of a matrix product
_BLACK_BOX, _DEAREST = 2**11, 2**12  # costs
_MOST_COORDINATES = 48  # of a design, beyond which a search gets no more batches


def _elements(equation: Any) -> float:
    if tracing.nested_in(equation):
        return 0
    count = sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
    if equation.primitive.name == "dot_general":
        axes = equation.params["dimension_numbers"][0][0]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in axes)
        return count * max(terms // _TERMS_PER_ELEMENT, 1)
    return count * (_RANDOM_ELEMENTS if tracing.is_random(equation.primitive.name) else 1)


def _cost(traces: Iterable[Any], is_external: bool) -> int:
    """A power of four, which is 1 for a formula of a few dozen readings."""
    if is_external:
        return _BLACK_BOX
    sizes = (sum(n * _elements(eqn) for eqn, n in tracing.equations(one)) for one in traces)
    size = max(sizes, default=0)
    return min(4 ** round(math.log(max(size / _CHEAP_TRACE, 1), 4)), _DEAREST)


class Defaults:
    """For one model, given the traces of its simulator and of any likelihood."""

    def __init__(self, traces: Iterable[Any], is_external: bool) -> None:
        self._cost = _cost(traces, is_external)

    @classmethod
    def of_cheap_model(cls) -> "Defaults":
        return cls([], is_external=False)

    def _scaled(self, cheap: int, least: int, most: float = math.inf) -> int:
        """A size that falls with the model's cost, from that of a cheap one."""
        return int(min(max(cheap // self._cost, least), most))

    @property
    def simulations(self) -> int:
        """What stands for the budget when pilots, emulators and training are sized."""
        return _SIMULATIONS // self._cost

    def posterior_simulations(self, num_particles: int, num_records: int) -> int:
        usual = self.simulations // 4 * max(num_particles / 4000, 1)
        return int(max(usual, 30 * num_particles * num_records))

    @property
    def campaign_simulations(self) -> int:
        """For the emulator of a live experiment."""
        return min(self.simulations, 2**18)

    def search_batches(
        self, scoring: Scoring, num_coordinates: int, batch_size: int, num_inner: int
    ) -> int:
        growth = min(num_coordinates, _MOST_COORDINATES) ** 0.6
        if scoring == "sampled":
            return int(max(growth * self._scaled(2**14, 0, 1024), 350))
        outcomes = self.simulations // 2
        if scoring == "fitted":
            outcomes = min(outcomes, 2**22, 2**30 // max(num_inner, 1))
        return int(max(growth * outcomes / batch_size, 600))

    def report_batches(self, batch_size: int) -> int:
        """For the value of one design."""
        return self._scaled(2**12, 32, max(min(2**16 // batch_size, 512), 32))

    @property
    def spread_batches(self) -> int:
        """For the expected sds at one design."""
        return self._scaled(2**8, 4, 16)

    @property
    def table_evaluations(self) -> int:
        """Of the model, for a table of the information in candidate runs."""
        return self.simulations // 32

    @property
    def matrix_draws(self) -> int:
        """Of the data, for one information matrix that has no exact form."""
        return self._scaled(2**15, 128, 2048)

    @property
    def simulations_per_call(self) -> int:
        """In one compiled call, after which Ctrl-C can respond."""
        return self.simulations // 8
