"""Distributions of theta: the interface that searches draw from, and the user's priors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, tracing
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys, program
from jaxdesign.core.struct import Array, Held, PyTree, Struct, hold_function, hold_optional


class Belief(Struct):
    """What is known of theta before the experiment. It does not depend on the design."""

    _host: ClassVar[tuple[str, ...]] = ("warnings",)
    warnings: Sequence[str] = ()
    is_weighted = False

    @property
    def has_density(self) -> bool:
        return False

    @property
    def simulations_per_draw(self) -> int:
        return 0

    def draw(self, key: Array) -> tuple[PyTree, Array]:
        """One theta and its log weight."""
        return self.weighted_draw(keys.from_user(key))

    def weighted_draw(self, key: keys.Key) -> tuple[PyTree, Array]:
        return self.draw_theta(key), jnp.zeros(())

    def draw_theta(self, key: keys.Key) -> PyTree:
        raise NotImplementedError

    def log_density(self, theta: PyTree) -> Array:
        """Of the distribution that theta is drawn from, before weighting."""
        raise NotImplementedError

    def move(self, key: keys.Key, theta: PyTree) -> tuple[PyTree, Array, Array]:
        """A proposal to replace `theta`, its log weight, and the Hastings correction."""
        return *self.weighted_draw(key), jnp.zeros(())

    def for_batch(self, index: Array) -> "Belief":
        """The belief for one batch of draws. Batches must be independent of each other."""
        return self

    def template(self) -> PyTree:
        return tracing.output_of("The prior's sample(key)", _draw_one, self, keys.PILOT, cache=True)


def _draw_one(belief: Belief, key: keys.Key) -> PyTree:
    return belief.weighted_draw(key)[0]


class Prior(Belief):
    """A prior given by functions.

    `sample(key)` draws one theta, which may be any pytree. `log_prob(theta)` is optional; it is
    summed over its entries and must be -inf outside the support.

    >>> prior = jd.Prior(lambda key: jax.random.normal(key, (2,)), jax.scipy.stats.norm.logpdf)
    >>> prior.sample(jax.random.key(0)).shape
    (2,)
    """

    def __init__(
        self, sample: Callable[[Array], PyTree], log_prob: Callable[[PyTree], Array] | None = None
    ) -> None:
        self.sample = hold_function("sample", sample, "(key) -> theta")
        self.log_prob = hold_optional("log_prob", log_prob, "(theta) -> scalar")

    @property
    def has_density(self) -> bool:
        return self.log_prob is not None

    def draw_theta(self, key: keys.Key) -> PyTree:
        return jax.tree.map(jnp.asarray, self.sample(keys.typed(key)))

    def log_density(self, theta: PyTree) -> Array:
        assert self.log_prob is not None
        total = jnp.sum(self.log_prob(theta))
        return jnp.where(total < jnp.inf, total, -jnp.inf)


def log_prob_in_support(distribution: Any, value: Array) -> Array:
    """NumPyro's densities are finite, or raise, outside the support."""
    total = jnp.sum(distribution.log_prob(value))
    support = getattr(distribution, "support", None)
    return jnp.where(jnp.all(support(value)), total, -jnp.inf) if callable(support) else total


def _sample_distribution(distribution: Held, key: Array) -> PyTree:
    return distribution.value.sample(key)


def _distribution_log_prob(distribution: Held, theta: PyTree) -> Array:
    return log_prob_in_support(distribution.value, theta)


def _sample_parts(parts: dict[str, Belief], key: Array) -> PyTree:
    subkeys = keys.split(keys.from_user(key), len(parts))
    return {name: parts[name].draw_theta(subkey) for name, subkey in zip(sorted(parts), subkeys)}


def _parts_log_prob(parts: dict[str, Belief], theta: PyTree) -> Array:
    return sum(part.log_density(theta[name]) for name, part in parts.items())


def as_prior(prior: Any, name: str = "prior") -> Belief:
    partial = jax.tree_util.Partial
    if isinstance(prior, Belief):
        if prior.is_weighted:
            raise TypeError(f"A weighted belief cannot be the {name}; pass it as Problem(belief=).")
        return prior
    if isinstance(prior, Mapping) and prior:
        parts = {part: as_prior(value, f"{name}[{part!r}]") for part, value in prior.items()}
        dense = all(part.has_density for part in parts.values())
        log_prob = partial(_parts_log_prob, parts) if dense else None
        return Prior(partial(_sample_parts, parts), log_prob)
    if callable(getattr(prior, "sample", None)):
        held = Held(prior)
        log_prob = partial(_distribution_log_prob, held) if hasattr(prior, "log_prob") else None
        return Prior(partial(_sample_distribution, held), log_prob)
    raise TypeError(
        f"The {name} must be jd.Prior(sample, log_prob), a NumPyro-style distribution, a dict of "
        f"these, or jd.Particles; got {type(prior).__name__}."
    )


@program("count")
def draw_many(belief: Belief, key: keys.Key, *, count: int) -> tuple[PyTree, Array]:
    return over_rows(belief.weighted_draw, batch_keys(key, count))
