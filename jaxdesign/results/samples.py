"""The result of `sample`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxdesign.core import datasets, tables, trees
from jaxdesign.core.report import Report
from jaxdesign.core.struct import Array, PyTree


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Samples(Report):
    """Mueller's chain after warm-up.

    Attributes:
        designs: With axes (chain, draw, ...).
        log_utility: The log of the product of the replicates' utilities, with the same two axes.
        acceptance_rate: That of the design moves, over all chains.
        chain_acceptance_rates: The same for each chain.
        stuck: Marks the chains that hardly moved.
        num_replicates: As given.
        thin: The steps between kept draws.
        num_negative: How many replicates had a negative utility.
        num_failed: How many had one that was not finite.
        num_simulations: How many it ran.
        warnings: Every doubt about the chain.
    """

    designs: PyTree
    log_utility: Array
    acceptance_rate: float
    chain_acceptance_rates: Array
    stuck: Array
    num_replicates: int
    thin: int
    num_negative: int
    num_failed: int
    num_simulations: int
    warnings: list[str]

    @functools.cached_property
    def iat(self) -> PyTree:
        """Integrated autocorrelation times of the kept draws, by ArviZ; inf if a chain is stuck."""

        def of_leaf(leaf: Array) -> Array:
            if self.stuck.any():  # ArviZ gives a constant chain the full effective size
                return np.full(leaf.shape[2:], np.inf)[()]
            return (self.log_utility.size / datasets.effective_size(leaf))[()]

        return jax.tree.map(of_leaf, self.designs)

    def to_frame(self) -> Any:
        """A pandas table with a row for each draw of each chain."""
        chain, draw = (axis.ravel() for axis in np.indices(self.log_utility.shape))
        designs = tables.draw_columns(trees.take(self.designs, (chain, draw)), "design")
        return tables.frame(
            {"chain": chain, "draw": draw, **designs, "log_utility": self.log_utility.ravel()}
        )

    def _groups(self) -> dict[str, Any]:
        rates = np.broadcast_to(self.chain_acceptance_rates[:, None], self.log_utility.shape)
        stats = {"lp": self.log_utility, "acceptance_rate": rates.astype(np.float32)}
        return {
            "posterior": datasets.dataset(self.designs, "design", datasets.DRAWS),
            "sample_stats": datasets.dataset(stats, "", datasets.DRAWS),
        }

    def _rows(self) -> list[tuple[str, str]]:
        def over_draws(statistic: str) -> str:
            reduce = getattr(np, statistic)
            return trees.show(jax.tree.map(lambda x: reduce(x, (0, 1), float), self.designs))

        chains, draws = self.log_utility.shape
        return [
            ("draws", f"{chains} chains of {draws:,}, with {self.num_replicates} replicates"),
            ("mean", over_draws("mean")),
            ("sd", over_draws("std")),
            ("acceptance", f"{self.acceptance_rate:.3g}"),
            ("simulations", f"{self.num_simulations:,}"),
        ]
