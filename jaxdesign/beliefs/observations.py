"""Earlier observations, as the likelihood and as the simulator see them."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, precision, tracing, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import check_type
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.models.model import Model, Observed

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


def _design_of(model: Model, record: Observed) -> tuple[PyTree, PyTree]:
    """The design in the form that the simulator takes, and the shapes of the data there."""
    theta = model.prior.template()
    if "design" in record.columns:
        with contextlib.suppress(ValueError, TypeError):
            return record.design, model.data_template(theta, record.design)
    design = record.named("design")
    for leaf in jax.tree.leaves(design):
        precision.check_whole("The observed design", leaf)
    return design, model.data_template(theta, design)


_blanked = program(effort="none")(Model.blanked)


def _aligned(record: Observed, first: Observed) -> Observed:
    """With the columns of its frames in the order of the first record's."""
    for part, columns in record.columns.items():
        if (order := first.columns.get(part, {})).keys() == columns.keys():
            record = record._replace(**{part: np.stack([columns[x] for x in order], axis=-1)})
    return record


def _shaped(model: Model, record: Observed, like: PyTree) -> tuple[Observed, PyTree]:
    """The record in the simulator's structure and shapes, and the types that it gives."""
    design, like = _design_of(model, record) if like is None else (record.design, like)
    given = (
        record.named("data")
        if isinstance(like, Mapping) or hasattr(like, "_fields")
        else record.data
    )
    data = trees.conform("The observed data", given, like)
    for got, wanted in zip(jax.tree.leaves(data), jax.tree.leaves(like)):
        is_column = "data" in record.columns and got.shape == (*wanted.shape, 1)
        if got.shape != wanted.shape and not (got.size == wanted.size == 1 or is_column):
            raise ValueError(
                f"The observed data have {trees.describe(data)}, but at their design the "
                f"simulator returns {trees.describe(like)}. For a simulator of one run, give a "
                "list with an Observed for each."
            )
    data = jax.tree.map(lambda got, wanted: got.reshape(wanted.shape), data, like)
    return record._replace(data=data, design=design, columns={}), like


def _cast(got: Array, wanted: Any) -> Array:
    """Counts with a missing entry stay floats."""
    if trees.is_traced(got) or wanted.dtype.kind == "f":
        return got.astype(wanted.dtype)
    seen = got[~np.isnan(got)]
    if (seen % 1).any() or (wanted.dtype.kind == "b" and not np.isin(seen, (0, 1)).all()):
        raise ValueError("The observed data have fractions where the simulator gives counts.")
    precision.check_whole("The observed data", seen.astype(np.int64))
    return got.astype(wanted.dtype if seen.size == got.size else trees.real_dtype())


def _check_precision(records: list[Observed]) -> None:
    """Within each record, and between those of one shape."""
    groups: dict[str, list[PyTree]] = {}
    for record in records:
        pair = {"data": record.data, "design": record.design}
        groups.setdefault(trees.describe(pair), []).append(pair)
    for group in groups.values():
        for pair in [*group, trees.stack(group)]:
            for name, part in pair.items():
                for leaf in jax.tree.leaves(part):
                    if leaf.dtype.kind == "f":
                        precision.check_real(f"The observed {name}", leaf)


def conforming(model: Model, observed: Any, like: PyTree = None) -> list[Observed]:
    """The observations as a list, in the shapes and types that the simulator gives.

    A caller that knows those gives them as `like`, which saves tracing the model.
    """
    given = list(observed) if isinstance(observed, Sequence) else [observed]
    if not given:
        raise ValueError("observed is empty. Without earlier data, use the prior as it is.")
    for record in given:
        check_type("observed", record, Observed)
    shaped = [_shaped(model, _aligned(record, given[0]), like) for record in given]
    is_traced = trees.is_traced(([record for record, _ in shaped], model))
    if not is_traced:
        as_real = lambda got, to: got.astype(float) if to.dtype.kind == "f" else got  # noqa: E731
        _check_precision([r._replace(data=jax.tree.map(as_real, r.data, to)) for r, to in shaped])
    records = []
    for record, types in shaped:
        data = record.data
        if model.blank_unread is not None:
            blanked = (Model.blanked if is_traced else _blanked)(model, data, record.design)
            data = data if blanked is None else blanked
        records.append(record._replace(data=jax.tree.map(_cast, data, types)))
    return records


