"""A learned posterior for a stored table, in which each simulation serves every design."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.fitted.encoding import Inputs
from jaxdesign.estimators.fitted.forecast import appraised
from jaxdesign.estimators.fitted.learned import Bank, Learned
from jaxdesign.estimators.fitted.network_fit import MOST_ELEMENTS
from jaxdesign.estimators.terms import Outcomes, Scores
from jaxdesign.likelihoods.emulator.simulations import Simulations
from jaxdesign.models.stored import Table

_MOST_ERROR = 0.1  # of a value
_MOST_PAIRS = 2**16  # of a row and a design, in one bank
_MOST_SEARCHED = 2048  # rows in one batch
_MOST_FEATURES = 32  # of a candidate


def _profiles(table: Table) -> np.ndarray:
    """How each candidate's readings follow theta, so that a network can tell unordered sites apart.

    For each reading: its mean, the log of its sd, and its slopes in units of what they leave.
    """
    thetas, data = trees.take((table.thetas, table.data), slice(table.num_seen))
    count, thetas = table.num_seen, trees.flatten_rows(thetas)
    parts = [x.reshape(count, len(table.candidates), -1) for x in jax.tree.leaves(data)]
    readings = np.concatenate(parts, axis=2).astype(float)
    means, sds = readings.mean(axis=0), readings.std(axis=0)
    sds = np.where(sds > 0, sds, sds.max() or 1)
    standard = (thetas - thetas.mean(axis=0)) / np.where(
        np.ptp(thetas, axis=0), thetas.std(axis=0), 1
    )
    white = ((readings - means) / sds).reshape(count, -1)
    slopes = np.linalg.lstsq(standard, white, rcond=None)[0]
    slopes /= np.maximum((white - standard @ slopes).std(axis=0), 1e-3)
    features = np.concatenate([means[None], np.log(sds)[None], slopes.reshape(-1, *sds.shape)])
    return np.hstack(list(features))[:, :_MOST_FEATURES].astype(trees.real_dtype())


class Tabled(Learned):
    """A search sees the rows that it trains on. A report sees only the others."""

    _static: ClassVar[tuple[str, ...]] = (*Learned._static, "is_free")
    _host: ClassVar[tuple[str, ...]] = (*Learned._host, "offset_error", "noise")
    label = "posterior learned from a table"
    reads_data = False  # as it looks them up itself
    is_smooth = False
    noise = 0.0  # what so few rows may cost a design

    def __init__(self, criterion: Any, traits: Any) -> None:
        super().__init__(criterion, traits)
        if traits.problem.belief is not traits.problem.model.prior:
            raise ValueError(
                "The stored simulations are draws of the prior, so the problem cannot have another "
                "belief. Make a table of simulations from that belief."
            )
        self.table, self.is_free = traits.problem.model.table, traits.purpose == "search"
        self.profiles = _profiles(self.table)

    def inputs(self, readings: Array, designs: PyTree) -> Inputs:
        return super().inputs(
            readings, (designs, trees.take(self.profiles, self.table.columns(designs)))
        )

    @property
    def most_rows(self) -> int:
        return min(
            super().most_rows, _MOST_PAIRS, MOST_ELEMENTS // (self.places.size * _MOST_FEATURES)
        )

    def doubt(self, degeneracy: float, bound_gap: float, value: float) -> str | None:
        noise = self.noise if self.traits.purpose == "search" else self.offset_error
        if self.is_overfitted(value) or noise > _MOST_ERROR * abs(value):
            return (
                f"the table is too small, as its {self.table.num_rows:,} rows teach the posterior "
                "only roughly. The design is in doubt too. Store more simulations."
            )
        return super().doubt(degeneracy, bound_gap, value)

    def simulations(self, batch_size: int) -> int:
        return 0

    def for_report(self) -> Self:
        return super().for_report()._replace(is_free=False)

    def richer(self) -> None:
        return None

    def _bank(self, key: keys.Key, rows: np.ndarray, designs: PyTree, ledger: Ledger) -> Bank:
        designs = trees.take(
            designs, keys.generator(key).integers(trees.length(designs), size=len(rows))
        )
        thetas, data = self.table.read(rows, designs)
        made = Simulations(thetas, designs, data, self.traits.calls.summaries(data), rows < 0)
        return self.banked(key, made, ledger)._replace(is_held_out=rows >= self.table.num_seen)

    def _new_banks(self, key: keys.Key, designs: PyTree, ledger: Ledger, count: int) -> list[Bank]:
        count = max(min(count, self.most_rows), self.table.num_rows)
        return [self._bank(key, np.arange(count) % self.table.num_rows, designs, ledger)]

    def trained(self, key: keys.Key, designs: PyTree, ledger: Ledger, count: int) -> Self:
        term, table = super().trained(key, designs, ledger, count), self.table
        unseen = term._bank(key, np.arange(table.num_seen, table.num_rows), designs, ledger)
        _, scored = appraised(term, trees.take(unseen, unseen.worked))
        error = float(np.nanstd(scored)) / len(scored) ** 0.5
        return term._replace(offset_error=error, noise=term.regret(scored, table.num_seen))

    def stored(self) -> Any:
        return [super().stored(), self.offset_error, self.noise]

    def restored(self, stored: Any) -> Self:
        own, error, noise = stored
        return super().restored(own)._replace(offset_error=error, noise=noise)

    @property
    def batch_size(self) -> int | None:
        return self.num_stored and min(self.num_stored, _MOST_SEARCHED)

    @property
    def num_stored(self) -> int | None:
        return self.table.num_seen if self.is_free else None

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        table, count = self.table, len(outcomes.subkeys)
        if self.is_free:
            rows = (outcomes.batch_index * count + jnp.arange(count)) % table.num_seen
        else:
            rows = table.num_seen + keys.index(key, table.num_rows - table.num_seen, (count,))
        thetas, data = table.read(rows, trees.repeated(outcomes.design, 1))
        return super().scores(key, outcomes._replace(thetas=thetas, data=data))
