"""One term of a utility, bound to a way of computing it for a batch of replicates."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxdesign.core import keys
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.model import Model
from jaxdesign.prior import Belief
from jaxdesign.utilities.base import Criterion, Plain


class Trial(NamedTuple):
    """Replicates of the experiment at one design."""

    model: Model
    belief: Belief  # unweighted: inner samples and banks come from it
    design: PyTree
    subkeys: keys.Key
    thetas: PyTree
    data: PyTree

    def summaries(self) -> Array:
        return jax.vmap(self.model.summarise)(self.data)

    def targets(self, criterion: Criterion) -> Array:
        return targets_of(criterion, self.model, self.subkeys, self.thetas, self.design)

    def levels(self, stream: int, width: int) -> Array:
        """Uniforms tied to each replicate, so that its score is a function of its key."""
        return jax.vmap(lambda key: keys.uniform(key, (width,)))(keys.derive(self.subkeys, stream))


def targets_of(
    criterion: Criterion, model: Model, subkeys: keys.Key, thetas: PyTree, design: PyTree
) -> Array:
    one = lambda key, theta: criterion.target(model, key, theta, design)  # noqa: E731
    return over_rows(one, keys.derive(subkeys, 2), thetas)


def simulate_trial(
    model: Model, belief: Belief, design: PyTree, subkeys: keys.Key, thetas: PyTree = None
) -> Trial:
    if thetas is None:
        thetas = over_rows(belief.draw_theta, keys.derive(subkeys, 0))
    data = model.draw_data_rows(keys.derive(subkeys, 1), thetas, design)
    return Trial(model, belief, design, subkeys, thetas, data)


class Scores(NamedTuple):
    values: Array
    slack: Array = 0.0  # the upper bound less the lower
    collapse: Array = 0.0  # the weight of the heaviest inner draws: near 1 when they are too few
    loss: Array = 0.0  # what a learned term minimises


class Term(Struct):
    _static: ClassVar[tuple[str, ...]] = ()
    label = "Monte Carlo"
    kind = "estimate"
    smooth = True
    networks: Any = None

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        """`key` is for the draws that the replicates share."""
        raise NotImplementedError

    def simulations(self, batch_size: int) -> int:
        """How many it runs for a batch, beyond the replicates' own data."""
        return 0

    def nanoseconds(self, batch_size: int) -> float:
        """A guess at the time of a batch, simulations aside, from sizes alone."""
        return 0.0

    def for_ascent(self) -> Self:
        """The same term in a form that reverse-mode differentiation can pass through."""
        return self


class Direct(Term):
    def __init__(self, utility: Plain) -> None:
        self.utility = utility

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        one = lambda data, theta: self.utility.value(data, theta, trial.design)  # noqa: E731
        return Scores(jnp.asarray(jax.vmap(one)(trial.data, trial.thetas)))
