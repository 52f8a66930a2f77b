"""A model with a likelihood, wherever that came from."""

from typing import Any, Literal, NamedTuple

import jax

from jaxdesign.likelihoods.emulator.network import Emulator
from jaxdesign.likelihoods.emulator.training import Fit
from jaxdesign.models.model import Model

LEARNED = " on a learned likelihood"
_SUFFIXES = {
    "given": "",
    "read": " on a likelihood recovered from the simulator",
    "emulated": LEARNED,
}


def with_emulator(model: Model, emulator: Any) -> Model:
    """`model` with an emulator for its simulator and its likelihood."""
    simulate, log_likelihood = (
        jax.tree_util.Partial(method, emulator)
        for method in (type(emulator).simulate, type(emulator).log_likelihood)
    )
    return model._replace(simulate=simulate, log_likelihood=log_likelihood, summary=None)


def is_emulated(model: Model) -> bool:
    is_emulator = lambda node: isinstance(node, Emulator)  # noqa: E731
    return any(map(is_emulator, jax.tree.leaves(model.log_likelihood, is_leaf=is_emulator)))


class Likelihood(NamedTuple):
    """A lower bound on the gain holds for any function in the true one's place."""

    source: Literal["given", "read", "emulated"]
    model: Model  # an emulator also stands in for the simulator
    simulator: Model  # the real one, whose data `model.log_likelihood` takes
    simulations_per_theta: int = 0  # that a call of the likelihood runs

    fit: Fit | None = None  # of the emulator

    @classmethod
    def emulated(cls, model: Model, fit: Fit) -> "Likelihood":
        return cls("emulated", with_emulator(model, fit.emulator), model, fit=fit)

    @property
    def is_exact(self) -> bool:
        return self.source == "given"

    @property
    def suffix(self) -> str:
        """For an estimator's label."""
        return _SUFFIXES[self.source]
