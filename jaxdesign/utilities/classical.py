"""The alphabetic criteria of classical design (Kiefer 1959)."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxdesign.core.errors import check_option
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.utilities.base import AboutTheta, Utility


class Fisher(AboutTheta):
    _static = (*AboutTheta._static, "criterion")
    _host = ("checks_rank",)
    checks_rank = True

    def __init__(self, criterion: str, about: Any) -> None:
        super().__init__(about, "auto", {})
        check_option("criterion", criterion, ("D", "A", "E"))
        self.criterion = criterion
        self.earlier: list[PyTree] = []  # batches of designs whose information is added

    @property
    def normal_form(self) -> str:  # type: ignore[override]
        return "determinant" if self.criterion == "D" else "trace"

    def of_normal_form(self, value: Array) -> Array | None:
        return {"D": 2 * value, "A": value, "E": None}[self.criterion]

    def of_root(self, root: Array, is_for_each: bool = False) -> Array:
        """For the targets' covariance `root @ root.T`. A row of zeros does not count.

        With `is_for_each`, a sum over the targets becomes their mean.
        """
        is_counted = (root != 0).any(axis=1)
        count = is_counted.sum() if is_for_each else 1
        if self.criterion == "A":
            return -(root**2).sum() / count
        if self.criterion == "E":
            return 1 / jnp.linalg.eigvalsh(root @ root.T)[-1]
        sizes = jax.lax.stop_gradient(jnp.where(is_counted, jnp.abs(root).max(axis=1), 1))
        standard = root / sizes[:, None]
        if is_for_each or len(root) != root.shape[1]:
            padded = jnp.hstack([standard, jnp.diag(jnp.where(is_counted, 0.0, 1.0))])
            standard = jnp.linalg.qr(padded.T)[1]
        return -2 * (jnp.log(sizes).sum() + jnp.linalg.slogdet(standard)[1]) / count

    def efficiency(self, value: float, reference: float, size: int) -> float:
        if self.criterion == "D":
            return math.exp((value - reference) / size)
        return super().efficiency(value, reference, size)

    def scale(self, value: float, spread: float, size: int) -> float:
        return size / 2 if self.criterion == "D" else abs(value) / 2


def includes_fisher(utility: Utility) -> bool:
    return any(isinstance(part, Fisher) for _, part in utility.summands())


def fisher(criterion: str = "D", about: Any = None) -> Utility:
    """A classical criterion of the information matrix, averaged over the belief.

    A belief of one particle gives the local design. The matrix comes from the likelihood by
    automatic differentiation, and leaves out the prior's information. For a `population` it is
    the first-order, block-diagonal approximation. A simulator's likelihood is read or learned.
    For `rivals`, each model's criterion is taken per parameter, and averaged by its probability.

    Args:
        criterion: "D" for its log determinant, "A" for minus the trace of its inverse, or "E" for
            its least eigenvalue.
        about: As for `information_gain`. The other parameters are then a nuisance.

    >>> utility = jd.utilities.fisher("A", about=["clearance"])
    """
    return Fisher(criterion, about)
