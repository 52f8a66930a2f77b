"""A design problem: the four independent parts, checked against each other."""

from typing import Any

from jaxdesign.core import tracing
from jaxdesign.core.errors import check_type
from jaxdesign.core.struct import Struct
from jaxdesign.core.trees import describe
from jaxdesign.model import Model
from jaxdesign.prior import Belief, as_prior
from jaxdesign.spaces.composite import as_space
from jaxdesign.utilities.base import as_utility
from jaxdesign.utilities.information import information_gain


class Problem(Struct):
    """Which design in `space` has the highest expected `utility` under `belief`?

    `utility` is a function `(data, theta, design) -> scalar` or one of `jd.utilities`; by default
    it is the information gain. `belief` is what is known of theta now; by default, the prior.
    Every function is traced once here, so that mistakes show before anything is compiled.
    """

    def __init__(self, model: Model, space: Any, utility: Any = None, belief: Any = None) -> None:
        check_type("model", model, Model)
        self.model = model
        self.space = as_space(space)
        self.utility = information_gain() if utility is None else as_utility(utility)
        if belief is None:
            belief = model.prior
        self.belief = belief if isinstance(belief, Belief) else as_prior(belief, "belief")
        theta, expected = self.belief.template(), model.prior.template()
        if describe(theta) != describe(expected):
            raise ValueError(
                f"The belief's theta has {describe(theta)}, but the prior's has "
                f"{describe(expected)}. Give the belief the same names and shapes."
            )
        if model.prior.has_density:
            tracing.output_of("The prior's log_prob(theta)", model.prior.log_density, expected)
        design = self.space.template()
        data = model.data_template(theta, design)
        for _, part in self.utility.summands():
            part.check(model, data, theta, design)
