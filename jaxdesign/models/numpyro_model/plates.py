"""A NumPyro plate as independent subjects. One subject is the plate subsampled to one index."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, tracing, trees
from jaxdesign.core.protocols import Summary
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.user_code import UserCode
from jaxdesign.models.model import Model, Plate
from jaxdesign.models.numpyro_model.sites import (
    Sites,
    Values,
    reading,
    site_log_likelihood,
    site_log_prior,
)
from jaxdesign.models.numpyro_model.translation import Translation
from jaxdesign.models.populations import model_of
from jaxdesign.models.prior import Prior
from jaxdesign.models.subjects import Subjects

_REMEDY = (
    "Take what differs between subjects by the plate's index, as in `with numpyro.plate(...) as "
    "i: weights[i]`, or write the model for one subject with jd.population."
)


def _frames(parts: Translation) -> dict[str, dict[str, int]]:
    """For each sample site, the sizes of its plates by name."""
    found: dict[str, dict[str, int]] = {}

    def record(design: PyTree) -> None:
        for name, site in parts.program.sites(jax.random.key(0), {}, design).items():
            found[name] = {frame.name: frame.size for frame in site["cond_indep_stack"]}

    jax.eval_shape(record, parts.program.example)
    return found


def latent_plates(parts: Translation) -> tuple[Plate, ...]:
    frames = _frames(parts)
    sizes = {plate: size for name in parts.latent for plate, size in frames[name].items()}
    return tuple(
        Plate(plate, size, tuple(name for name in parts.latent if plate in frames[name]))
        for plate, size in sizes.items()
    )


class _OneSubject:
    """A row is the subject's index, and the design, of which some arrays may be cut to its row."""

    def __init__(self, parts: Translation, plate: str, effects: list[str]) -> None:
        self.parts, self.plate, self.effects = parts, plate, effects

    def _sites(self, key: Array, values: Values, row: PyTree) -> Sites:
        index, design = row
        trace = self.parts.program.trace(key, {**values, self.plate: index[None]}, design)
        return {name: site for name, site in trace.items() if site["type"] == "sample"}

    def _named(self, data: PyTree) -> Values:
        return {self.parts.observed[0]: data} if self.parts.is_single else dict(data)

    def sample(self, key: Array, theta: Values, row: PyTree) -> Values:
        sites = self._sites(key, theta, row)
        return {name: sites[name]["value"] for name in self.effects}

    def log_prob(self, effects: Values, theta: Values, row: PyTree) -> Array:
        sites = self._sites(jax.random.key(0), theta | effects, row)
        return sum(site_log_prior(sites[name]) for name in self.effects)

    def simulate(self, key: Array, effects: Values, theta: Values, row: PyTree) -> PyTree:
        sites = self._sites(key, theta | effects, row)
        data = {name: reading(sites[name]) for name in self.parts.observed}
        return data[self.parts.observed[0]] if self.parts.is_single else data

    def log_likelihood(self, data: PyTree, effects: Values, theta: Values, row: PyTree) -> Array:
        sites = self._sites(jax.random.key(0), theta | effects | self._named(data), row)
        return sum(site_log_likelihood(sites[name]) for name in self.parts.observed)


class _Plated(Subjects):
    """A subject's values keep the plate's axis, with length one."""

    _static = (*Subjects._static, "is_cut", "axes")

    def __init__(self, one: _OneSubject, size: int, is_cut: bool) -> None:
        self.sizes, self.is_cut = (1,) * size, is_cut
        self.axes: tuple[int, ...] = ()  # of the subjects, in each leaf of the data
        self.sample, self.log_prob, self.simulate, self.likelihood = (
            UserCode(function, "The NumPyro model")
            for function in (one.sample, one.log_prob, one.simulate, one.log_likelihood)
        )

    @property
    def has_likelihood(self) -> bool:
        return True

    def rows(self, design: PyTree) -> PyTree:
        count = len(self.sizes)

        def spread(leaf: Array) -> Array:
            if self.is_cut and jnp.shape(leaf)[:1] == (count,):
                return jnp.asarray(leaf)[:, None]
            return jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)))

        return jnp.arange(count), jax.tree.map(spread, design)

    def draw_effects(self, key: keys.Key, theta: PyTree, row: PyTree) -> PyTree:
        return self.sample(keys.typed(key), theta, row)

    def effects_log_prob(self, effects: PyTree, theta: PyTree, row: PyTree) -> Array:
        return self.log_prob(effects, theta, row)

    def draw_data(self, key: keys.Key, effects: PyTree, theta: PyTree, row: PyTree) -> PyTree:
        return self.simulate(keys.typed(key), effects, theta, row)

    def log_likelihood(self, data: PyTree, effects: PyTree, theta: PyTree, row: PyTree) -> Array:
        return self.likelihood(data, effects, theta, row)

    def by_subject(self, data: PyTree) -> PyTree:
        leaves, layout = jax.tree.flatten(data)
        return jax.tree.unflatten(layout, map(_subjects_first, leaves, self.axes))

    def draw_cohort(self, key: Array, theta: PyTree, design: PyTree) -> PyTree:
        leaves, layout = jax.tree.flatten(super().draw_cohort(key, theta, design))
        moved = [jnp.swapaxes(leaf, 0, axis + 1)[0] for leaf, axis in zip(leaves, self.axes)]
        return jax.tree.unflatten(layout, moved)


