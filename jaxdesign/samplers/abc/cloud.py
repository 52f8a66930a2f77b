"""The state and settings that the ABC kernels share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.beliefs.observations import KERNELS, Observations, log_kernel
from jaxdesign.core import keys, trees, weights
from jaxdesign.core.compilation import as_algorithm, batch_keys
from jaxdesign.core.errors import check_option
from jaxdesign.core.memory import check_size
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.core.user_code import current
from jaxdesign.models.model import Model
from jaxdesign.models.profile import profile_of
from jaxdesign.samplers.abc.comparison import Comparison
from jaxdesign.samplers.abc.source import Source, difference_step


class State(NamedTuple):
    position: PyTree
    log_weights: Array
    tolerance: Array
    latents: Array
    distances: Array  # (particle, simulation)
    step: Array


class Info(NamedTuple):
    tolerance: Array
    acceptance_rate: Array
    ess: Array
    num_simulations: Array  # repeats of the observed experiments
    num_failed: Array
    completed: Array  # if not, the state is the one before the step


class Settings(Struct):
    _static = ("num_particles", "num_simulations", "kernel", "batch_size")

    def __init__(
        self,
        comparison: Comparison,
        num_particles: int,
        tolerances: Any,
        num_simulations: int = 1,
        kernel: str = "uniform",
    ) -> None:
        check_option("kernel", kernel, KERNELS)
        self.comparison, self.kernel = comparison, kernel
        self.num_simulations = check_size("num_simulations", num_simulations)
        self.num_particles = check_size("num_particles", num_particles, 2, self.num_simulations)
        self.tolerances = None if tolerances is None else checked_tolerances(tolerances)
        self.least = 0.0  # an automatic schedule stops here
        self.allowance = np.int32(2**24)  # of repeats in one step
        self.least_share = 0.0  # of the last generation that an automatic PMC tolerance admits
        self.batch_size = 4096

    def scheduled(self, step: Array) -> Array:
        assert self.tolerances is not None
        return jnp.asarray(self.tolerances)[jnp.minimum(step, len(self.tolerances) - 1)]

    def fit(self, distances: Array, tolerance: Array) -> Array:
        return log_kernel(self.kernel, distances, tolerance)


def checked_tolerances(tolerances: Any) -> np.ndarray:
    values = np.atleast_1d(trees.as_array("tolerances", tolerances)).astype(trees.real_dtype())
    if not (values.ndim == 1 and len(values) and (values >= 0).all() and np.isfinite(values).all()):
        raise ValueError("tolerances must be one or more finite numbers, none negative.")
    if (np.diff(values) > 0).any():
        raise ValueError("tolerances must fall from the first to the last.")
    return values


def init(thetas: PyTree, key: keys.Key, settings: Settings) -> State:
    """Particles from the prior, or the given ones, at an infinite tolerance."""
    source = settings.comparison.source
    subkeys = batch_keys(key, settings.num_particles if thetas is None else trees.length(thetas))
    if thetas is None:
        thetas, latents = jax.vmap(source.draw)(keys.derive(subkeys, 0))
    else:
        latents = jax.vmap(source.coordinates.encode)(keys.derive(subkeys, 0), thetas)
    measure = jax.vmap(settings.comparison.distances, (0, 0, None))
    distances = measure(keys.derive(subkeys, 1), thetas, settings.num_simulations)
    tolerance = jnp.full((), jnp.inf, distances.dtype)
    log_weights = jnp.where(jnp.isnan(distances).all(axis=1), -jnp.inf, jnp.zeros(len(latents)))
    return State(thetas, log_weights, tolerance, latents, distances, jnp.zeros((), jnp.int32))


def sweep(
    key: keys.Key, state: State, population: Array, settings: Settings
) -> tuple[State, Array, Array]:
    """One ABC Metropolis-Hastings move of every particle (Marjoram et al. 2003).

    Also returns which were accepted, and how many simulations failed.
    """
    source = settings.comparison.source

    def one(subkey: keys.Key, theta: PyTree, latent: Array, distances: Array) -> PyTree:
        step_key, data_key, accept_key = keys.split(subkey, 3)
        offered = difference_step(step_key, latent, population)
        log_prior = source.log_density(offered)
        # The simulator never sees a theta outside the prior's support.
        other = trees.select(log_prior > -jnp.inf, source.coordinates.decode(offered), theta)
        found = settings.comparison.distances(data_key, other, settings.num_simulations)
        accepted = weights.metropolis(
            keys.uniform(accept_key),
            log_prior + settings.fit(found, state.tolerance),
            source.log_density(latent) + settings.fit(distances, state.tolerance),
        )
        kept = trees.select(accepted, (other, offered, found), (theta, latent, distances))
        return kept, accepted, jnp.isnan(found).sum(dtype=jnp.int32)

    subkeys = batch_keys(key, len(state.latents))
    (thetas, latents, distances), accepted, failed = jax.vmap(one)(
        subkeys, state.position, state.latents, state.distances
    )
    return (
        state._replace(position=thetas, latents=latents, distances=distances),
        accepted,
        failed.sum(dtype=jnp.int32),
    )


def require_density(has_density: bool, method: str) -> None:
    if not has_density:
        raise ValueError(
            f'method="{method}" needs a prior with a log_prob. Give it one, or use '
            'method="rejection" or "mixture", which only draw from the prior.'
        )


def as_kernel(
    step: Callable[..., Any], method: str, model: Model, observed: Any, distance: Any, *options: Any
) -> Any:
    model = current(model)
    comparison = Comparison(Observations(model, observed), Source(model.prior), distance)
    if method != "rejection":
        require_density(model.prior.has_density, method)
    like = model.prior.template()
    settings = Settings(comparison, *options)
    if profile_of(model, comparison.observations.first_design).external:
        settings.batch_size = 64

    def convert(position: Any) -> PyTree:
        thetas = trees.conform("position", position, like)
        if trees.describe(thetas) == trees.describe(like):
            count = settings.num_particles
            thetas = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), thetas)
        return jax.tree.map(lambda leaf, wanted: leaf.astype(wanted.dtype), thetas, like)

    return as_algorithm(init, step, settings, convert)
