"""The classical criteria, from the square root of the information matrix."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import gaussians, hardware, keys, memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.information.first_order import FirstOrder
from jaxdesign.estimators.information.matrices import Matrix
from jaxdesign.estimators.information.mean_and_scale import MeanAndScale
from jaxdesign.estimators.information.score_variance import ScoreVariance
from jaxdesign.estimators.terms import (
    Outcomes,
    Scores,
    Term,
    shielded,
)
from jaxdesign.models.model import Model, is_of_rivals
from jaxdesign.models.programs import in_blocks
from jaxdesign.utilities.classical import Fisher

_BATCH = 32
_ARRAYS = 16  # as large as its largest, that one matrix may hold at once
_PILOT_THETAS, _PILOT_DESIGNS = 4, 16
_SINGULAR = 0.1  # the share of a variance that the ridge decides, beyond which it means nothing
_INVOLVED = 0.1  # of the largest entry in a direction that the data cannot see


class Inverse(NamedTuple):
    value: Array  # of the criterion
    root: Array  # of the targets' covariance
    is_singular: Array  # whether the ridge decides some variance
    triangle: Array  # a root of the information matrix, in theta over its scales


def _own_parameters(theta: PyTree) -> Array:
    """Which entries of the flat theta count: of rival models, those of the one that is true."""
    if not is_of_rivals(theta):
        return jnp.ones(trees.size(theta), bool)
    owners = [np.full(trees.size(part), index) for index, part in enumerate(theta["parameters"])]
    return np.concatenate([[-1], *owners]) == theta["model"]


def _matrix_for(traits: Any) -> Matrix:
    if traits.problem.model.subjects is not None:
        return FirstOrder.build(traits)
    return MeanAndScale.build(traits, is_steering=False) or ScoreVariance.build(traits)


class Classical(Term):
    _host = ("is_local", "is_smooth")
    reads_data = False
    is_local = False

    def __init__(self, part: Fisher, matrix: Matrix) -> None:
        self.part, self.matrix = part, matrix
        self.earlier: Array | None = None  # for each replicate, a root of what is already known

    @classmethod
    def build(cls, part: Fisher, traits: Any) -> Self:
        term = cls(part, _matrix_for(traits))
        space = traits.problem.space
        # With labels or a constraint, a few random designs may all be singular and the best not.
        if traits.purpose != "search" or (space.continuous.all() and not space.is_constrained):
            term.check_rank(traits)
        is_fixed = not np.ptp(trees.flatten_rows(traits.thetas), axis=0).any()
        return term._replace(
            is_local=is_fixed and not term.matrix.is_random,
            # A gradient does not pass through discrete draws.
            is_smooth=not (term.matrix.is_random and traits.profile.is_discrete),
        )

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.matrix.label

    @property
    def uses_likelihood(self) -> bool:  # type: ignore[override]
        return self.matrix.uses_likelihood

    @property
    def batch_size(self) -> int:
        size = _ARRAYS * self.matrix.num_elements
        return 1 if self.is_local else memory.rows_per_chunk(size, _BATCH)

    def simulations(self, batch_size: int) -> int:
        return batch_size * self.matrix.simulations

    def inverted(
        self,
        key: keys.Key,
        model: Model,
        theta: PyTree,
        design: PyTree,
        earlier: Array | None = None,
    ) -> Inverse:
        """`earlier` is a root of the information that is already in hand."""
        matrix, is_own = self.matrix, _own_parameters(theta)
        rows = [matrix.root(key, model, theta, design), *([] if earlier is None else [earlier])]
        for designs in self.part.earlier:
            rows += [jnp.vstack(jax.lax.map(lambda x: matrix.root(key, model, theta, x), designs))]
        root = jnp.where(is_own, jnp.vstack(rows), 0)
        sizes = jnp.sqrt(jnp.maximum((root**2).sum(axis=0), jnp.finfo(root.dtype).tiny ** 0.5))
        # With the ridge a singular matrix scores low, and not NaN.
        ridge = jnp.diag(jnp.where(is_own, matrix.resolution, 1))
        triangle = jnp.linalg.qr(jnp.vstack([root / sizes, ridge]))[1]
        inverse = gaussians.invert_lower(triangle.T)
        gradients = jax.jacfwd(
            lambda offsets: self.part.target(model, key, matrix.moved(theta, offsets), design)
        )(jnp.zeros(len(sizes)))
        found = jnp.where(is_own, gradients / sizes, 0) @ inverse.T
        directions = found / (jnp.abs(found).max(axis=1, keepdims=True) + 1e-35)
        shares = ((directions @ inverse) ** 2).sum(axis=1) / ((directions**2).sum(axis=1) + 1e-35)
        return Inverse(
            value=self.part.of_root(found, is_for_each=is_of_rivals(theta)),
            root=found,
            is_singular=~(matrix.resolution**2 * shares.max() <= _SINGULAR),
            triangle=triangle * sizes,
        )

    def _each(self, outcomes: Outcomes) -> Inverse:
        design = jax.tree.map(jnp.asarray, outcomes.design)
        designs = shielded(trees.repeated(design, len(outcomes.subkeys)))
        rows = (keys.derive(outcomes.subkeys, 6), outcomes.model, outcomes.thetas, designs)
        return jax.vmap(self.inverted, (0, None, 0, 0, 0))(*rows, self.earlier)

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        found = self._each(outcomes)
        return Scores(found.value, degeneracy=jnp.where(found.is_singular, 1.0, 0.0))

    def for_round(self, key: keys.Key, outcomes: Outcomes, earlier: PyTree, count: Array) -> Self:
        """The particles hold what earlier rounds taught, but this criterion leaves them out."""

        def root(key: keys.Key, theta: PyTree) -> Array:
            def add(index: Array, known: Array) -> Array:
                new = self.matrix.root(key, outcomes.model, theta, trees.take(earlier, index))
                return jnp.linalg.qr(jnp.vstack([known, new]), mode="r")

            nothing = jnp.zeros((trees.size(theta),) * 2)
            return jax.lax.fori_loop(jnp.zeros_like(count), count, add, nothing)

        return self._replace(earlier=jax.vmap(root)(outcomes.subkeys, outcomes.thetas))

    def for_spreads(self) -> Self:
        return self

    def spreads(self, key: keys.Key, outcomes: Outcomes) -> Array:
        whole = self._replace(part=Fisher("A", None)._replace(earlier=self.part.earlier))
        return jnp.linalg.norm(whole._each(outcomes).root, axis=2)

    def doubt(self, degeneracy: float, bound_gap: float, value: float) -> str | None:
        if not degeneracy:
            return None
        remedy = "Narrow the belief, enable 64 bits, or use information_gain()."
        if self.matrix.is_random:
            remedy = f"It is a mean over simulated data, which may miss rare outcomes. {remedy}"
        return (
            f"the information matrix is singular, to rounding, for {degeneracy:.1%} of the belief. "
            + remedy
        )

    def _inverses(self, model: Model, thetas: PyTree, designs: PyTree) -> Inverse:
        """On the host, with axes (design, theta)."""
        shape = trees.length(designs), trees.length(thetas)
        rows, columns = np.indices(shape).reshape(2, -1)
        inputs = keys.derive(keys.PILOT, columns), trees.take(thetas, columns)
        block = min(memory.rows_per_chunk(_ARRAYS * self.matrix.num_elements, 256), len(rows))
        with hardware.small_matrices():
            call = functools.partial(_inverses, self, model)
            found = in_blocks(call, block, *inputs, trees.take(designs, rows))
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found)

    def check_rank(self, traits: Any) -> None:
        if self.part.checks_rank and (refusal := self._refusal(traits)):
            raise refusal

    def _refusal(self, traits: Any) -> ValueError | None:
        """A search needs some design that can estimate the targets, and an evaluation each."""
        is_search = traits.purpose != "evaluate"
        designs = traits.problem.space.decode(traits.coded[: _PILOT_DESIGNS if is_search else None])
        thetas = trees.take(traits.thetas, slice(_PILOT_THETAS))
        traits.ledger.spend(self.simulations(trees.length(designs) * _PILOT_THETAS))
        found = self._inverses(traits.problem.model, thetas, designs)
        is_singular, triangles = found.is_singular.all(axis=1), found.triangle
        if not (is_singular.all() if is_search else is_singular.any()):
            return None
        row = int(is_singular.argmax())
        where, triangle = f"at the design {trees.show(trees.take(designs, row))}", triangles[row, 0]
        if not np.isfinite(triangle).all():
            return ValueError(
                f"The information matrix is NaN or infinite {where}. fisher() needs a likelihood "
                "that is smooth in theta; information_gain() does not."
            )
        norms = np.linalg.norm(triangle.astype(float), axis=0)
        is_silent = norms <= np.finfo(triangle.dtype).tiny ** 0.25
        _, sizes, axes = np.linalg.svd(np.where(is_silent, 0, triangle / norms))
        unseen = axes[sizes <= max(sizes[-1], 2 * self.matrix.resolution / _SINGULAR**0.5)]
        weights = np.linalg.norm(unseen, axis=0) * _own_parameters(trees.take(thetas, 0))
        names = np.array(traits.problem.parameter_names)[weights >= _INVOLVED * weights.max()]
        cause = (
            f"{' and '.join(names)} cannot be told apart"
            if len(names) > 1
            else f"the data say nothing of {names[0]}"
        )
        if is_search:
            where = "at every design that was tried"
        return ValueError(
            f"The information matrix is singular {where}: {cause}. Add runs, fix a parameter, "
            "name those that matter in about=, or use information_gain(), which counts the prior. "
            "If the parameters are only very strongly correlated, enable 64 bits."
        )


@program(effort="none")
def _inverses(
    term: Classical, model: Model, subkeys: keys.Key, thetas: PyTree, designs: PyTree
) -> Inverse:
    return jax.vmap(term.inverted, (0, None, 0, 0))(subkeys, model, thetas, designs)
