"""A saved campaign meets its problem, which may have been edited since."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdesign.beliefs.observations import conforming
from jaxdesign.core import trees
from jaxdesign.core.errors import DesignWarning, announce
from jaxdesign.core.labels import check_indices, indexed, labelled
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.campaign import Campaign, Origin
from jaxdesign.models.model import Observed
from jaxdesign.models.particles import Particles
from jaxdesign.problem import Problem, up_to_date

_SAME = 0.25  # of an sd, by which the means and sds of two samples of one posterior may differ
_EDITED = (
    "The stored posterior does not follow from this problem, whose prior, model or labels must "
    "have changed. It was computed again from the stored observations."
)


def _restructured(stored: PyTree, like: PyTree) -> PyTree:
    """Files keep named tuples and dataclasses as dicts; this gives them their classes back."""
    by_name, wanted = (trees.named_leaves({"_": tree}, "") for tree in (stored, like))
    is_named = by_name.keys() == wanted.keys()
    leaves = [by_name[name] for name in wanted] if is_named else jax.tree.leaves(stored)
    if len(leaves) != len(wanted):
        raise ValueError("The campaign was saved for a different problem: its structure differs.")
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _as_theta(belief: Particles, like: PyTree) -> Particles:
    stored = [leaf.shape[1:] for leaf in jax.tree.leaves(belief.values)]
    if sorted(stored) != sorted(leaf.shape for leaf in jax.tree.leaves(like)):
        raise ValueError("The campaign was saved for a different problem: theta differs.")
    return belief._replace(values=_restructured(belief.values, like))


def _as_record(problem: Problem, record: Observed, labels: Any) -> Observed:
    space = problem.space
    design = _restructured(record.design, space.template())
    if labels and labels != space.labels:
        try:
            moved = indexed(labelled(design, labels), space.labels)
            design = jax.tree.map(lambda new, old: new.astype(old.dtype), moved, design)
        except ValueError as error:
            raise ValueError(
                f"The campaign has a round that this problem cannot hold: {error} Keep every label "
                "that has been used."
            ) from None
    check_indices(design, space.labels)
    like = problem.model.data_template(problem.model.prior.template(), design)
    return Observed(_restructured(record.data, like), design)


def _agree(first: Particles, second: Particles) -> bool:
    one, other = (trees.flatten_rows(trees.stack([x.mean(), x.std()])) for x in (first, second))
    scatter = 4 * (1 / first.ess + 1 / second.ess) ** 0.5
    return bool((np.abs(one - other) <= max(_SAME, scatter) * np.maximum(one[1], other[1])).all())


def restored_campaign(
    problem: Problem | None, fields: dict[str, Any], particles: Callable[[Any], Particles]
) -> Campaign:
    pairs = fields.get("observations", [])  # format 1 lists them one by one
    pairs += [pair for run in fields.get("runs", []) for pair in trees.rows_of(run)]
    records, labels = [Observed(*pair) for pair in pairs], fields.get("labels")
    belief, origin = fields["belief"] and particles(fields["belief"]), None
    if fields.get("origin"):
        origin = Origin(particles(fields["origin"]["belief"]), fields["origin"]["num_known"])
    campaign = object.__new__(Campaign)
    if problem is None:
        campaign._begin(None, fields["num_particles"], origin)
        campaign._labels, campaign._description = labels, fields.get("identity")
        campaign._move_to(records, belief, None)
        return campaign
    problem = up_to_date(problem)
    like = problem.belief.template()
    origin = origin and origin._replace(belief=_as_theta(origin.belief, like))
    campaign._begin(problem, fields["num_particles"], origin)
    if records:
        records = conforming(problem.model, [_as_record(problem, x, labels) for x in records])
    if belief is None or not campaign._informative(records):
        campaign._move_to(records, campaign.belief, None)
        return campaign
    belief, stored = _as_theta(belief, like), fields.get("identity")
    if stored is None:  # an older file can be checked only by the posterior that it should hold
        is_sure = problem.model.log_likelihood is None
    else:
        is_sure = campaign._identity().matches(stored)
    if not is_sure:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DesignWarning)
            fresh, _ = campaign._recomputed(records)
        assert isinstance(fresh, Particles)
        if not _agree(belief, fresh):
            belief = fresh._replace(warnings=announce([_EDITED, *fresh.warnings]))
        elif stored is not None:
            belief = fresh
    campaign._move_to(records, belief, None)
    return campaign
