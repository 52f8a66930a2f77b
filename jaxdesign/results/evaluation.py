"""The result of `evaluate`."""

import dataclasses
from typing import Any

import numpy as np

from jaxdesign.core import datasets, trees
from jaxdesign.core.labels import Labels, labelled
from jaxdesign.core.report import Report
from jaxdesign.core.struct import Array, PyTree


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Report):
    """The expected utility of one design, or of each design of a batch.

    `value` and `stderr` are floats, or arrays for a batch. `estimator` names the method, and
    `kind` is "estimate" or "lower bound". `bounds` is a (lower, upper) pair, widened by two
    standard errors, or None unless the method is nested Monte Carlo. `batch_means` are the
    independent means behind `value`; designs share their random numbers, so differences between
    rows give the error of a comparison.
    """

    design: PyTree
    value: Array
    stderr: Array
    estimator: str
    kind: str
    bounds: tuple[Array, Array] | None
    batch_means: Array
    num_simulations: int
    num_failed: int
    warnings: list[str]
    labels: Labels = None

    @property
    def utility(self) -> Array:
        """The same as `value`."""
        return self.value

    def _groups(self) -> dict[str, Any]:
        means = np.moveaxis(self.batch_means, -1, 0)[None]
        return {
            "posterior": datasets.dataset({"utility": means}, "", datasets.DRAWS),
            "constant_data": datasets.dataset(self.design, "design", ()),
        }

    def _rows(self) -> list[tuple[str, str]]:
        if np.ndim(self.value):
            rows = [("value", trees.show(self.value)), ("stderr", trees.show(self.stderr))]
        else:
            rows = [("value", with_error(self.value, self.stderr))]
        rows = [("design", trees.show(labelled(self.design, self.labels))), *rows]
        return rows + method_rows(self.estimator, self.kind, self.bounds, self.num_simulations)


def with_error(value: float, error: float) -> str:
    """As many digits as the error supports."""
    digits = 4
    if error > 0 and value and np.isfinite([value, error]).all():
        digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2, 1, 9))
    return f"{value:.{digits}g} ± {error:.2g}"


def method_rows(
    estimator: str, kind: str, bounds: tuple[Array, Array] | None, num_simulations: int
) -> list[tuple[str, str]]:
    rows = [("bounds", " to ".join(map(trees.show, bounds)))] if bounds else []
    return [*rows, ("estimator", f"{estimator} ({kind})"), ("simulations", f"{num_simulations:,}")]
