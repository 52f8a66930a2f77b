"""How far a search has come, in the form that a checkpoint holds."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.checkpoint_files import SEARCH
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.results.plan import Step
from jaxdesign.search.stage import Candidates
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

_NUM_DESIGNS = 32


def keep(names: list[str], candidates: Candidates, scorer: Scorer, steps: list[Step]) -> None:
    """After the stages with these `names`."""
    if (checkpoint := scorer.ledger.checkpoint) is None:
        return
    progress = {
        "stages": list(names),
        "candidates": vars(candidates),
        "scorer": scorer.stored(),
        "pilots": scorer.traits.finished_pilots,
        "account": scorer.ledger.account(),
        "steps": [tuple(step) for step in steps],
        # All that a version with other stages can use.
        "designs": jax.tree.leaves(scorer.space.decode(candidates.coded[:_NUM_DESIGNS])),
    }
    checkpoint.keep(SEARCH, progress)


def restored(
    stored: dict[str, Any], scorer: Scorer, steps: list[Step]
) -> tuple[Candidates, Scorer]:
    """It raises ValueError, and changes nothing, if the stored search does not fit this one."""
    fields = {field.name for field in dataclasses.fields(Candidates)}
    known = {name: value for name, value in stored["candidates"].items() if value is not None}
    if not known.keys() <= fields:
        raise ValueError("The stored candidates are of another version.")
    candidates = Candidates(**known)
    if candidates.coded.shape[1] != scorer.space.dimension:
        raise ValueError("The stored candidates are in other coordinates.")
    if not len(points.feasible(scorer.space, candidates.coded[:1])):
        raise ValueError("The stored leader is not allowed.")
    if "scorer" in stored:
        scorer = scorer.restored(stored["scorer"])
        for name in stored["pilots"]:  # which were counted then, and must not be counted later
            getattr(scorer.traits, name, None)
        scorer.ledger.restore(stored["account"])
        steps[:] = [Step(*step) for step in stored["steps"]]
    return candidates, scorer


def best_coded(stored: dict[str, Any], space: Space) -> np.ndarray:
    if "designs" not in stored:
        return np.empty((0, space.dimension))
    designs = jax.tree.unflatten(jax.tree.structure(space.template()), stored["designs"])
    coded = np.array([space.encode(design) for design in trees.rows_of(designs)], float)
    return points.feasible(space, coded)
