"""A posterior by importance sampling from the estimator's proposal at its modes.

It needs some thousands of likelihoods, where tempering needs millions. It gives up, and leaves the
posterior to tempering, if its weights are uneven or if a mode may have been missed.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxdesign.beliefs.observations import Observations
from jaxdesign.core import hardware, keys, memory, trees, weights
from jaxdesign.core.compilation import program
from jaxdesign.core.modes import Modes, Search, Shapes, stencil_size
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.importance.mode_search import Points, Start, Weighed, weighed
from jaxdesign.estimators.importance.posteriors import NOTHING, Likelihoods
from jaxdesign.estimators.importance.proposals import ModeMixture
from jaxdesign.estimators.importance.standardisation import (
    MOST_CONSTANT_ERROR,
    StandardBelief,
    Standardisation,
)
from jaxdesign.models import programs
from jaxdesign.models.particles import Particles
from jaxdesign.samplers.abc.source import Source

_BELIEF_DRAWS, _BLOCK = 2**14, 1024
_LEAST_STARTS, _MOST_STARTS = 8, 64  # for each value of theta's discrete entries
_MOST_MODES, _MOST_STEPS = 8, 50
_ROUNDING = 5e-5  # nats: the most that a sum of log likelihoods may have in its last place
_ARRIVED = 0.1  # sds, in a Newton step
_NEGLIGIBLE = 10.0  # nats of mass below the best mode with the same discrete entries
_LEAST_EFFICIENCY, _GOOD_EFFICIENCY = 1 / 4, 1 / 2  # effective draws for each draw
_MOST_REFITS = 3


def _of_all(data: PyTree, theta: PyTree, observations: Observations) -> Array:
    return observations.log_likelihood(theta)


class _Posterior:
    """In the estimator's terms, the observations are the design of a single outcome."""

    def __init__(self, belief: StandardBelief, observations: Observations) -> None:
        model = observations.model._replace(log_likelihood=jax.tree_util.Partial(_of_all))
        nothing = np.zeros(1, trees.real_dtype())
        self.belief, self.likelihoods = belief, Likelihoods(model, observations, nothing, nothing)
        data = [data for data, _ in observations.groups]
        self.block = memory.rows_per_chunk(16 * trees.size(data), programs.BLOCK)
        # Rounding in a long sum would swamp a finite difference. That of a root of the density
        # takes wider steps, and finds the same modes.
        self.temperature = max(trees.size(data) * float(np.finfo(nothing.dtype).eps) / _ROUNDING, 1)

    def at(self, points: Points) -> Weighed:
        """For points with one axis."""
        rows = jax.tree.map(lambda x: x[:, None].astype(trees.real_dtype()), points)
        found = programs.in_blocks(
            lambda block: weighed(self.belief, self.likelihoods, block), self.block, rows
        )
        thetas, logs, log_densities = (x[:, 0].astype(float) for x in found)
        return Weighed(thetas, np.where(logs > NOTHING / 2, logs, -np.inf), log_densities)


def _starts(scouts: Points, found: Weighed, count: int) -> Points | None:
    """The likeliest in each of `count` groups of the scouts, for each label."""
    _, which, sizes = np.unique(scouts.labels, axis=0, return_inverse=True, return_counts=True)
    if len(sizes) > _MOST_MODES or sizes.min() < _LEAST_STARTS:  # so that others may be unseen
        return None
    members = (np.flatnonzero(which.ravel() == label) for label in range(len(sizes)))
    groups = (x for rows in members for x in np.array_split(rows, min(count, len(rows))))
    best = np.array([rows[found.log_likelihoods[rows].argmax()] for rows in groups])
    best = best[np.isfinite(found.log_likelihoods[best])]
    return trees.take(scouts, best) if len(best) else None


@program(effort="none")
def _begun(coordinates: Standardisation, starts: Array) -> tuple[Search, Array]:
    search = Search.begun(coordinates.inside, starts, is_near=False)
    return search, search.stencil(fits_shape=True)


@program(effort="none")
def _advanced(coordinates: Standardisation, search: Search, logs: Array) -> tuple[Search, Array]:
    search = search.advanced(coordinates.inside, logs, fits_shape=True)
    return search, search.stencil(fits_shape=True)


