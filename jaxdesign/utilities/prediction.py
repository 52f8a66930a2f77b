"""Criteria on the posterior predictive at points that the experiment does not observe."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, tracing, trees
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.user_code import UserCode, hold_function, hold_optional
from jaxdesign.models.model import Model
from jaxdesign.utilities.base import Criterion, Utility
from jaxdesign.utilities.moments import centred, squared_errors

Where = Callable[[PyTree], Array] | None
Response = Callable[[PyTree, PyTree], Array]


class Prediction(Criterion):
    needs_covariance = needs_spread = False
    normal_form = "trace"

    def __init__(
        self, at: Any, response: Any, where: Where, method: str, options: Any, level: Any = 0.0
    ) -> None:
        super().__init__(method, options)
        self.at = UserCode(at) if callable(at) else trees.as_arrays("at", at)
        self.response = hold_optional("response", response, "(theta, at) -> array")
        self.where = hold_optional("where", where, "(design) -> weights")
        self.level = trees.as_array("The threshold or half-width", level).astype(float).ravel()

    @property
    def simulates_target(self) -> bool:  # type: ignore[override]
        return self.response is None

    @property
    def follows_design(self) -> bool:  # type: ignore[override]
        return isinstance(self.at, UserCode) or self.where is not None

    def of_normal_form(self, value: Array) -> Array | None:
        return value if self.is_smooth and not self.follows_design else None

    def scale(self, value: float, spread: float, size: int) -> float:
        return min(spread or math.inf, abs(value))

    def target(self, model: Model, key: keys.Key, theta: PyTree, design: PyTree) -> Array:
        at = jax.tree.map(
            jnp.asarray, self.at(design) if isinstance(self.at, UserCode) else self.at
        )
        if self.response is None:
            return trees.flatten(model.draw_data(key, theta, at))
        return trees.flatten(self.response(theta, at))

    def _pointwise(self, points: Array, weights: Array, trust: Array, truth: Array) -> Array:
        return -squared_errors(points, weights, trust, truth)

    def judge(
        self, points: Array, weights: Array, trust: Array, truth: Array, design: PyTree
    ) -> Array:
        scores = self._pointwise(points, weights, trust, truth).astype(truth.dtype)
        return (scores if self.where is None else scores * trees.flatten(self.where(design))).sum()

    def exercise(self, model: Model, data: PyTree, theta: PyTree, design: PyTree) -> Array:
        truth = self.target(model, keys.PILOT, theta, design)
        return self.judge(truth[None], jnp.ones(1), jnp.ones(()), truth, design)

    def check(self, model: Model, data: PyTree, theta: PyTree, design: PyTree) -> None:
        super().check(model, data, theta, design)
        remedy = "Each needs one entry, or one for each predicted point."
        name = "where, threshold or half_width"
        tracing.output_of(name, self.exercise, model, data, theta, design, remedy=remedy)


class Coverage(Prediction):
    is_smooth = is_proper = False

    def _pointwise(self, points: Array, weights: Array, trust: Array, truth: Array) -> Array:
        return jnp.abs(truth - centred(points, weights)[0]) <= self.level


class Exceedance(Prediction):
    is_smooth, needs_spread = False, True

    def _pointwise(self, points: Array, weights: Array, trust: Array, truth: Array) -> Array:
        chance = weights @ (points > self.level[None]).astype(weights.dtype)
        return (chance > 0.5) == (truth > self.level)


def prediction_error(
    at: Any, *, where: Where = None, method: str = "auto", **options: Any
) -> Utility:
    """Minus the summed squared error in predicting new data at the design `at`.

    Args:
        at: The design at which to predict, or a function of the chosen design that gives it.
        where: `where(design)` weights the predicted points. Return a mask to leave out those that
            were observed.
        method: As for `information_gain`.
        **options: As for `information_gain`.
    """
    return Prediction(at, None, where, method, options)


def response_variance(
    response: Response, at: Any, *, where: Where = None, method: str = "auto", **options: Any
) -> Utility:
    """Minus the summed posterior variance of the noise-free surface `response(theta, at)`.

    Args:
        response: `response(theta, at)` returns an array.
        at: The design at which to predict, or a function of the chosen design that gives it.
        where: `where(design)` weights the predicted points. Return a mask to leave out those that
            were observed.
        method: As for `information_gain`.
        **options: As for `information_gain`.
    """
    held = hold_function("response", response, "(theta, at) -> array")
    return Prediction(at, held, where, method, options)


def coverage(
    at: Any,
    half_width: Any,
    *,
    response: Response | None = None,
    where: Where = None,
    method: str = "auto",
    **options: Any,
) -> Utility:
    """The number of new data at `at` that fall within `half_width` of their predictive mean.

    Args:
        at: The design at which to predict, or a function of the chosen design that gives it.
        half_width: One number, or one for each predicted point.
        response: `response(theta, at)` is a noise-free surface, to predict in place of new data.
        where: `where(design)` weights the predicted points. Return a mask to leave out those that
            were observed.
        method: As for `information_gain`.
        **options: As for `information_gain`.
    """
    if not (trees.as_array("half_width", half_width) > 0).all():
        raise ValueError("half_width must be positive.")
    return Coverage(at, response, where, method, options, half_width)


def exceedance(
    at: Any,
    threshold: Any,
    *,
    response: Response | None = None,
    where: Where = None,
    method: str = "auto",
    **options: Any,
) -> Utility:
    """The number of correct calls of whether new data at `at` exceed `threshold`.

    Each call is the side that the predictive finds more likely.

    Args:
        at: The design at which to predict, or a function of the chosen design that gives it.
        threshold: One number, or one for each predicted point.
        response: `response(theta, at)` is a noise-free surface, to predict in place of new data.
        where: `where(design)` weights the predicted points. Return a mask to leave out those that
            were observed.
        method: As for `information_gain`.
        **options: As for `information_gain`.
    """
    return Exceedance(at, response, where, method, options, threshold)
