"""Thetas from a prior or from near a posterior, and simulations of them, for the host."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxdesign.beliefs.observations import Observations
from jaxdesign.core import gaussians, keys, memory, trees, weights
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models import programs
from jaxdesign.models.profile import profile_of
from jaxdesign.models.programs import in_blocks
from jaxdesign.samplers.abc.source import Source, decode

_BLOCK = 2048  # thetas in one call


@program(effort="light")
def _drawn(source: Source, subkeys: keys.Key) -> tuple[PyTree, Array]:
    return over_rows(source.draw, subkeys)


@program(effort="light")
def _log_priors(source: Source, latents: Array) -> Array:
    if source.has_density:
        return over_rows(source.log_density, latents)
    return jnp.where(over_rows(source.supports, latents), 0.0, -jnp.inf)


@program()
def _repeated(observations: Observations, subkeys: keys.Key, thetas: PyTree) -> Array:
    return over_rows(observations.simulate, subkeys, thetas)


@program(effort="none")
def _summarised(observations: Observations, repeats: list[PyTree]) -> Array:
    return jax.vmap(observations.summaries_of)(repeats)


def prior_draws(source: Source, key: keys.Key, count: int) -> tuple[PyTree, np.ndarray]:
    """Thetas, and their free coordinates."""
    if source.smoothing is None:  # whose sampler has been compiled already
        thetas = programs.draws(source.prior, key, count)
        return thetas, latents_of(source, keys.derive(key, -1), thetas)
    return in_blocks(functools.partial(_drawn, source), _BLOCK, keys.derive(key, np.arange(count)))


def log_priors(source: Source, latents: np.ndarray) -> np.ndarray:
    """Up to a constant. Without a density, they only tell where the prior reaches."""
    call = functools.partial(_log_priors, source)
    return in_blocks(call, _BLOCK, latents.astype(trees.real_dtype())).astype(float)


def thetas_at(source: Source, latents: np.ndarray) -> PyTree:
    return in_blocks(functools.partial(decode, source), _BLOCK, latents.astype(trees.real_dtype()))


@program(effort="none")
def _encoded(source: Source, subkeys: keys.Key, thetas: PyTree) -> Array:
    return jax.vmap(source.coordinates.encode)(subkeys, thetas)


def latents_of(source: Source, key: keys.Key, thetas: PyTree) -> np.ndarray:
    subkeys = keys.derive(key, np.arange(trees.length(thetas)))
    return in_blocks(functools.partial(_encoded, source), _BLOCK, subkeys, thetas).astype(float)


def repeats(
    key: keys.Key, observations: Observations, thetas: PyTree, ledger: Ledger
) -> np.ndarray:
    """The summaries of one repeat of the observed experiments at each theta."""
    count, profile = trees.length(thetas), profile_of(observations.model, observations.first_design)
    ledger.spend(count * observations.num_records)
    block = memory.rows_per_chunk(profile.data_size * observations.num_records, _BLOCK)
    if not profile.external:
        call = functools.partial(_repeated, observations)
        return in_blocks(call, block, keys.derive(key, np.arange(count)), thetas)
    repeat = []
    for index, (_, designs) in enumerate(observations.groups):  # each is one batch of the black box
        size = trees.length(designs)
        rows, columns = np.divmod(np.arange(count * size), size)
        calls = programs.ModelCalls(observations.model, trees.take(designs, 0))
        subkeys = keys.derive(keys.derive(key, index), np.arange(len(rows)))
        data = calls.simulate(subkeys, trees.take(thetas, rows), trees.take(designs, columns))
        repeat.append(trees.take(data, np.arange(len(rows)).reshape(count, size)))
    return in_blocks(functools.partial(_summarised, observations), block, repeat)


def log_mixture(mixture: Gaussians, latents: np.ndarray) -> np.ndarray:
    """Up to a constant."""
    return special.logsumexp(gaussians.joint_log_probs(mixture, latents.T.astype(float)), axis=0)


def mixture_draws(generator: np.random.Generator, mixture: Gaussians, count: int) -> np.ndarray:
    picks = generator.choice(len(mixture.means), count, p=special.softmax(mixture.log_weights))
    latents, roots = generator.normal(size=mixture.means[picks].shape), mixture.roots()
    for component, (mean, root) in enumerate(zip(mixture.means, roots)):
        latents[picks == component] = mean + latents[picks == component] @ root.T
    return latents


def widened(mixture: Gaussians) -> Gaussians:
    """A proposal: half of it is the mixture, and half has twice its sds."""
    wide = mixture._replace(whiteners=mixture.whiteners / 2)
    return jax.tree.map(lambda leaf: leaf.astype(float), trees.concatenate([mixture, wide]))


def resampled(generator: np.random.Generator, log_weights: np.ndarray, count: int) -> np.ndarray:
    """Row numbers, in a random order."""
    shares = special.softmax(log_weights)
    return generator.permutation(weights.systematic(generator, shares[None], count)[0])