def _subjects_first(leaf: Array, axis: int) -> Array:
    return jnp.swapaxes(leaf[None], 0, axis + 1)


def _subject_axes(cohort: PyTree, single: PyTree, size: int) -> tuple[int, ...]:
    def axis(whole: Any, one: Any) -> int:
        for place, length in enumerate(whole.shape):
            if length == size and one.shape == (*whole.shape[:place], 1, *whole.shape[place + 1 :]):
                return place
        raise ValueError(f"a site of shape {whole.shape} has shape {one.shape} for one subject.")

    return tuple(map(axis, jax.tree.leaves(cohort), jax.tree.leaves(single)))


def _checked(parts: Translation, one: _OneSubject, size: int, is_cut: bool) -> _Plated:
    """The subjects, if their densities add up to the whole model's."""
    subjects, design = _Plated(one, size, is_cut), parts.program.example
    if is_cut:  # so that rows which are alike in the example are told apart
        nudged = lambda x: x * (1 + np.linspace(0, 0.01, x.size).reshape(x.shape))  # noqa: E731
        design = jax.tree.map(lambda x: nudged(x) if x.dtype.kind == "f" else x, design)
    sites = parts.program.sites(jax.random.key(0), {}, design)
    values = {name: site["value"] for name, site in sites.items()}
    theta = {name: values[name] for name in parts.latent}
    effects = {name: values[name] for name in one.effects}
    data = values[parts.observed[0]] if parts.is_single else {n: values[n] for n in parts.observed}
    rows = subjects.rows(design)
    row = trees.take(rows, 0)
    own = jax.eval_shape(subjects.draw_effects, keys.PILOT, theta, row)
    subjects.axes = _subject_axes(
        data, jax.eval_shape(subjects.draw_subject, keys.PILOT, theta, row), size
    )
    leaves, layout = jax.tree.flatten(effects)
    each = jax.tree.unflatten(
        layout, map(_subjects_first, leaves, _subject_axes(effects, own, size))
    )

    def log_density(data: PyTree, effects: Values, row: PyTree) -> Array:
        return one.log_prob(effects, theta, row) + one.log_likelihood(data, effects, theta, row)

    total = jax.jit(jax.vmap(log_density))(subjects.by_subject(data), each, rows).sum()
    terms = [site_log_prior(sites[name]) for name in one.effects]
    whole = sum([*terms, *(site_log_likelihood(sites[name]) for name in parts.observed)])
    if not np.isclose(total, whole, rtol=1e-3, atol=1e-2):
        raise ValueError("their densities do not add up to the model's, so they share something.")

    def by_index(index: Array, design: PyTree) -> PyTree:
        return subjects.draw_subject(keys.PILOT, theta, (index, design))

    if not is_cut and not tracing.depends_on_argument(by_index, *row):
        subjects.sizes = (size,)
    return subjects


def population_of(parts: Translation, shapes: Values, plate: str, summary: Summary | None) -> Model:
    frames = _frames(parts)
    effects = [name for name in parts.latent if plate in frames[name]]
    if not effects or effects == parts.latent:
        known = sorted({name for plates in frames.values() for name in plates})
        raise ValueError(
            f"subjects={plate!r} must name a plate that holds some, not all, of the latent sites. "
            f"The plates are {known}."
        )
    shared = copy.copy(parts)
    shared.latent = [name for name in parts.latent if name not in effects]
    shared.check(shapes)
    if parts.outline()[0]:
        parts.check_masked_entries()
    if not shared.has_likelihood(shapes):
        raise ValueError("The model draws random numbers outside any site. Use numpyro.sample.")
    one, size, errors = _OneSubject(shared, plate, effects), frames[effects[0]][plate], []
    for is_cut in (False, True):
        try:
            subjects = _checked(shared, one, size, is_cut)
        except (ValueError, TypeError, IndexError, AssertionError) as error:
            errors.append(error)
        else:
            return model_of(Prior(shared.sample, shared.log_prob), subjects, summary)
    why = str(errors[0]).splitlines()[0]
    raise ValueError(
        f"The plate {plate!r} cannot be split into subjects: {why} {_REMEDY}"
    ) from errors[0]