def _first_missing(records: list[Observed]) -> str | None:
    for index, record in enumerate(records):
        if not trees.is_traced(record) and (
            name := trees.first_entry(record.data, "data", np.isnan)
        ):
            return name if len(records) == 1 else f"{name} of observation {index}"
    return None


class Observations(Struct):
    """Observations stacked by shape. Padding to `capacity` lets more join without recompiling.

    An entry that is missing from the observed data is made missing in each simulation too. The
    summaries that this spoils are left out of both.
    """

    _static = ("missing", "kept")

    def __init__(self, model: Model, observed: Any, capacity: int = 1) -> None:
        check_type("model", model, Model)
        model.prior.check()
        self.model = model
        records = conforming(model, observed)
        groups: dict[str, list[PyTree]] = {}
        for record in records:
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
        self._note_missing(records)

    @classmethod
    def of_groups(cls, model: Model, groups: list[Observed]) -> Self:
        """From records that are stacked and conform already, which is quick for thousands."""
        observations = cls.__new__(cls)._replace(
            model=model,
            groups=[(group.data, group.design) for group in groups],
            counts=[np.int32(trees.length(group.data)) for group in groups],
        )
        observations._note_missing(groups)
        return observations

    def _note_missing(self, records: list[Observed]) -> None:
        self.missing = _first_missing(records)
        self.kept: tuple[int, ...] | None = None
        if self.missing:
            self.kept = tuple(np.flatnonzero(np.isfinite(observed_summaries(self))).tolist())
            if not self.kept:
                raise ValueError(
                    f"The observed {self.missing} is NaN, and nothing is left of the data or of "
                    "their summary. Use a summary that skips NaN, such as jnp.nanmean."
                )

    def require_complete(self, user: str) -> None:
        if self.missing:
            raise ValueError(
                f"The observed {self.missing} is NaN. {user} cannot leave out a missing entry. "
                "Drop it together with its design point, or use jd.posterior at its defaults, "
                "which simulates the other entries."
            )

    def _joined(self, parts: list[Array]) -> Array:
        joined = jnp.concatenate([part.ravel() for part in parts])
        return joined if self.kept is None else joined[np.array(self.kept)]

    def log_likelihood(self, theta: PyTree) -> Array:
        def of_record(record: PyTree) -> Array:
            return self.model.log_prob(record[0], theta, record[1])

        total = jnp.zeros(())
        for group, count in zip(self.groups, self.counts):
            used = jnp.arange(trees.length(group)) < count
            total += jnp.where(used, jax.vmap(of_record)(group), 0).sum()
        return total

    def summaries(self) -> Array:
        return self._joined([jax.vmap(self.model.summarise)(data) for data, _ in self.groups])

    def summaries_of(self, repeat: list[PyTree]) -> Array:
        """Of simulated data, with an entry for each group and a row for each of its experiments."""

        def gapped(simulated: Array, seen: Array) -> Array:
            return jnp.where(jnp.isnan(seen), seen, simulated.astype(seen.dtype))

        if self.missing:
            repeat = [jax.tree.map(gapped, x, seen) for x, (seen, _) in zip(repeat, self.groups)]
        return self._joined([jax.vmap(self.model.summarise)(data) for data in repeat])

    def simulate(self, key: keys.Key, theta: PyTree) -> Array:
        """Summaries of one repeat of every earlier experiment."""
        repeat = []
        for group_key, (_, designs) in zip(keys.split(key, len(self.groups)), self.groups):
            subkeys = keys.derive(group_key, jnp.arange(trees.length(designs)))
            repeat.append(jax.vmap(self.model.draw_data, (0, None, 0))(subkeys, theta, designs))
        return self.summaries_of(repeat)

    @property
    def first_design(self) -> PyTree:
        return trees.take(self.groups[0][1], 0)

    @property
    def num_records(self) -> int:
        return sum(trees.length(group) for group in self.groups)

    def check_distance(self, distance: Callable[[Array, Array], Array]) -> None:
        self.require_complete("Your own distance")
        like = jax.eval_shape(self.summaries)
        name = "distance(simulated, observed)"
        tracing.require_scalar(name, tracing.output_of(name, distance, like, like))


observed_summaries = program(effort="none")(Observations.summaries)
