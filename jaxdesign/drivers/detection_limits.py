"""Whether the next runs would give readings beyond a limit that has censored earlier ones."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.checking import LEAST_REPEATS
from jaxdesign.drivers.grouping import Done
from jaxdesign.drivers.predictions import Predictor, typical_draws
from jaxdesign.drivers.readings import Readings
from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.models.model import Model
from jaxdesign.models.particles import Particles


def _limits(readings: Readings) -> Iterator[tuple[str, int, float]]:
    """Each with its kind of reading and its side. One that a reading has passed is no limit."""
    is_censored = readings.censoring != 0
    for kind, side in sorted({*zip(readings.kinds[is_censored], readings.censoring[is_censored])}):
        distances = np.where(readings.kinds == kind, side * readings.values, np.nan)
        if (farthest := np.nanmax(distances)) in distances[readings.censoring == side]:
            yield str(kind), side, side * farthest


def _kinds(model: Model, run: PyTree, columns: RunColumns) -> np.ndarray:
    """The sheet's column for each reading of a run, which may take several rows."""
    row = jax.tree.map(lambda x: np.zeros(x.shape, int), columns.likes[1])
    places = trees.unflatten(np.arange(len(columns.data)), row)
    like = model.data_template(model.prior.template(), run)
    places = jax.tree.map(lambda x, to: np.broadcast_to(x, to.shape).ravel(), places, like)
    return np.array([x.names[0] for x in columns.data])[np.concatenate(jax.tree.leaves(places))]


def censoring_ahead(
    key: keys.Key, model: Model, belief: Particles, runs: PyTree, done: Done, ledger: Ledger
) -> list[str]:
    """A warning for each limit that a reading of these runs is likelier than not to pass."""
    if not (limits := list(_limits(done.readings))):
        return []
    kinds = np.tile(_kinds(model, trees.take(runs, 0), done.columns), trees.length(runs))
    predictor = Predictor(model, [runs], ledger)
    thetas = trees.rows_of(typical_draws(belief, LEAST_REPEATS))
    simulated = np.vstack(
        [predictor.repeats(keys.derive(key, index), x, 1) for index, x in enumerate(thetas)]
    )
    found = []
    for kind, side, limit in limits:
        chances = (side * (simulated[:, kinds == kind] - limit) > 0).mean(axis=0)
        if count := int((chances > 0.5).sum()):
            found.append(
                f"Of the next {len(chances)} readings of {kind!r}, {count} will probably lie "
                f"{'above' if side > 0 else 'below'} {limit:g}, where earlier ones were censored. "
                "The runs were chosen as if all can be read, so they may teach far less than is "
                "stated. If the limit still holds, narrow the space, or clip the simulator's "
                "outcome at it."
            )
    return found
