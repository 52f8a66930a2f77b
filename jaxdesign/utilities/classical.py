"""The alphabetic criteria of classical design (Kiefer 1959)."""

import math
from typing import Any

import jax.numpy as jnp

from jaxdesign.core.errors import check_option
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models.model import Model
from jaxdesign.utilities.base import AboutTheta, Utility


class Fisher(AboutTheta):
    _static = (*AboutTheta._static, "criterion")

    def __init__(self, criterion: str, about: Any) -> None:
        super().__init__(about, "auto", {})
        check_option("criterion", criterion, ("D", "A", "E"))
        self.criterion = criterion

    def of_root(self, root: Array) -> Array:
        """For the targets' covariance `root @ root.T`."""
        if self.criterion == "A":
            return -(root**2).sum()
        if self.criterion == "E":
            return 1 / jnp.linalg.eigvalsh(root @ root.T)[-1]
        sds = jnp.linalg.norm(root, axis=1)
        standard = root / sds[:, None]
        if len(root) == root.shape[1]:
            return -2 * (jnp.log(sds).sum() + jnp.linalg.slogdet(standard)[1])
        return -2 * jnp.log(sds).sum() - jnp.linalg.slogdet(standard @ standard.T)[1]

    def efficiency(self, value: float, reference: float, size: int) -> float:
        if self.criterion == "D":
            return math.exp((value - reference) / size)
        return super().efficiency(value, reference, size)

    def scale(self, value: float, spread: float, size: int) -> float:
        return size / 2 if self.criterion == "D" else abs(value) / 2

    def check(self, model: Model, data: PyTree, theta: PyTree, design: PyTree) -> None:
        if model.log_likelihood is None and model.subjects is None:
            raise ValueError(
                "fisher() needs a log_likelihood, or a population. For a simulator alone, use "
                "information_gain() or posterior_precision()."
            )
        super().check(model, data, theta, design)


def fisher(criterion: str = "D", about: Any = None) -> Utility:
    """A classical criterion of the information matrix, averaged over the belief.

    A belief of one particle gives the local design. The matrix comes from the likelihood by
    automatic differentiation, and leaves out the prior's information. For a `population` it is
    the first-order, block-diagonal approximation.

    Args:
        criterion: "D" for its log determinant, "A" for minus the trace of its inverse, or "E" for
            its least eigenvalue.
        about: As for `information_gain`. The other parameters are then a nuisance.

    >>> utility = jd.utilities.fisher("A", about=["clearance"])
    """
    return Fisher(criterion, about)
