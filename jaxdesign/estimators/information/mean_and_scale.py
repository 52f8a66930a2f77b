"""The information in readings whose noise only shifts and scales, from those two derivatives."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import gaussians, keys, normals, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.information.matrices import Around, Matrix
from jaxdesign.likelihoods.location_scale import mean_and_scale
from jaxdesign.models.model import Model

_AMPLIFIED = 8.0  # sds, at which the noise stands well clear of the mean's rounding
_RIDGE = 1e-6  # of each variance, so that repeated or censored readings can be solved for
_PILOT_ROWS = 16
_LINEAR = 1e-3  # of the noise: what rounding may leave of an exact relation
_MOST_CORRELATED = 256  # normals, as the matrix costs their cube
_ALWAYS_CORRELATED = 64  # up to which a value does not trust a pilot that saw no correlation


def normal_rows(loadings: Array, of_mean: Array, of_loadings: Array | None) -> tuple[Array, Any]:
    """For readings that are a mean plus `loadings` times normals, given the slopes of both.

    The first rows are what the mean tells, and the second what the covariance does.
    """
    variances = (loadings**2).sum(axis=1)
    ridge = jnp.diag(jnp.where(variances > 0, _RIDGE * variances, 1))
    whitener = gaussians.invert_lower(jnp.linalg.cholesky(loadings @ loadings.T + ridge))
    if of_loadings is None:
        return whitener @ of_mean, None
    halves = jnp.einsum("ab,bkp,ck->acp", whitener, of_loadings, whitener @ loadings)
    stretches = (halves + jnp.swapaxes(halves, 0, 1)) / 2**0.5
    return whitener @ of_mean, stretches.reshape(-1, of_mean.shape[1])


class MeanAndScale(Matrix):
    """The noise is the simulator's own normal draws, or else is known under a few fixed keys."""

    _static = (
        *Matrix._static,
        *("num_normals", "degrees", "is_logarithmic", "is_additive", "is_by_reading"),
    )
    _host = (*Matrix._host, "is_independent")
    is_independent = True  # as far as a pilot has seen

    def __init__(self, traits: Any, is_steering: bool) -> None:
        super().__init__(traits, is_steering)
        noise = traits.noise
        self.is_logarithmic = bool(noise and noise.is_logarithmic)
        self.is_additive = bool(noise and noise.is_additive)
        self.num_normals, self.degrees, self.is_by_reading = 0, None, True
        self.subkeys: Array = None
        self.draws: Array = None

    @classmethod
    def build(cls, traits: Any, is_steering: bool) -> Self | None:
        """None unless the noise is normal or, for steering, near some t law."""
        matrix, noise, model = cls(traits, is_steering), traits.noise, traits.problem.model
        space, count = traits.problem.space, None
        if model.summary is None and not (traits.profile.is_discrete or traits.profile.external):
            shapes = traits.belief.template(), space.template()
            count = normals.count_normals(model.draw_data, *shapes)
        if is_steering and noise is not None and noise.draws is not None:
            if count == traits.profile.data_size and noise.degrees is None:
                return matrix._replace(num_normals=count).settled(traits)
            known = {"subkeys": noise.subkeys, "draws": noise.draws, "degrees": noise.degrees}
            return matrix._replace(**known).settled(traits)
        if not count or not traits.ledger.affords(4 * _PILOT_ROWS * (count + 3)):
            return None
        matrix, rows = matrix._replace(num_normals=count), np.arange(_PILOT_ROWS)
        traits.ledger.spend(_PILOT_ROWS * (count + 3))
        designs = space.decode(traits.coded[rows * len(traits.coded) // _PILOT_ROWS])
        is_linear, is_independent = _pilot(matrix, model, trees.take(traits.thetas, rows), designs)
        if not is_linear or (count > _MOST_CORRELATED and not is_independent):
            return None
        is_by_reading = bool(is_independent and (is_steering or count > _ALWAYS_CORRELATED))
        matrix = matrix._replace(is_independent=bool(is_independent), is_by_reading=is_by_reading)
        return matrix.settled(traits)

    def for_table(self) -> Self:
        return self._replace(is_by_reading=self.is_independent)

    @property
    def _num_noises(self) -> int:
        if self.draws is not None:
            return len(self.draws)
        return 2 if self.is_by_reading else self.num_normals + 1

    def num_evaluations(self, num_points: int) -> int:
        # What does not depend on the noise is computed once for each theta.
        return num_points + self._num_noises if self.is_additive else num_points * self._num_noises

    def readings(self, model: Model, noise: Array, theta: PyTree, design: PyTree) -> Array:
        """`noise` is a vector of normals, or else a key."""
        if self.num_normals:
            found = trees.flatten(normals.with_normals(model.draw_data, noise, theta, design))
        else:
            found = model.summarise(model.draw_data(noise, theta, design))
        return jnp.log(found) if self.is_logarithmic else found

    def moments(self, model: Model, theta: PyTree, design: PyTree) -> Array:
        """A row for each reading: its mean, and then its scale or its loading on each normal."""
        each = jax.vmap(self.readings, (None, 0, None, None))
        if self.draws is not None:
            found = each(model, self.subkeys, theta, design)
            return jnp.column_stack(mean_and_scale(found, self.draws))
        axes = np.ones((1, self.num_normals)) if self.is_by_reading else np.eye(self.num_normals)
        noises = jnp.asarray(_AMPLIFIED * np.pad(axes, ((1, 0), (0, 0))), trees.real_dtype())
        found = each(model, noises, theta, design)
        return jnp.concatenate([found[:1], (found[1:] - found[0]) / _AMPLIFIED]).T

    def rows(self, key: keys.Key, model: Model, around: Around, design: PyTree) -> Array:
        # Then any one noise shows the slope of the mean. The saving must repay a second copy of
        # the model, which it does only where each reading loads on every normal.
        if self.is_additive and not self.is_by_reading:
            noise = jnp.zeros(self.num_normals)
            _, of_mean = around.expand(lambda theta: self.readings(model, noise, theta, design))
            loadings, of_loadings = self.moments(model, around.theta, design)[:, 1:], None
        else:
            moments, slopes = around.expand(lambda theta: self.moments(model, theta, design))
            loadings, of_mean, of_loadings = moments[:, 1:], slopes[:, 0], slopes[:, 1:]
        if not self.is_by_reading:
            shifts, stretches = normal_rows(loadings, of_mean, of_loadings)
            return shifts if stretches is None else jnp.vstack([shifts, stretches])
        inverses = jnp.where(loadings != 0, 1 / jnp.where(loadings != 0, loadings, 1), 0)
        heaviness = 0 if self.degrees is None else 1 / (self.degrees + 3)
        shifts = of_mean * inverses * (1 - 2 * heaviness) ** 0.5
        if self.is_additive or of_loadings is None:
            return shifts
        stretches = of_loadings[:, 0] * inverses * (2 - 6 * heaviness) ** 0.5
        return jnp.stack([shifts, stretches], axis=1).reshape(-1, shifts.shape[1])


@program(effort="none")
def _pilot(
    matrix: MeanAndScale, model: Model, thetas: PyTree, designs: PyTree
) -> tuple[Array, Array]:
    """Whether the readings are linear in the normals, and whether each has one of its own."""
    matrix, count = matrix._replace(is_by_reading=False), matrix.num_normals

    def one(row: PyTree) -> tuple[Array, Array]:
        key, theta, design = row
        mean, loadings = jnp.split(matrix.moments(model, theta, design), [1], axis=1)
        noises = jnp.array([[1], [-3]]) * keys.normal(key, (count,))
        found = jax.vmap(matrix.readings, (None, 0, None, None))(model, noises, theta, design)
        rounding = 4 * count * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
        allowed = _LINEAR * jnp.linalg.norm(loadings, axis=1, keepdims=True) + rounding
        misses = jnp.abs(found.T - mean - loadings @ noises.T) > allowed
        is_used = jnp.abs(loadings) > 0
        is_shared = (is_used.sum(axis=0) > 1).any() | (is_used.sum(axis=1) > 1).any()
        return misses.any() | (jnp.isfinite(mean).all() & ~jnp.isfinite(loadings).all()), is_shared

    subkeys = keys.derive(keys.PILOT, jnp.arange(_PILOT_ROWS))
    is_curved, is_shared = jax.lax.map(one, (subkeys, thetas, designs))
    return ~is_curved.any(), ~is_shared.any()
