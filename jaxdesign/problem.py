"""A design problem: the four independent parts, checked against each other."""

from typing import Any

from jaxdesign.core import tracing
from jaxdesign.core.errors import check_type
from jaxdesign.core.held import current
from jaxdesign.core.struct import Struct
from jaxdesign.core.trees import describe
from jaxdesign.model import Model
from jaxdesign.particles import Particles
from jaxdesign.prior import Belief, as_prior
from jaxdesign.spaces.composite import as_space
from jaxdesign.utilities.base import as_utility
from jaxdesign.utilities.information import information_gain


class Problem(Struct):
    """Which design in `space` has the highest expected `utility` under `belief`?

    Every function is traced here, so that mistakes show before anything is compiled.

    Args:
        model: A `Model`.
        space: One of `jd.spaces`, or a dict of them.
        utility: A function `(data, theta, design) -> scalar`, or one of `jd.utilities`. By default
            it is the information gain.
        belief: What is known of theta now. By default it is the prior.
    """

    def __init__(self, model: Model, space: Any, utility: Any = None, belief: Any = None) -> None:
        check_type("model", model, Model)
        self.model = model
        self.space = as_space(space)
        self.utility = information_gain() if utility is None else as_utility(utility)
        self.belief = model.prior if belief is None else _as_belief(belief, model)
        try:
            current(self).check()
        except (ValueError, TypeError):
            named = self.space.by_name()
            if named is self.space:
                raise
            self.space = named
            current(self).check()

    def check(self) -> None:
        """Call each function once on shapes alone, and compare the parts."""
        model = self.model
        model.prior.check()
        if self.belief is not model.prior:
            self.belief.check()
        theta, expected = self.belief.template(), model.prior.template()
        if describe(theta) != describe(expected):
            raise ValueError(
                f"The belief's theta has {describe(theta)}, but the prior's has "
                f"{describe(expected)}. Give the belief the same names and shapes."
            )
        if model.prior.has_density:
            tracing.output_of("The prior's log_prob(theta)", model.prior.log_density, expected)
        design = self.space.template()
        if self.space.is_constrained:
            tracing.output_of("constraint(design)", self.space.allowed, design)
        data = model.data_template(theta, design)
        self.utility.check(model, data, theta, design)


def _as_belief(belief: Any, model: Model) -> Belief:
    if model.derived and isinstance(belief, Particles) and isinstance(belief.values, dict):
        kept = {name: x for name, x in belief.values.items() if name not in model.derived}
        return belief._replace(values=kept)
    return belief if isinstance(belief, Belief) else as_prior(belief, "belief")


def up_to_date(problem: Problem) -> Problem:
    """The problem with its functions as they are now, checked again."""
    check_type("problem", problem, Problem)
    problem = current(problem)
    problem.check()
    return problem
