"""Naming an observed outcome that a model's likelihood rules out."""

import numpy as np

from jaxdesign.beliefs import conflict
from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.readings import Readings
from jaxdesign.models import programs
from jaxdesign.models.model import Model, Observed

_PRIOR_DRAWS, _BLOCK = 4096, 16


def _ruled_out(calls: programs.ModelCalls, thetas: PyTree, group: Observed) -> np.ndarray:
    """The records whose likelihood is zero at all of these thetas."""
    rows = np.arange(trees.length(group.data))
    for block in np.arange(_PRIOR_DRAWS).reshape(-1, _BLOCK):
        data, designs = trees.take(group.data, rows[:, None]), trees.take(group.design, rows)
        logs = calls.grouped(data, trees.repeated(trees.take(thetas, block), len(rows)), designs)
        if not len(rows := rows[~(logs > -np.inf).any(axis=(1, 2))]):
            break
    return rows


def _culprit(calls: programs.ModelCalls, thetas: PyTree, data: PyTree, design: PyTree) -> int:
    """The first reading that, with those before it, makes simulated data impossible too."""
    seen = trees.flatten_rows(trees.stack([data]))
    if (high := seen.size) == 1 or calls.profile.external:
        return 0
    subkeys = keys.derive(keys.PILOT, np.arange(_PRIOR_DRAWS))
    possible = calls.simulate(subkeys, thetas, trees.repeated(design, _PRIOR_DRAWS))
    low = 0
    while high - low > 1:
        middle = (low + high) // 2
        mixed = np.where(np.arange(seen.size) < middle, seen, trees.flatten_rows(possible))
        logs = calls.paired(trees.unflatten(mixed, data), thetas, design)
        low, high = (middle, high) if (logs > -np.inf).any() else (low, middle)
    return low


def _refuse_miscoded(model: Model, group: Observed, firsts: np.ndarray, readings: Readings) -> None:
    """The least and the greatest whole numbers of each kind, which may be taken for others."""
    values = trees.flatten_rows(group.data)
    whole = values[:, ~(values % 1).any(axis=0)]
    for row in np.unique([whole.argmin(axis=0), whole.argmax(axis=0)]):
        data, design = trees.take((group.data, group.design), row)
        if why := conflict.impossible_outcome(model, model.prior, data, design, Ledger()):
            place = (
                readings.named(firsts[row])
                if values.shape[1] == 1
                else f"the record from {readings.named(firsts[row])}"
            )
            raise ValueError(f"{place[0].upper()}{place[1:]}: {why}")


def refuse_impossible(model: Model, groups: list[Observed], readings: Readings) -> None:
    """`groups` are stacks of records. Those with a censored or missing reading are passed over."""
    thetas, start = programs.draws(model.prior, keys.PILOT, _PRIOR_DRAWS), 0
    is_exact = (readings.censoring == 0) & ~np.isnan(readings.values)
    for stack in groups:
        cells = start + np.arange(trees.size(stack.data)).reshape(trees.length(stack.data), -1)
        start, rows = start + cells.size, np.flatnonzero(is_exact[cells].all(axis=1))
        if not len(rows):
            continue
        group = trees.take(stack, rows)
        calls = programs.ModelCalls(model, trees.take(group.design, 0))
        for row in _ruled_out(calls, thetas, group):
            data, design = trees.take((group.data, group.design), row)
            index = cells[rows[row], _culprit(calls, thetas, data, design)]
            raise ValueError(
                f"The outcome of {readings.named(index)} is {readings.values[index]:.6g}, which "
                "the model cannot give at those settings under any draw of its prior. Correct it, "
                "or mark it as missing. If it is right, the model or its prior is wrong."
            )
        _refuse_miscoded(model, group, cells[rows, 0], readings)
