"""The chance that a study will settle a question."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, tracing, trees
from jaxdesign.core.errors import check_number, check_option
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.user_code import hold_function
from jaxdesign.models.model import Model
from jaxdesign.utilities.base import Criterion, Utility


class Assurance(Criterion):
    _methods = ("auto", "likelihood", "mixture", "learned")
    _static = (*Criterion._static, "analysis")
    is_smooth = is_proper = False

    def __init__(
        self,
        event: Callable[[PyTree], Array],
        level: float,
        analysis: str,
        method: str,
        options: Any,
    ) -> None:
        super().__init__(method, options)
        check_option("analysis", analysis, ("belief", "prior"))
        self.analysis = analysis
        self.event = hold_function("event", event, "(theta) -> bool")
        self.level = check_number("level", level, 0, 1)
        if self.level in (0, 1):
            raise ValueError("level must lie strictly between 0 and 1, such as 0.95.")

    def scale(self, value: float, spread: float, size: int) -> float:
        return max(spread, abs(value))

    def num_classes(self, theta: PyTree) -> int:
        return 2

    def target(self, model: Model, key: keys.Key, theta: PyTree, design: PyTree) -> Array:
        return trees.flatten(jnp.asarray(self.event(theta)))

    def judge_classes(self, log_posterior: Array, log_prior: Array, label: Array) -> Array:
        return (jnp.exp(log_posterior[1]) > self.level).astype(log_posterior.dtype)

    def check(self, model: Model, data: PyTree, theta: PyTree, design: PyTree) -> None:
        output = tracing.output_of("event(theta)", lambda x: jnp.asarray(self.event(x)), theta)
        if output.dtype != np.dtype(bool) or output.size != 1:
            raise TypeError('event must return one True or False, as in `theta["effect"] > 0`.')
        super().check(model, data, theta, design)


def assurance(
    event: Callable[[PyTree], Array],
    level: float = 0.95,
    analysis: str = "belief",
    *,
    method: str = "auto",
    **options: Any,
) -> Utility:
    """The chance that the posterior probability of an event will exceed a level.

    It is the Bayesian counterpart of power (O'Hagan, Stevens and Campbell 2005).

    Args:
        event: `event(theta)` returns True or False.
        level: The posterior probability that counts as success.
        analysis: What the data are analysed under: the problem's "belief", or the model's "prior".
            They are drawn from the belief either way, so with "prior" a belief of one particle
            gives the power at that theta.
        method: "auto", "likelihood", "mixture" or "learned".
        **options: As for `information_gain`.

    >>> utility = jd.utilities.assurance(lambda theta: theta["effect"] > 0, level=0.975)
    """
    return Assurance(event, level, analysis, method, options)
