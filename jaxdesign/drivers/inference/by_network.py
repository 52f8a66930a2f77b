"""A posterior from the network's rounds, finished by ABC on their real simulations.

The nearest simulations are kept. Each theta is then moved as its own posterior differs from that of
the data (Blum and François 2010).
"""

from typing import Any

import numpy as np

from jaxdesign.beliefs.observations import Observations, observed_summaries
from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.drivers.inference.width import Found
from jaxdesign.models.particles import Particles
from jaxdesign.samplers.abc import draws, network_rounds
from jaxdesign.samplers.abc.comparison import conflicts
from jaxdesign.samplers.abc.network_rounds import Round
from jaxdesign.samplers.abc.source import Source

_SHARES = (0.25, 0.35, 0.4)  # of the simulations, in each round
_KEPT_SHARE, _LEAST_KEPT = 1 / 12, 200
_NARROWING = 1.5  # of a sd in the last round, beyond which another would narrow it further
_UNSETTLED = (
    "The posterior was still narrowing when the simulations ran out, so it is probably too wide. "
    "Raise the budget, or give the model a summary."
)


def _particles(found: Round, source: Source, count: int) -> tuple[Particles, np.ndarray]:
    """And their sds in free coordinates."""
    summaries, seen = found.summaries, found.summaries.on_host(found.raw)
    distances = np.nan_to_num(np.sqrt(2 * (seen**2).mean(axis=1)), nan=np.inf)
    size = min(max(int(_KEPT_SHARE * len(seen)), _LEAST_KEPT), count, len(seen) // 2)
    # Ties are all kept, as discrete data may match exactly.
    near = np.flatnonzero(distances <= np.partition(distances, size - 1)[size - 1])[:count]
    means, log_sds = np.split(seen[near], 2, axis=1)
    white = (found.latents[near] - summaries.centre) @ summaries.whitener.T
    moved = summaries.centre + ((white - means) * np.exp(-log_sds / 2**0.5)) @ summaries.root.T
    is_inside = draws.log_priors(source, moved) > -np.inf
    latents = np.where(is_inside[:, None], moved, found.latents[near])
    rows = np.arange(count) % len(near)
    thetas = trees.take(draws.thetas_at(source, latents), rows)
    particles = Particles(thetas, -np.log(np.bincount(rows)[rows]))
    particles.tolerance, particles.num_failed = float(distances[near].max()), found.num_failed
    return particles, latents.std(axis=0)


def by_network(
    key: keys.Key,
    observations: Observations,
    source: Source,
    count: int,
    ledger: Ledger,
    num_repeats: int,
) -> Found:
    counts = [int(share * num_repeats) for share in _SHARES]
    if observations.model.table is not None:  # which has only one round to give
        counts = [observations.model.table.num_rows]
        for _, designs in observations.groups:
            observations.model.table.check_designs(designs)
    history, sds, doubts = list[tuple[Any, ...]](), list[np.ndarray](), list[str]()
    try:
        for found in network_rounds.rounds(key, observations, source, ledger, counts):
            particles, own_sds = _particles(found, source, count)
            if not history:
                doubts = conflicts(found.raw.astype(float), observed_summaries(observations))
            kept = len(np.unique(trees.flatten_rows(particles.values), axis=0)) / len(found.raw)
            history.append((particles.tolerance, kept, particles.ess, ledger.num_simulations))
            summaries, sds = found.summaries, [*sds, own_sds]
    except KeyboardInterrupt:
        if not sds:
            raise
        ledger.interrupted = True
    if len(sds) > 1 and (sds[-2] > _NARROWING * sds[-1]).any():
        doubts.append(_UNSETTLED)
    tolerances, rates, sizes, spent = np.array(history).T
    particles.history = {"tolerance": tolerances, "acceptance_rate": rates, "ess": sizes}
    particles.history["num_simulations"] = np.diff(spent, prepend=0).astype(int)
    particles.method, particles.warnings = "network", doubts
    return Found(particles, summaries.on_host)
