"""The result of `sample`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxdesign.core import datasets, trees
from jaxdesign.core.report import Report
from jaxdesign.core.struct import Array, PyTree


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Samples(Report):
    """Mueller's chain after warm-up. `designs` and `log_utility` have axes (chain, draw, ...).

    `log_utility` is the log of the product of the replicates' utilities. `acceptance_rate` is
    that of the design moves over all chains, and `stuck` marks the chains that hardly moved.
    `num_negative` and `num_failed` count replicates whose utility was negative or not finite.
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
