"""ABC-MCMC (Marjoram et al. 2003) with M simulations for each proposal, in parallel chains."""

from typing import Any

import jax.numpy as jnp

from jaxdesign.core import keys
from jaxdesign.models.model import Model
from jaxdesign.samplers.abc import cloud
from jaxdesign.samplers.abc.cloud import Info, Settings, State


def step(key: keys.Key, state: State, settings: Settings) -> tuple[State, Info]:
    state = state._replace(tolerance=settings.scheduled(state.step))
    # Differences cannot spread chains that start together; steps on the prior's scale can.
    wide = keys.normal(
        keys.derive(key, 1), (max(len(state.latents) // 16, 2), state.latents.shape[1])
    )
    population = jnp.concatenate([state.latents, 0.5 * wide])
    state, accepted, failed = cloud.sweep(keys.derive(key, 0), state, population, settings)
    # A chain counts once it has come within the tolerance.
    log_weights = jnp.where(settings.fit(state.distances, state.tolerance) > -jnp.inf, 0, -jnp.inf)
    state = state._replace(
        log_weights=log_weights.astype(state.log_weights.dtype), step=state.step + 1
    )
    ess, used = jnp.exp(state.log_weights).sum(), jnp.int32(state.distances.size)
    return state, Info(state.tolerance, accepted.mean(), ess, used, failed, jnp.array(True))


def mcmc(
    model: Model,
    observed: Any,
    tolerance: float,
    *,
    num_chains: int = 64,
    num_simulations: int = 1,
    kernel: str = "uniform",
    distance: Any = None,
) -> Any:
    """ABC-MCMC as a BlackJAX `SamplingAlgorithm`, a chain for each row of `state.position`.

    Args:
        model: A `Model`.
        observed: One `Observed`, or a list of them.
        tolerance: The kernel's half-width or sd.
        num_chains: How many run side by side.
        num_simulations: For each theta.
        kernel: "uniform", "gaussian" or "epanechnikov".
        distance: `distance(simulated, observed)` compares the model's summaries. By default it is
            their root-mean-square difference.
    """
    return cloud.as_kernel(
        step, "mcmc", model, observed, distance, num_chains, tolerance, num_simulations, kernel
    )
