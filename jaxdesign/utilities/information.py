"""Criteria in nats: information about parameters, and about which model is true."""

import math
from typing import Any

from jaxdesign.core import keys, trees
from jaxdesign.core.errors import check_option
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models.model import Model, is_of_rivals
from jaxdesign.utilities.base import METHODS, AboutTheta, Criterion, Utility

_NATS_THAT_MATTER = 2.5  # for each parameter; beyond it, efficiency is the stricter measure


class Information(AboutTheta):
    _static = (*AboutTheta._static, "relative_to")
    _methods = (*METHODS, "marginal_entropy")
    is_in_nats = True
    normal_form = "determinant"

    def __init__(self, about: Any, relative_to: str, method: str, options: Any) -> None:
        super().__init__(about, method, options)
        check_option("relative_to", relative_to, ("belief", "prior"))
        if about is not None and method in ("likelihood", "marginal_entropy"):
            raise ValueError(
                f'method="{method}" measures information about all of theta. With about=, use '
                'method="auto".'
            )
        self.relative_to = relative_to

    def of_normal_form(self, value: Array) -> Array | None:
        return value

    def efficiency(self, value: float, reference: float, size: int) -> float:
        return math.exp(2 * (value - reference) / size)

    def scale(self, value: float, spread: float, size: int) -> float:
        return min(max(spread, abs(value)), _NATS_THAT_MATTER * size)


def information_gain(
    about: Any = None, *, relative_to: str = "belief", method: str = "auto", **options: Any
) -> Utility:
    """The expected Kullback-Leibler divergence of the posterior from the belief (Lindley 1956).

    Args:
        about: Names or indices in theta, or a function of theta. By default it is all of theta.
        relative_to: "belief"; or "prior", for the divergence from the model's prior, which adds a
            constant.
        method: "auto", "likelihood" (nested Monte Carlo), "marginal_entropy", "mixture", "learned"
            or "abc".
        **options: `num_inner` fixes the size of the inner sample or simulation bank. "abc" also
            takes `num_simulations`, `tolerance` and `rejection_control`.
    """
    return Information(about, relative_to, method, options)


class Discrimination(Criterion):
    _methods = ("auto", "likelihood", "mixture", "learned")
    is_in_nats = True

    def scale(self, value: float, spread: float, size: int) -> float:
        return max(spread, abs(value))

    def num_classes(self, theta: PyTree) -> int:
        return len(theta["parameters"])

    def target(self, model: Model, key: keys.Key, theta: PyTree, design: PyTree) -> Array:
        return trees.flatten(theta["model"])

    def check(self, model: Model, data: PyTree, theta: PyTree, design: PyTree) -> None:
        if not is_of_rivals(theta):
            raise ValueError("discrimination() needs a model made by jd.rivals([...]).")
        super().check(model, data, theta, design)


def discrimination(*, method: str = "auto", **options: Any) -> Utility:
    """The information gained about which of `jd.rivals` is true (Box and Hill 1967).

    Args:
        method: As for `information_gain`.
        **options: As for `information_gain`.
    """
    return Discrimination(method, options)
