"""Independent subjects, each with effects of its own: the structure behind a population model."""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import Array, PyTree, Struct

_MOST_CORRELATED = 12  # readings, beyond which a group's whole covariance is too long a summary
_RIDGE = 1e-5


class Subjects(Struct, abc.ABC):
    """Each method is for one subject. A `row` is the part of the design that its group sees."""

    _static: ClassVar[tuple[str, ...]] = ("sizes",)
    sizes: tuple[int, ...]  # of the groups

    @property
    @abc.abstractmethod
    def has_likelihood(self) -> bool:
        """Whether both `log_likelihood` and `effects_log_prob` are known."""

    @abc.abstractmethod
    def rows(self, design: PyTree) -> PyTree:
        """With a leading axis for the groups."""

    @abc.abstractmethod
    def draw_effects(self, key: keys.Key, theta: PyTree, row: PyTree) -> PyTree:
        """One subject's parameters."""

    @abc.abstractmethod
    def effects_log_prob(self, effects: PyTree, theta: PyTree, row: PyTree) -> Array:
        """Normalised, and -inf outside the support."""

    @abc.abstractmethod
    def draw_data(self, key: keys.Key, effects: PyTree, theta: PyTree, row: PyTree) -> PyTree:
        """One subject's readings."""

    @abc.abstractmethod
    def log_likelihood(self, data: PyTree, effects: PyTree, theta: PyTree, row: PyTree) -> Array:
        """Of one subject's readings."""

    def by_subject(self, data: PyTree) -> PyTree:
        """A cohort's data with a leading axis for the subjects."""
        return data

    def for_cohort(self, data: PyTree) -> "Subjects":
        """The same, for an earlier cohort whose size may differ."""
        return self

    def for_one(self) -> "Subjects | None":
        """The same for a cohort of one, whose design is a `row`; None if subjects are not alike."""
        return None

    def subject_rows(self, design: PyTree) -> PyTree:
        """With a leading axis for the subjects."""
        return trees.take(self.rows(design), np.repeat(np.arange(len(self.sizes)), self.sizes))

    def draw_subject(self, key: keys.Key, theta: PyTree, row: PyTree) -> PyTree:
        """The readings of a new subject."""
        effects_key, data_key = keys.split(key, 2)
        return self.draw_data(data_key, self.draw_effects(effects_key, theta, row), theta, row)

    def exercise(self, theta: PyTree, design: PyTree) -> Array:
        """One pass through both densities."""
        row = trees.take(self.rows(design), 0)
        effects = self.draw_effects(keys.PILOT, theta, row)
        data = self.draw_data(keys.PILOT, effects, theta, row)
        return self.effects_log_prob(effects, theta, row) + self.log_likelihood(
            data, effects, theta, row
        )

    def draw_cohort(self, key: Array, theta: PyTree, design: PyTree) -> PyTree:
        subkeys = keys.derive(keys.from_user(key), jnp.arange(sum(self.sizes)))
        draw = lambda subkey, row: self.draw_subject(subkey, theta, row)  # noqa: E731
        return over_rows(draw, subkeys, self.subject_rows(design))

    def summary(self, data: PyTree) -> Array:
        """Each group's moments. For normal readings they lose nothing, whatever its size."""
        readings = trees.flatten_rows(self.by_subject(data))
        groups = jnp.split(readings.T, np.cumsum(self.sizes)[:-1].tolist(), axis=1)
        return jnp.concatenate([part for group in groups for part in _moments(group)])


def _moments(group: Array) -> list[Array]:
    """For readings with the subjects along the last axis, where the CPU vectorises."""
    width, count = group.shape
    mean = group.mean(axis=1)
    if count == 1:
        return [mean]
    offsets = group - mean[:, None]
    covariance = offsets @ offsets.T / count
    is_varied = jnp.diagonal(covariance) > 0
    sd = jnp.sqrt(jnp.where(is_varied, jnp.diagonal(covariance), 1))
    correlation, moments = covariance / sd / sd[:, None], [mean, jnp.where(is_varied, sd, 0)]
    if count > 3:  # the skew and the tails, in forms that one far subject cannot swamp
        standard = offsets * (1 / sd)[:, None]
        moments += [
            (standard / (1 + jnp.abs(standard))).mean(axis=1),
            jnp.abs(standard).mean(axis=1),
        ]
    if 1 < width <= min(_MOST_CORRELATED, count - 2):
        # The root's diagonal is what earlier readings leave of each: nearly the residual error.
        root = jnp.linalg.cholesky(correlation + _RIDGE * jnp.eye(width))
        moments += [(sd * jnp.diagonal(root))[1:], root[np.tril_indices(width, -1)]]
    elif width > 1 and count > 2:
        moments.append(jnp.diagonal(correlation, 1))
    return moments
