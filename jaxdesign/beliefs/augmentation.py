"""The augmented ABC belief (Hainy, Mueller and Wagner 2013, section 4.2.1).

Theta comes from the prior, the earlier experiments are simulated again with it, and its weight is
the mean kernel value of those simulations at the observed data.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdesign.beliefs.observations import KERNELS, Observations, log_kernel, root_mean_square
from jaxdesign.core import keys
from jaxdesign.core.errors import check_number, check_option
from jaxdesign.core.memory import check_size
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.user_code import current, hold_function
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief


class Augmented(Belief):
    _static = ("num_simulations", "kernel")
    is_weighted = True

    def __init__(
        self,
        observations: Observations,
        tolerance: float,
        num_simulations: int,
        kernel: str,
        distance: Any,
    ) -> None:
        self.observations, self.tolerance, self.distance = observations, tolerance, distance
        self.num_simulations, self.kernel = num_simulations, kernel

    @property
    def has_density(self) -> bool:
        return self.observations.model.prior.has_density

    @property
    def simulations_per_draw(self) -> int:
        return self.num_simulations * self.observations.num_records

    def log_density(self, theta: PyTree) -> Array:
        return self.observations.model.prior.log_density(theta)

    def weighted_draw(self, key: keys.Key) -> tuple[PyTree, Array]:
        theta_key, data_key = keys.split(key, 2)
        theta = self.observations.model.prior.draw_theta(theta_key)

        def distance(subkey: keys.Key) -> Array:
            return self.distance(
                self.observations.simulate(subkey, theta), self.observations.summaries()
            )

        distances = jax.vmap(distance)(keys.derive(data_key, jnp.arange(self.num_simulations)))
        return theta, log_kernel(self.kernel, distances, self.tolerance)


def augmented(
    model: Model,
    observed: Any,
    tolerance: float,
    num_simulations: int = 1,
    kernel: str = "uniform",
    *,
    distance: Callable[[Array, Array], Array] | None = None,
) -> Belief:
    """Weight prior draws by how near `num_simulations` simulations come to the observed data.

    Args:
        model: A `Model`.
        observed: One `Observed`, or a list of them.
        tolerance: The kernel's half-width or sd.
        num_simulations: For each theta.
        kernel: "uniform", "gaussian" or "epanechnikov".
        distance: `distance(simulated, observed)` compares the model's summaries. By default it is
            their root-mean-square difference.
    """
    check_option("kernel", kernel, KERNELS)
    observations = Observations(current(model), observed)
    held = hold_function("distance", distance or root_mean_square, "(simulated, observed)")
    if distance is not None:
        observations.check_distance(held)
    tolerance = check_number("tolerance", tolerance, low=0)
    return Augmented(
        observations, tolerance, check_size("num_simulations", num_simulations), kernel, held
    )
