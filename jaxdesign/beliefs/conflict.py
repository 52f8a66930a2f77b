"""Signs that observed data do not fit the prior, or the simulator."""

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.models import programs
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief

_TAIL = 0.01  # of the prior, at either end
_PILED = 0.8  # of the posterior, in that tail
_ABUTS = 1.25  # sds from the mean to the last draw: 1 for an exponential, and over 3 for a normal
_NUM_DRAWS = 1024
_EXPECTED = 0.05  # of the draws: an outcome as likely as this cannot go unseen by chance
_MOST_ENTRIES = 4


def prior_tails(prior: Belief) -> np.ndarray:
    """Where each tail begins, with axes (end, coordinate). Whole numbers have NaN."""
    rows = trees.flatten_rows(programs.draws(prior, keys.PILOT, 4 * _NUM_DRAWS))
    return np.where((rows % 1).any(axis=0), np.quantile(rows, [_TAIL, 1 - _TAIL], axis=0), np.nan)


def piling_warnings(tails: np.ndarray, thetas: PyTree, log_weights: np.ndarray) -> list[str]:
    """A posterior seldom ends up in one far tail of its prior, and cut off there, by chance."""
    alive = np.isfinite(log_weights)
    rows, shares = trees.flatten_rows(thetas)[alive], np.exp(log_weights[alive])
    found = []
    for sign, start, end in ((1, tails[0], "lower"), (-1, tails[1], "upper")):
        for index in np.flatnonzero(shares @ (sign * rows < sign * start) > _PILED):
            column = sign * rows[:, index]
            mean = shares @ column
            if mean - column.min() < _ABUTS * (shares @ (column - mean) ** 2) ** 0.5:
                name = trees.coordinate_names(trees.take(thetas, 0), "theta")[index]
                found.append(
                    f"The posterior of {name} piles up against the {end} bound of its prior, so "
                    "the truth may lie beyond it. Widen the prior."
                )
    return found


def impossible_outcome(
    model: Model, belief: Belief, data: PyTree, design: PyTree, ledger: Ledger
) -> str | None:
    """Names a whole-numbered outcome that the likelihood accepts, but the simulator never gives.

    JAX clamps an index, so a table of probabilities takes any code for one of its categories.
    """
    seen, calls = trees.flatten_rows(trees.stack([data]))[0], programs.ModelCalls(model, design)
    if model.log_likelihood is None or calls.profile.external or not ledger.affords(_NUM_DRAWS):
        return None
    ledger.spend(_NUM_DRAWS)
    thetas = programs.draws(belief, keys.PILOT, _NUM_DRAWS)
    subkeys = keys.derive(keys.derive(keys.PILOT, -3), np.arange(_NUM_DRAWS))
    simulated = calls.simulate(subkeys, thetas, trees.repeated(design, _NUM_DRAWS))
    rows, like = trees.flatten_rows(simulated), trees.take(simulated, 0)
    own = calls.paired(simulated, thetas, design)

    def with_value(entry: int, value: float) -> np.ndarray:
        changed = np.where(np.arange(len(seen)) == entry, value, rows)
        return calls.paired(trees.unflatten(changed, like), thetas, design)

    low, high = rows.min(axis=0), rows.max(axis=0)
    is_unseen = ((seen < low) | (seen > high) | (seen % 1 > 0)) & ~(rows % 1).any(axis=0)
    suspects = np.flatnonzero(is_unseen)
    for entry in suspects[np.argsort(-np.abs(seen - (low + high) / 2)[suspects])][:_MOST_ENTRIES]:
        logs = with_value(entry, seen[entry])
        with np.errstate(invalid="ignore"):
            is_likely = np.nan_to_num(np.exp(np.minimum(logs - own, 0))).mean() > _EXPECTED
        is_alias = (
            np.isfinite(logs).all()
            and np.ptp(logs) > 0
            and any(
                np.array_equal(logs, with_value(entry, end)) for end in (low[entry], high[entry])
            )
        )
        if is_likely or is_alias:
            return (
                f"The observed {trees.coordinate_names(data, 'data')[entry]} is {seen[entry]:g}, "
                f"but the simulator gives only whole numbers from {low[entry]:g} to "
                f"{high[entry]:g} there. Check how it was coded. For a missing outcome, use NaN."
            )
    return None


def extremes(data: PyTree) -> np.ndarray:
    """The least and the greatest of each array, with axes (end, array)."""
    return np.array(
        [[end(leaf) for leaf in jax.tree.leaves(data)] for end in (np.min, np.max)], float
    )
