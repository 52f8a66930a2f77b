"""From the problem of one run to that of several, which are chosen together."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.protocols import OfDesign
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.user_code import UserCode, current
from jaxdesign.models.model import Model
from jaxdesign.problem import Problem
from jaxdesign.results.optimum import Result
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space
from jaxdesign.spaces.composite import Constrained
from jaxdesign.spaces.runs import Runs, is_among
from jaxdesign.utilities.base import Cost, Plain, Sum, Utility
from jaxdesign.utilities.classical import Fisher

_partial = jax.tree_util.Partial


def _num_axes(design: PyTree) -> int:
    return len(jax.tree.leaves(design)[0].shape)


def _simulate(model: Model, num_axes: int, key: Array, theta: PyTree, design: PyTree) -> PyTree:
    if _num_axes(design) == num_axes:  # one run, as a prediction asks for
        return model.simulate(key, theta, design)
    subkeys = keys.derive(keys.from_user(key), jnp.arange(trees.length(design)))
    return jax.vmap(model.draw_data, (0, None, 0))(subkeys, theta, design)


def _log_likelihood(model: Model, data: PyTree, theta: PyTree, design: PyTree) -> Array:
    return jax.vmap(model.log_prob, (0, None, 0))(data, theta, design).sum()


def _summary(model: Model, data: PyTree) -> Array:
    return jax.vmap(model.summarise)(data)


def _total(part: Plain, data: PyTree, theta: PyTree, design: PyTree) -> Array:
    return jax.vmap(part.value, (0, None, 0))(data, theta, design).sum()


def _total_cost(part: Cost, design: PyTree) -> Array:
    return _total(part, None, None, design)


def _is_left(excluded: Array, run: PyTree) -> Array:
    return ~is_among(run, excluded)


def _over_runs(part: Utility) -> Utility:
    """A function of one run is summed. A criterion judges all the data together."""
    if isinstance(part, Cost):
        return Cost(UserCode(_partial(_total_cost, part)))
    return Plain(UserCode(_partial(_total, part))) if isinstance(part, Plain) else part


def _feasible(space: Space, refusal: str) -> Space:
    try:
        points.scatter(space, keys.generator(keys.PILOT), 1)
    except points.InfeasibleError:
        raise ValueError(refusal) from None
    return space


def within(space: Space, where: OfDesign | None) -> Space:
    if where is None:
        return space
    refusal = "No design is allowed: `where` refused every one that was tried. Loosen it."
    return _feasible(current(Constrained(space, where)), refusal)


def without(space: Space, excluded: PyTree) -> Space:
    if excluded is None:
        return space
    rows = trees.flatten_rows(excluded).astype(trees.real_dtype())
    left = Constrained(space, _partial(_is_left, rows))
    return _feasible(left, "Every run of the space is in exclude, so none is left.")


def counting_earlier(utility: Utility, designs: list[PyTree]) -> Utility:
    """A belief holds what earlier runs taught, but `fisher` leaves it out and needs the runs."""
    return Sum(
        [
            (factor, part._replace(earlier=designs) if isinstance(part, Fisher) else part)
            for factor, part in utility.summands()
        ]
    )


def batch_problem(
    problem: Problem, num: int, *, fixed: PyTree = None, excluded: PyTree = None
) -> Problem:
    """Of `num` new runs after the `fixed` ones. Given theta, all are independent."""
    one = problem.model
    model = Model(
        one.prior,
        _partial(_simulate, one, _num_axes(problem.space.template())),
        one.log_likelihood and _partial(_log_likelihood, one),
        one.summary and _partial(_summary, one),
    )._replace(doubts=one.doubts)
    total = num if fixed is None else num + trees.length(fixed)
    space = Runs(without(problem.space, excluded), total, fixed=fixed)
    utility = Sum([(factor, _over_runs(part)) for factor, part in problem.utility.summands()])
    return problem._replace(model=model, space=space, utility=utility)


def _with_designs(result: Result, change: Callable[[Any, int], Any], **others: Any) -> Result:
    """`change(leaf, axis)` gets each array of each design, and the design's first axis."""

    def changed(design: PyTree, axis: int = 0) -> PyTree:
        return jax.tree.map(lambda leaf: change(leaf, axis), design)

    return dataclasses.replace(
        result,
        design=changed(result.design),
        runners_up=[other._replace(design=changed(other.design)) for other in result.runners_up],
        modes=[other._replace(design=changed(other.design)) for other in result.modes],
        population=changed(result.population, axis=1),
        **others,
    )


def last_runs(result: Result, num: int) -> Result:
    return _with_designs(result, lambda leaf, axis: np.take(leaf, np.arange(-num, 0), axis))


def as_one_run(result: Result) -> Result:
    run_axes = jax.tree.map(lambda count: count + 1, result.run_axes)
    return _with_designs(result, np.expand_dims, run_axes=run_axes, rows=None)
