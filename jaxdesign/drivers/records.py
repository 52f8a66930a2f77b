"""A campaign's observations: reading one, checking it, and stacking many."""

import jax
import numpy as np

from jaxdesign.beliefs import conflict
from jaxdesign.beliefs.observations import conforming
from jaxdesign.core import naming, precision, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.models.model import Model, Observed
from jaxdesign.problem import Problem
from jaxdesign.samplers.filter import History
from jaxdesign.spaces import points


def read_record(problem: Problem, usual: History, data: PyTree, design: PyTree) -> Observed:
    """In the model's own structure and types. `usual` has the shapes of a round."""
    design = problem.space.read(design)
    precision.check("The design", design)
    design = points.in_own_types(design, usual.designs)
    has_usual_design = trees.describe(design) == trees.describe(usual.designs)
    if isinstance(names := problem.names.get("data"), list):
        data = naming.in_order("The data", data, names)
    data = jax.tree.map(lambda x: np.nan if x is None else x, data, is_leaf=lambda x: x is None)
    if isinstance(data, float) and np.isnan(data):
        shapes = problem.model.data_template(problem.model.prior.template(), design)
        data = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), shapes)
    like = usual.data if has_usual_design else None
    return conforming(problem.model, Observed(data, design), like)[0]


def is_usual(record: Observed, usual: History) -> bool:
    """Whether the filter can take it: with the space's own shapes, and nothing missing."""
    pairs = zip(jax.tree.leaves((record.data, record.design)), jax.tree.leaves(usual))
    return all(
        got.shape == to.shape and got.dtype == to.dtype and np.isfinite(got).all()
        for got, to in pairs
    )


def vetted(model: Model, record: Observed, known: np.ndarray | None) -> np.ndarray | None:
    """Refuse an outcome that the simulator never gives, if it lies beyond the `known` extremes.

    It returns the extremes that have now proved possible.
    """
    ends = conflict.extremes(record.data)
    is_new = known is None or ((ends[0] < known[0]) | (ends[1] > known[1])).any()
    if model.log_likelihood is None or not (is_new and (ends % 1 == 0).any()):
        return known
    if why := conflict.impossible_outcome(model, model.prior, record.data, record.design, Ledger()):
        raise ValueError(f"{why} Nothing was recorded.")
    if known is None:
        return ends
    return np.stack([np.minimum(ends[0], known[0]), np.maximum(ends[1], known[1])])


def stacked_by_shape(records: list[Observed]) -> list[PyTree]:
    """Runs of observations with one shape, as arrays. A file pays for each array that it holds."""
    runs: list[list[PyTree]] = []
    last = None
    for record in records:
        pair = (record.data, record.design)
        leaves, layout = jax.tree.flatten(pair)
        form = (layout, [(leaf.shape, leaf.dtype) for leaf in leaves])
        if form != last:
            runs.append([])
        runs[-1].append(pair)
        last = form
    return [trees.stack(run) for run in runs]
