"""The augmented distribution that the samplers share (Mueller 1999).

A point of it is a design with J replicates of (theta, simulation key). Its density is the product
of the replicates' weights and utilities, so the design's marginal is U(design)^J. The temperature
J may be fractional: the last replicate's utility then enters to a fractional power. Arrays always
hold the largest J, and replicates beyond the temperature are carried along unused.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.terms import simulate_outcomes
from jaxdesign.models.prior import Belief
from jaxdesign.spaces.base import Space

NEGATIVE_RULES = ("reject", "shift", "redraw")
_MOST_REDRAWS = 100
_DEAD = -1e20  # stands for log 0 in differences, so that a chain can climb out of a dead start


class Replicates(NamedTuple):
    thetas: PyTree
    subkeys: keys.Key
    log_weights: Array
    log_utilities: Array
    log_densities: Array  # of theta and the data; zero unless they are tempered too


class Point(NamedTuple):
    coded: Array
    replicates: Replicates


class Tally(NamedTuple):
    """Counts over the replicates of positive weight."""

    scored: Array
    negative: Array
    failed: Array
    redrawn: Array

    def __add__(self, other: "Tally") -> "Tally":  # type: ignore[override]
        return Tally(*(mine + theirs for mine, theirs in zip(self, other)))


class Target(Struct):
    _static = ("num_replicates", "redraw", "temper_densities")

    def __init__(
        self, estimator: Estimator, belief: Belief, space: Space, num_replicates: int, redraw: bool
    ) -> None:
        self.estimator, self.belief, self.space = estimator, belief, space
        self.num_replicates, self.redraw = num_replicates, redraw
        self.shift, self.scale = 0.0, 1.0
        self.temper_densities = False
        self.shared_key = keys.PILOT  # fixes inner samples and banks, and so the utility itself

    @property
    def simulations_per_point(self) -> int:
        return self.estimator.simulations(self.num_replicates)

    def draw(self, key: keys.Key) -> Replicates:
        """Fresh replicates, not yet scored."""
        subkeys = keys.derive(key, jnp.arange(self.num_replicates))
        thetas, log_weights = jax.vmap(self.belief.weighted_draw)(keys.derive(subkeys, 0))
        zeros = jnp.zeros(self.num_replicates)
        return Replicates(thetas, subkeys, zeros + log_weights, zeros, zeros)

    def utilities(self, design: PyTree, subkeys: keys.Key, thetas: PyTree) -> tuple[Array, Array]:
        model = self.estimator.model
        outcomes = simulate_outcomes(model, self.estimator.belief, design, subkeys, thetas)
        values = (self.estimator.scores(self.shared_key, outcomes).values + self.shift) / self.scale
        if not self.temper_densities:
            return values, jnp.zeros_like(values)
        of_data = jax.vmap(model.log_prob, (0, 0, None))(outcomes.data, thetas, design)
        return values, of_data + jax.vmap(self.belief.log_density)(thetas)

    def _redrawn(self, design: PyTree, replicates: Replicates, values: Array) -> tuple[Array, ...]:
        """Replace each negative replicate by the first of its own sequence that is not."""

        def pending(values: Array, log_weights: Array) -> Array:
            return (values < 0) & (log_weights > -jnp.inf)

        def again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            attempt, values, log_weights, count = carry
            subkeys = keys.derive(replicates.subkeys, 16 + attempt)
            thetas, fresh_weights = jax.vmap(self.belief.weighted_draw)(keys.derive(subkeys, 0))
            fresh = (self.utilities(design, subkeys, thetas)[0], fresh_weights)
            mask = pending(values, log_weights)
            return (
                attempt + 1,
                *trees.select(mask, fresh, (values, log_weights)),
                count + mask.sum(dtype=count.dtype),
            )

        def unfinished(carry: tuple[Array, ...]) -> Array:
            return (carry[0] < _MOST_REDRAWS) & pending(carry[1], carry[2]).any()

        start = (0, values, replicates.log_weights, jnp.zeros((), jnp.int32))
        return jax.lax.while_loop(unfinished, again, start)[1:]

    def weigh(
        self, coded: Array, replicates: Replicates, redraw: bool = True
    ) -> tuple[Point, Tally]:
        """Score the replicates at a design. A negative or failed utility has weight zero."""
        design = self.space.decode(coded)
        values, log_densities = self.utilities(design, replicates.subkeys, replicates.thetas)
        alive, allowed = replicates.log_weights > -jnp.inf, self.space.allowed(design)
        masks = (alive, alive & (values < 0), alive & jnp.isnan(values), jnp.zeros_like(alive))
        tally = Tally(*((mask & allowed).sum(dtype=jnp.int32) for mask in masks))
        change: Array = 0.0
        if self.redraw and redraw:
            values, log_weights, count = self._redrawn(design, replicates, values)
            change = jnp.where(alive, log_weights - replicates.log_weights, 0)
            tally = tally._replace(redrawn=count)
        logs = jnp.where((values > 0) & allowed, jnp.log(values) + change, -jnp.inf)
        return Point(
            coded, replicates._replace(log_utilities=logs, log_densities=log_densities)
        ), tally

    def powers(self, temperature: Array) -> Array:
        return jnp.clip(temperature - jnp.arange(self.num_replicates), 0, 1)

    def contributions(self, replicates: Replicates, powers: Array) -> Array:
        """Each replicate's log density, relative to the distribution that it is drawn from."""
        if self.temper_densities:
            logs = powers * (replicates.log_weights + replicates.log_utilities)
            logs += jnp.where(powers < 1, (powers - 1) * replicates.log_densities, 0)
        else:
            logs = replicates.log_weights + powers * replicates.log_utilities
        return jnp.where(powers > 0, jnp.where(jnp.isnan(logs), -jnp.inf, logs), 0)

    def log_ratio(self, new: Replicates, old: Replicates, temperature: Array) -> Array:
        # Subtracting before summing keeps float32 accurate with thousands of replicates.
        powers = self.powers(temperature)
        first, second = (jnp.maximum(self.contributions(r, powers), _DEAD) for r in (new, old))
        return (first - second).sum()

    def log_utility(self, replicates: Replicates, temperature: Array) -> Array:
        powers = self.powers(temperature)
        return jnp.where(powers > 0, powers * replicates.log_utilities, 0).sum()
