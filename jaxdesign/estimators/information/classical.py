"""Terms that are functions of the information matrix."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.ledger import Cost
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.chart import Chart
from jaxdesign.estimators.guide import laplace_gain
from jaxdesign.estimators.information.matrices import Expected, FirstOrder, Matrix, real_like
from jaxdesign.estimators.terms import Scores, Term, Trial, copies, shielded
from jaxdesign.models.model import Model
from jaxdesign.utilities.classical import Fisher

_BATCH = 32
_PILOT_THETAS = 4
_RIDGE = 8  # roundings, on the matrix's correlations: a singular one scores low, and not NaN
_SINGULAR = 0.1  # the share of a variance that the ridge decides, beyond which it means nothing
_INVOLVED = 0.1  # of the largest entry in a direction that the data cannot see


class _OfMatrix(Term):
    _host = ("is_local", "is_smooth")
    has_cheap_slope = True
    reads_data = False
    is_local = False

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    @property
    def batch_size(self) -> int:
        return (
            1 if self.is_local else memory.rows_per_chunk(int(self.matrix.cost.nanoseconds), _BATCH)
        )

    def cost(self, batch_size: int) -> Cost:
        return self.matrix.cost.times(batch_size)

    def _each(self, function: Any, trial: Trial) -> Any:
        """`function(key, theta, design)` for each replicate."""
        designs = shielded(copies(trial.design, len(trial.subkeys)))
        return jax.vmap(function)(keys.derive(trial.subkeys, 6), trial.thetas, designs)


class Classical(_OfMatrix):
    def __init__(self, part: Fisher, matrix: Matrix) -> None:
        super().__init__(matrix)
        self.part = part

    @classmethod
    def build(cls, part: Fisher, traits: Any) -> Self:
        kind = Expected if traits.problem.model.subjects is None else FirstOrder
        matrix = kind.build(traits)
        term = cls(part, matrix)._replace(
            is_local=not np.ptp(trees.flatten_rows(traits.thetas), axis=0).any()
            and not matrix.is_random,
            # A gradient does not pass through discrete draws.
            is_smooth=not (matrix.is_random and traits.profile.is_discrete),
        )
        term._refuse_singular(traits)
        return term

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.matrix.label

    @property
    def uses_likelihood(self) -> bool:  # type: ignore[override]
        return self.matrix.uses_likelihood

    def inverted(
        self, key: keys.Key, model: Model, theta: PyTree, design: PyTree
    ) -> tuple[Array, Array, Array]:
        """A root of the targets' covariance; the ridge's share of it; the correlations."""
        matrix, like = self.matrix.at(key, model, theta, design), real_like(theta)
        tiny, eps = jnp.finfo(matrix.dtype).tiny, jnp.finfo(matrix.dtype).eps
        sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(matrix), tiny**0.5))
        correlations = matrix / sizes[:, None] / sizes[None]
        identity = jnp.eye(len(sizes))
        lower = jnp.linalg.cholesky(correlations + _RIDGE * eps * identity)
        # Differences can leave a singular matrix slightly indefinite, which is no failure.
        is_indefinite = jnp.isfinite(matrix).all() & ~jnp.isfinite(lower).all()
        lower = jnp.where(is_indefinite, (_RIDGE * eps) ** 0.5 * identity, lower)
        inverse = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
        gradients = jax.jacfwd(
            lambda flat: self.part.target(model, key, trees.unflatten(flat, like), design)
        )(trees.flatten(theta))
        root = gradients / sizes[None] @ inverse.T
        directions = root / jnp.linalg.norm(root, axis=1, keepdims=True) @ inverse
        return root, _RIDGE * eps * (directions**2).sum(axis=1).max(), correlations

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        def one(subkey: keys.Key, theta: PyTree, design: PyTree) -> Scores:
            root, share, _ = self.inverted(subkey, trial.model, theta, design)
            return Scores(self.part.of_root(root), 0.0, jnp.where(share > _SINGULAR, 1.0, 0.0))

        return self._each(one, trial)

    def for_spreads(self) -> Self:
        return self

    def spreads(self, key: keys.Key, trial: Trial) -> Array:
        whole = self._replace(part=Fisher("A", None))

        def one(subkey: keys.Key, theta: PyTree, design: PyTree) -> Array:
            return jnp.linalg.norm(whole.inverted(subkey, trial.model, theta, design)[0], axis=1)

        return self._each(one, trial)

    def doubt(self, collapse: float, bound_gap: float, value: float) -> str | None:
        if not collapse:
            return None
        return (
            f"the information matrix is singular, to rounding, for {collapse:.1%} of the belief. "
            "Narrow the belief, enable 64 bits, or use information_gain()."
        )

    def _refuse_singular(self, traits: Any) -> None:
        """A search needs some design that can estimate the targets, and an evaluation each."""
        thetas, designs = (
            trees.take(traits.thetas, slice(_PILOT_THETAS)),
            traits.problem.space.decode(traits.units),
        )
        shares, correlations = _conditions(self, traits.problem.model, thetas, designs)
        is_singular = ~(shares <= _SINGULAR).any(axis=1)
        if not (is_singular.any() if traits.purpose == "evaluate" else is_singular.all()):
            return
        row = int(is_singular.argmax())
        where = f"at the design {trees.show(trees.take(designs, row))}"
        if not np.isfinite(correlations[row, 0]).all():
            raise ValueError(
                f"The information matrix is NaN or infinite {where}. fisher() needs a likelihood "
                "that is smooth in theta; information_gain() does not."
            )
        sizes, axes = np.linalg.eigh(correlations[row, 0].astype(float))
        unseen = axes[
            :, sizes <= max(sizes[0], _RIDGE * np.finfo(correlations.dtype).eps / _SINGULAR)
        ]
        weights = np.linalg.norm(unseen, axis=1)
        names = np.array(traits.problem.parameter_names)[weights > _INVOLVED * weights.max()]
        cause = (
            f"{' and '.join(names)} cannot be told apart"
            if len(names) > 1
            else f"the data say nothing of {names[0]}"
        )
        if traits.purpose != "evaluate":
            where = "at every design that was tried"
        raise ValueError(
            f"The information matrix is singular {where}: {cause}. Add runs, fix a parameter, "
            "name those that matter in about=, or use information_gain(), which counts the prior. "
            "If the parameters are only very strongly correlated, enable 64 bits."
        )


@program(is_brief=True)
def _conditions(
    term: Classical, model: Model, thetas: PyTree, designs: PyTree
) -> tuple[Array, ...]:
    def at(design: PyTree) -> tuple[Array, ...]:
        return jax.lax.map(
            lambda theta: term.inverted(keys.PILOT, model, theta, design)[1:], thetas
        )

    return jax.lax.map(at, designs)


class Linearised(_OfMatrix):
    """The information gain about a population, were its posterior normal with this precision.

    Its cost does not grow with the number of subjects. It steers a search, and is never reported.
    """

    _static = ("nuisances",)
    label = "Laplace approximation on the first-order information matrix"
    is_approximate = True

    def __init__(self, matrix: Matrix, whole: Chart, nuisance: Chart | None) -> None:
        super().__init__(matrix)
        self.chart, self.nuisances = whole, whole.places_of(nuisance)

    @classmethod
    def build(cls, part: Any, traits: Any) -> Self:
        return cls(FirstOrder.build(traits), *traits.charts(part))

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        def one(subkey: keys.Key, theta: PyTree, design: PyTree) -> Array:
            chart, matrix = self.chart, self.matrix.at(subkey, trial.model, theta, design)
            slopes = jax.jacfwd(lambda x: trees.flatten(chart.decode(x, theta)))(
                chart.encode(theta)
            )
            return laplace_gain(chart, slopes.T @ matrix @ slopes, self.nuisances)

        return Scores(self._each(one, trial))