def _sds_from(modes: Modes, labels: np.ndarray, points: Points) -> np.ndarray:
    """With axes (mode, point). A point with other labels is infinitely far."""
    offsets = points.reals[None] - modes.centres[:, None]
    distances = np.linalg.norm(offsets @ np.swapaxes(modes.shapes.whiteners, 1, 2), axis=2)
    return np.where((labels[:, None] == points.labels).all(axis=2), distances, np.inf)


def _joined(modes: Modes, labels: np.ndarray, leaders: np.ndarray) -> np.ndarray:
    """A search that has come within an sd of a higher one follows it from then on."""
    is_leader = leaders == np.arange(len(leaders))
    is_near = _sds_from(modes, labels, Points(modes.centres, labels)) < 1
    highest = np.where(is_near & is_leader[:, None], modes.log_densities[:, None], -np.inf)
    leaders = np.where(
        is_leader & np.isfinite(highest).any(axis=0), highest.argmax(axis=0), leaders
    )
    for _ in leaders:
        leaders = leaders[leaders]
    return leaders


def _climbed(posterior: _Posterior, starts: Points) -> tuple[Modes, np.ndarray]:
    """And for each start, the one whose search it has joined; or itself."""
    coordinates, rows = posterior.belief.coordinates, np.arange(len(starts.reals))

    def logs_at(stencil: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        reals = stencil[:, is_wanted].reshape(-1, stencil.shape[2])
        found = posterior.at(Points(reals, np.tile(starts.labels[is_wanted], (len(stencil), 1))))
        logs = np.full(stencil.shape[:2], -np.inf, stencil.dtype)
        logs[:, is_wanted] = (found.log_likelihoods + found.log_densities).reshape(len(logs), -1)
        return logs

    search, stencil = _begun(coordinates, starts.reals.astype(trees.real_dtype()))
    leaders, is_moving = rows, np.ones(len(rows), bool)
    for _ in range(_MOST_STEPS):
        logs = logs_at(stencil, is_moving) / posterior.temperature
        search, stencil = _advanced(coordinates, search, logs)
        leaders = _joined(search.best, starts.labels, leaders)
        is_moving &= (leaders == rows) & (np.linalg.norm(search.steps, axis=1) > _ARRIVED)
        if not is_moving.any():
            break
    # The same wide steps give the shape of the density itself.
    search = search._replace(
        best=search.best._replace(log_densities=np.full_like(logs[0], -np.inf))
    )
    return _advanced(coordinates, search, logs_at(stencil, leaders == rows))[0].best, leaders


class _Proposal(NamedTuple):
    modes: Modes
    labels: np.ndarray

    @classmethod
    def found(cls, posterior: _Posterior, starts: Points) -> "_Proposal | None":
        modes, leaders = _climbed(posterior, starts)
        rows, visits = np.unique(leaders, return_counts=True)
        masses, labels = (modes.log_densities + modes.shapes.log_volumes)[rows], starts.labels[rows]
        rivals = np.where((labels[:, None] == labels).all(axis=2), masses, -np.inf)
        matters = masses > rivals.max(axis=1) - _NEGLIGIBLE
        # What only one start has found suggests others that none has (Good 1953).
        is_alone = (visits == 1) & (masses > masses.max() - _NEGLIGIBLE / 2)
        if is_alone.any() or not 0 < matters.sum() <= 2 * _MOST_MODES:
            return None
        return cls(trees.take(modes, rows[matters]), labels[matters])

    def refitted(self, points: Points, log_weights: np.ndarray) -> "_Proposal":
        """To the weighted draws that are nearest to each mode, as far as their number allows."""
        nearest, size = _sds_from(*self, points).argmin(axis=0), points.reals.shape[1]
        fits = trees.rows_of(self.modes)
        for index, (centre, (root, *_), _) in enumerate(fits):
            logs = np.where(nearest == index, log_weights, -np.inf)
            if not np.isfinite(logs).any():
                continue
            shares, count = special.softmax(logs), weights.effective_size(logs)
            centre, trust = shares @ points.reals, count / (count + 4 * size)
            covariance = (shares * (points.reals - centre).T) @ (points.reals - centre)
            root = np.linalg.cholesky(
                trust * covariance + (1 - trust) * root @ root.T.astype(float)
            )
            log_volume = np.log(np.diag(root)).sum()
            shapes = Shapes(root, np.linalg.inv(root), log_volume)
            fits[index] = Modes(centre, shapes, special.logsumexp(logs) - log_volume)
        return self._replace(modes=trees.stack(fits))


@program("count", effort="none")
def _proposed(
    proposal: _Proposal, key: keys.Key, scouts: Points, *, count: int
) -> tuple[Points, Array, Array]:
    """Draws, and the proposal's log density at them and at the scouts."""
    modes, labels = (trees.rows_of(jax.tree.map(lambda x: x[:, None], part)) for part in proposal)
    mixture = ModeMixture.of(modes, [Start(None, None, x) for x in labels], len(modes))
    points = mixture.draws(key[None], count)
    both = jax.tree.map(lambda x, y: jax.numpy.concatenate([x, y[:, None]]), points, scouts)
    logs = mixture.log_density(both)[:, 0]
    return jax.tree.map(lambda x: x[:, 0], points), logs[:count], logs[count:]


def _standard(source: Source) -> tuple[StandardBelief, np.ndarray] | None:
    """With some flat draws."""
    if not source.prior.has_density or source.smoothing is not None:
        return None
    thetas = programs.draws(source.prior, keys.PILOT, _BELIEF_DRAWS)
    with hardware.small_matrices():
        coordinates, rows = Standardisation(thetas), trees.flatten_rows(thetas)
    if not coordinates.dimension:
        return None
    with np.errstate(all="ignore"):
        belief = StandardBelief(source.prior, coordinates, 1).normalised(rows)
    return (belief, rows) if belief.error < MOST_CONSTANT_ERROR else None


def _weighted_draws(
    key: keys.Key,
    posterior: _Posterior,
    proposal: _Proposal,
    scouted: tuple[Points, Weighed],
    count: int,
    least_efficiency: float,
) -> tuple[Points, Weighed, np.ndarray]:
    """Until they are worth `count` or prove inefficient. The scouts count too, by the balance
    heuristic (Veach and Guibas 1995), and cover what lies far from every mode."""
    most, (scouts, found) = int(count / _LEAST_EFFICIENCY), scouted
    inputs = jax.tree.map(lambda x: x.astype(trees.real_dtype()), (proposal, scouts))
    drawn, of_drawn, log_proposal = _proposed(inputs[0], key, inputs[1], count=most)
    points, order = scouts, keys.generator(key).permutation(most)
    for rows in np.array_split(order, max(most // _BLOCK, 1)):
        block = trees.take(drawn, rows)
        points, found = trees.concatenate([(points, found), (block, posterior.at(block))])
        log_proposal = np.append(log_proposal, of_drawn[rows])
        num_scouts, num_own = len(scouts.reals), len(log_proposal) - len(scouts.reals)
        with np.errstate(invalid="ignore"):
            ratios = np.log(num_own) + log_proposal - found.log_densities
            logs = found.log_likelihoods - np.logaddexp(ratios, np.log(num_scouts))
        logs = np.where(np.isnan(logs), -np.inf, logs)
        if not least_efficiency * num_own <= weights.effective_size(logs) < count:
            break
    return points, found, logs


def sample(
    key: keys.Key, source: Source, observations: Observations, count: int
) -> Particles | None:
    """Weighted draws that are worth `count` independent ones; None if it gives up."""
    if (standard := _standard(source)) is None:
        return None
    (belief, rows), posterior = standard, _Posterior(standard[0], observations)
    coordinates = belief.coordinates
    rows = keys.generator(key).choice(rows, max(count // 2, _BLOCK), replace=False)
    scouts = Points(coordinates.encode(rows), coordinates.entries.labels(rows))
    scouted = scouts, posterior.at(scouts)
    num_starts = np.clip(len(rows) // stencil_size(belief.dimension), _LEAST_STARTS, _MOST_STARTS)
    starts = _starts(*scouted, int(num_starts))
    if (proposal := starts and _Proposal.found(posterior, starts)) is None:
        return None
    for attempt in range(_MOST_REFITS + 1):
        least = _GOOD_EFFICIENCY if attempt < _MOST_REFITS - 1 else _LEAST_EFFICIENCY
        task = posterior, proposal, scouted, count, least
        points, found, logs = _weighted_draws(keys.derive(key, attempt), *task)
        if weights.effective_size(logs) >= count:
            # In their own order, the draws would be taken for a chain that mixes slowly.
            alive = keys.generator(key).permutation(np.flatnonzero(np.isfinite(logs)))
            thetas = trees.unflatten(found.thetas[alive], coordinates.anchor)
            return Particles(thetas, logs[alive])._replace(method="modes")
        proposal = proposal.refitted(points, logs)
    return None
