"""Earlier observations, as the likelihood and as the simulator see them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, tracing, trees
from jaxdesign.core.errors import check_type
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.model import Model, Observed

KERNELS: dict[str, Callable[[Array], Array]] = {
    "uniform": lambda ratio: jnp.where(ratio <= 1, 0.0, -jnp.inf),
    "gaussian": lambda ratio: -(ratio**2) / 2,
    "epanechnikov": lambda ratio: jnp.log(jnp.maximum(1 - ratio**2, 0)),
}


def log_kernel(kernel: str, distances: Array, tolerance: Array) -> Array:
    """The log of the mean kernel value along the last axis. A failed simulation is a miss."""
    ratios = jnp.where(distances == 0, 0, distances / tolerance)
    logs = jnp.where(jnp.isfinite(distances), KERNELS[kernel](ratios), -jnp.inf)
    if logs.shape[-1] == 1:
        return logs[..., 0]
    return jax.nn.logsumexp(logs, axis=-1) - jnp.log(logs.shape[-1])


def root_mean_square(simulated: Array, observed: Array) -> Array:
    gaps = simulated - observed
    return jnp.abs(gaps[0]) if len(gaps) == 1 else jnp.sqrt(jnp.mean(gaps**2))


def conforming(model: Model, observed: Any) -> list[Observed]:
    """The observations as a list, in the shapes and types that the simulator gives."""
    records = list(observed) if isinstance(observed, Sequence) else [observed]
    if not records:
        raise ValueError("observed is empty. Without earlier data, use the prior as it is.")
    theta, checked = model.prior.template(), []
    for record in records:
        check_type("observed", record, Observed)
        like = model.data_template(theta, record.design)
        data = trees.conform("The observed data", record.data, like)
        pairs = list(zip(jax.tree.leaves(data), jax.tree.leaves(like)))
        if any(
            got.shape != wanted.shape and not got.size == wanted.size == 1 for got, wanted in pairs
        ):
            raise ValueError(
                f"The observed data have {trees.describe(data)}, but at their design the "
                f"simulator returns {trees.describe(like)}."
            )
        if not trees.is_traced(data) and any(
            wanted.dtype.kind != "f" and (got != got.astype(wanted.dtype)).any()
            for got, wanted in pairs
        ):
            raise ValueError("The observed data have fractions where the simulator gives counts.")
        data = jax.tree.map(lambda x, to: x.reshape(to.shape).astype(to.dtype), data, like)
        checked.append(record._replace(data=data))
    return checked


class Evidence(Struct):
    """Observations stacked by shape. Padding to `capacity` lets more join without recompiling."""

    def __init__(self, model: Model, observed: Any, capacity: int = 1) -> None:
        check_type("model", model, Model)
        self.model = model
        groups: dict[str, list[PyTree]] = {}
        for record in conforming(model, observed):
            pair = (record.data, record.design)
            groups.setdefault(trees.describe(pair), []).append(pair)
        self.counts = [np.int32(len(group)) for group in groups.values()]
        self.groups = [
            jax.tree.map(
                lambda *rows: trees.namespace(rows).stack(rows),
                *group,
                *group[:1] * (-len(group) % capacity),
            )
            for group in groups.values()
        ]

    def log_likelihood(self, theta: PyTree) -> Array:
        def of_record(record: PyTree) -> Array:
            return self.model.log_prob(record[0], theta, record[1])

        total = jnp.zeros(())
        for group, count in zip(self.groups, self.counts):
            used = jnp.arange(trees.length(group)) < count
            total += jnp.where(used, jax.vmap(of_record)(group), 0).sum()
        return total

    def summaries(self) -> Array:
        parts = [jax.vmap(self.model.summarise)(data) for data, _ in self.groups]
        return jnp.concatenate([part.ravel() for part in parts])

    def simulate(self, key: keys.Key, theta: PyTree) -> Array:
        """Summaries of one repeat of every earlier experiment."""

        def repeat(subkey: keys.Key, design: PyTree) -> Array:
            return self.model.summarise(self.model.draw_data(subkey, theta, design))

        parts: list[Array] = []
        for group_key, (_, designs) in zip(keys.split(key, len(self.groups)), self.groups):
            count = trees.length(self.groups[len(parts)])
            parts.append(jax.vmap(repeat)(keys.derive(group_key, jnp.arange(count)), designs))
        return jnp.concatenate([part.ravel() for part in parts])

    @property
    def first_design(self) -> PyTree:
        return trees.take(self.groups[0][1], 0)

    @property
    def num_records(self) -> int:
        return sum(trees.length(group) for group in self.groups)

    def check_distance(self, distance: Callable[[Array, Array], Array]) -> None:
        like = jax.eval_shape(self.summaries)
        name = "distance(simulated, observed)"
        tracing.require_scalar(name, tracing.output_of(name, distance, like, like))
