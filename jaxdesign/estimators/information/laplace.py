"""Criteria of a normal posterior whose precision is the information matrix, and their updates."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, Struct
from jaxdesign.estimators.information.first_order import FirstOrder
from jaxdesign.estimators.information.matrices import differences
from jaxdesign.estimators.information.sensitivities import standard_stencils
from jaxdesign.estimators.terms import Outcomes, Scores, Term, targets_of
from jaxdesign.utilities.base import AboutTheta, Criterion
from jaxdesign.utilities.decisions import Assurance

_FIRST_ORDER_THETAS = 64


_targets = program(effort="none")(targets_of)


def grams(roots: Array) -> Array:
    return roots.swapaxes(-1, -2) @ roots


def eliminated(covariances: np.ndarray, roots: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Adding a root's rows one by one: how each moves the mean, and its predictive variance."""
    moves, found = list(np.moveaxis(covariances[:, :, None] @ roots, 2, 0)), []
    for row in range(len(moves)):
        variances = 1 + np.maximum((moves[row] * roots[:, :, row]).sum(axis=2, keepdims=True), 0)
        found.append((moves[row], variances))
        for later in range(row + 1, len(moves)):
            overlaps = (moves[row] * roots[:, :, later]).sum(axis=2, keepdims=True)
            moves[later] = moves[later] - moves[row] * (overlaps / variances)
    return found


def _deciding_directions(part: Criterion, traits: Any) -> np.ndarray:
    """In which the belief differs between an event's two sides (Cook and Weisberg 1991)."""
    subkeys = np.tile(keys.PILOT, (trees.length(traits.thetas), 1))
    sides = _targets(part, traits.problem.model, subkeys, traits.thetas, None)[:, 0]
    points = traits.coordinates().encode(trees.flatten_rows(traits.thetas))
    points, rows = np.nan_to_num(points - np.nanmean(points, axis=0)), []
    for own in (points[sides == side] for side in np.unique(sides)):
        narrowing = grams(points) / len(points) - grams(own - own.mean(axis=0)) / len(own)
        rows.append(np.vstack([own.mean(axis=0), narrowing]) * (len(own) / len(points)) ** 0.5)
    _, sizes, axes = np.linalg.svd(np.vstack(rows), full_matrices=False)
    by_chance = 4 * (len(axes) / len(points)) ** 0.5  # twice the most that sampling error gives
    return (sizes[:, None] * axes)[: max((sizes > by_chance).sum(), 1)]


class NormalCriterion(Struct):
    """Half the log precision of the targets, or minus their total variance.

    Matrices have axes (design, theta, axis, axis). The slopes are the targets', or None for theta.
    """

    _static = ("is_trace",)

    def __init__(self, is_trace: bool, slopes: np.ndarray | None) -> None:
        self.is_trace, self.slopes = is_trace, slopes  # (theta, target, axis)

    @classmethod
    def of(cls, part: Criterion, traits: Any, stencils: np.ndarray) -> "NormalCriterion":
        if isinstance(part, Assurance):
            return cls(True, np.tile(_deciding_directions(part, traits), (len(stencils), 1, 1)))
        is_trace = part.normal_form == "trace"
        is_whole = isinstance(part, AboutTheta) and part.is_about_everything
        if part.normal_form is None or (is_whole and not is_trace):
            return cls(False, None)
        space, model = traits.problem.space, traits.problem.model
        design, like = space.decode(traits.coded[0]), model.prior.template()
        traits.ledger.spend(stencils[..., 0].size if part.simulates_target else 0)
        rows = stencils.reshape(-1, stencils.shape[2])
        subkeys, thetas = np.tile(keys.PILOT, (len(rows), 1)), trees.unflatten(rows, like)
        values = _targets(part, model, subkeys, thetas, design).reshape(*stencils.shape[:2], -1)
        slopes = np.nan_to_num(differences(values.astype(float)), posinf=0, neginf=0)
        if slopes.shape[1] > slopes.shape[2]:
            slopes = np.linalg.qr(slopes, mode="r")
        return cls(is_trace, slopes if is_trace else np.linalg.svd(slopes, full_matrices=False)[2])

    def with_thetas(self, count: int) -> "NormalCriterion":
        return self if self.slopes is None else self._replace(slopes=self.slopes[:count])

    def each(self, precisions: Array) -> Array:
        """With axes (design, theta)."""
        xp = trees.namespace(precisions)
        if self.slopes is None:
            return xp.linalg.slogdet(precisions)[1] / 2
        covariances = self.slopes @ xp.linalg.inv(precisions) @ self.slopes.swapaxes(1, 2)
        if self.is_trace:
            return -xp.trace(covariances, axis1=2, axis2=3)
        return -xp.linalg.slogdet(covariances)[1] / 2

    def in_nats(self, precisions: np.ndarray) -> np.ndarray:
        """A scale on which a shortfall means the same in any units."""
        means = self.each(precisions).mean(axis=1)
        return -np.log(1e-300 - means) / 2 if self.is_trace else means

    def gains(self, covariances: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Of adding each candidate, whose roots have axes (design, theta, row, axis, candidate)."""
        steps: Any = eliminated(covariances, roots)
        if self.is_trace:
            assert self.slopes is not None
            total = sum(((self.slopes @ move) ** 2).sum(axis=2) / x[:, :, 0] for move, x in steps)
            return np.mean(total, axis=1)
        ratios = np.prod([variances for _, variances in steps], axis=0)
        if self.slopes is not None:
            crossed = self.slopes @ covariances
            known = np.linalg.solve(crossed @ np.swapaxes(self.slopes, 1, 2), crossed)
            given = covariances - np.swapaxes(crossed, 2, 3) @ known
            ratios = ratios / np.prod([x for _, x in eliminated(given, roots)], axis=0)
        return np.log(ratios[:, :, 0]).mean(axis=1) / 2


class FirstOrderGain(Term):
    """The information gain about a population, were its posterior normal.

    Its cost does not grow with the number of subjects. It steers a search, and is never reported.
    """

    label = "Laplace approximation on the first-order information matrix"
    is_smooth = reads_data = False
    batch_size = _FIRST_ORDER_THETAS

    def __init__(self, part: Criterion, traits: Any) -> None:
        rows = trees.flatten_rows(traits.thetas)[:_FIRST_ORDER_THETAS]
        self.stencils = standard_stencils(traits.coordinates(), rows)
        self.part, self.matrix = part, FirstOrder.build(traits)
        self.criterion = NormalCriterion.of(part, traits, self.stencils)

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        return cls(part, traits)

    def simulations(self, batch_size: int) -> int:
        return self.matrix.simulations * _FIRST_ORDER_THETAS

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        """Every replicate gets the mean over thetas of its own."""
        each = jax.vmap(self.matrix.root_on, (None, None, 0, None))
        roots = each(key, outcomes.model, self.stencils, outcomes.design)
        roots = jnp.nan_to_num(roots, posinf=0, neginf=0)
        value = self.criterion.each(jnp.eye(roots.shape[2]) + grams(roots)[None]).mean()
        return Scores(jnp.full(len(outcomes.subkeys), value))
