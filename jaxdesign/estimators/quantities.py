"""What a report is about: each parameter, and whatever else the utility asks after."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.core.user_code import UserCode
from jaxdesign.estimators.terms import targets_of
from jaxdesign.models import programs
from jaxdesign.models.model import Model
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem
from jaxdesign.utilities.base import AboutTheta, Criterion, Utility
from jaxdesign.utilities.decisions import Assurance, Decision
from jaxdesign.utilities.prediction import Prediction

EVENT = "chance of the event"
_BLOCK = 4096
_targets = program(effort="none")(targets_of)


def _names_from(function: UserCode, theta: PyTree, root: str) -> list[str]:
    """A dict's keys, or else the function's own name, if it has one."""
    output = jax.eval_shape(lambda x: jax.tree.map(jnp.asarray, function(x)), theta)
    name = getattr(function.original, "__name__", "<lambda>")
    is_plain = isinstance(output, Mapping) or name == "<lambda>"
    return trees.coordinate_names(output, root if is_plain else name)


def _names(part: Utility, problem: Problem) -> list[str]:
    """Of its target, if that is something other than parameters, and cheap to compute."""
    theta, design = problem.belief.template(), problem.space.template()
    if isinstance(part, AboutTheta) and part.function is not None:
        return _names_from(part.function, theta, "target")
    if isinstance(part, Decision):
        return [f"payoff of {name}" for name in _names_from(part.payoffs, theta, "action")]
    if isinstance(part, Assurance):
        return [EVENT]
    if not isinstance(part, Prediction) or part.follows_design:
        return []
    if part.simulates_target and profile_of(problem.model, design).external:
        return []
    shape = () if (size := problem.target_size(part)) == 1 else (size,)
    return trees.coordinate_names(np.empty(shape), "prediction")


class Quantities(Struct):
    _host = ("names",)

    def __init__(self, model: Model, parts: list[Criterion], names: list[str]) -> None:
        self.model, self.parts, self.names = model, parts, names

    @classmethod
    def of(cls, problem: Problem) -> Self:
        summands: Any = (part for _, part in problem.utility.summands())
        named = [(part, names) for part in summands if (names := _names(part, problem))]
        names = [*problem.parameter_names, *(name for _, own in named for name in own)]
        return cls(problem.model, [part for part, _ in named], trees.distinct_names(names))

    def target(self, model: Model, key: keys.Key, theta: PyTree, design: PyTree) -> Array:
        """As a criterion's."""
        return trees.flatten([theta, *(x.target(self.model, key, theta, None) for x in self.parts)])

    def at(self, thetas: PyTree) -> np.ndarray:
        """With a row for each theta, and a column for each name."""
        if not self.parts:
            return trees.flatten_rows(thetas)
        subkeys = keys.derive(keys.PILOT, np.arange(trees.length(thetas)))
        call = functools.partial(_targets, self, None, design=None)
        return programs.in_blocks(call, _BLOCK, subkeys, thetas).astype(float)
