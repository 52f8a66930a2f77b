"""Whether a checkpoint is of this run.

A run is known by its key, its settings, and what its functions return on stored inputs. That
survives a change of machine, of JAX, or of this library's classes.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers import first_format
from jaxdesign.models.model import Model
from jaxdesign.models.particles import Particles
from jaxdesign.models.prior import Belief, draw_many
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem
from jaxdesign.utilities.base import Utility

_NUM_PROBES, _NUM_EXTERNAL_PROBES = 256, 2
_MOST_STORED = 64  # numbers for each probe
_ROUNDING = 1e-4
_SAME_SAMPLE = 4  # standard errors between two runs of one sampler


@program("trial")
def _probes(subject: PyTree, thetas: PyTree, *, trial: Callable[..., PyTree]) -> Array:
    def one(key: keys.Key, theta: PyTree) -> Array:
        flat = trees.flatten(jax.tree.map(jnp.asarray, trial(subject, key, theta)))
        return jnp.pad(flat, (0, -len(flat) % _MOST_STORED)).reshape(-1, _MOST_STORED).sum(axis=0)

    return over_rows(one, keys.derive(keys.PILOT, jnp.arange(trees.length(thetas))), thetas)


def _agree(stored: np.ndarray, found: np.ndarray) -> bool:
    """Up to rounding, which may tip one discrete draw in many."""
    if stored.shape != found.shape:
        return False
    spread = np.where(np.isfinite(stored), stored, 0).std(axis=0)
    is_close = np.isclose(stored, found, rtol=_ROUNDING, atol=_ROUNDING * spread, equal_nan=True)
    return bool((~is_close.all(axis=1)).sum() <= len(stored) // _NUM_PROBES)


def _shape_of(belief: Particles) -> np.ndarray:
    """Mean products of bounded features, which show correlation, skew and curvature."""
    alive = np.isfinite(belief.log_weights)
    rows, mean, sd = (
        trees.flatten_rows(x)[:, :_MOST_STORED]
        for x in (
            trees.take(belief.values, alive),
            trees.stack([belief.mean()]),
            trees.stack([belief.std()]),
        )
    )
    standard = (rows - mean) / np.where(sd > _ROUNDING * np.abs(mean), sd, np.inf)
    features = np.hstack([np.tanh(standard), np.cos(2 * standard)])
    return features.T @ (np.exp(belief.log_weights[alive])[:, None] * features)


def _is_same_sample(stored: dict[str, Any], found: dict[str, Any]) -> bool:
    """Rounding can change a resampling, and with it every later particle."""
    if stored["moments"].shape != found["moments"].shape:
        return False
    error = stored["moments"][1] * (1 / stored["ess"] + 1 / found["ess"]) ** 0.5
    # Few particles are the user's own list, and not the output of a sampler.
    allowed = _SAME_SAMPLE * error if stored["ess"] > _NUM_PROBES else 0
    if "shape" in stored:  # which older checkpoints lack
        scatter = (1 / stored["ess"] + 1 / found["ess"]) ** 0.5 if np.any(allowed) else 0
        if np.abs(stored["shape"] - found["shape"]).max() > _SAME_SAMPLE * scatter + _ROUNDING:
            return False
    return np.allclose(stored["moments"], found["moments"], rtol=_ROUNDING, atol=allowed)


@dataclasses.dataclass(frozen=True)
class Identity:
    """`trial(subject, key, theta)` must pass through each of the user's functions."""

    key: keys.Key
    settings: Any
    model: Model
    design: PyTree
    beliefs: tuple[Belief, ...]
    subject: PyTree
    trial: Callable[..., PyTree]
    released: Callable[[], first_format.Identity] | None = None  # for runs that format 1 had

    @property
    def _count(self) -> int:
        is_external = profile_of(self.model, self.design).external
        return _NUM_EXTERNAL_PROBES if is_external else _NUM_PROBES

    def _described(self, belief: Belief) -> dict[str, Any]:
        if isinstance(belief, Particles):
            return {
                "moments": trees.flatten_rows(trees.stack([belief.mean(), belief.std()])),
                "ess": belief.ess,
                "shape": _shape_of(belief),
            }
        return {"draws": trees.flatten_rows(draw_many(belief, keys.PILOT, count=self._count))}

    def describe(self) -> dict[str, Any]:
        thetas = draw_many(self.beliefs[-1], keys.PILOT, count=self._count)[0]
        return {
            "key": np.asarray(self.key),
            "settings": repr(self.settings),
            "beliefs": [self._described(belief) for belief in self.beliefs],
            "thetas": jax.tree.leaves(thetas),
            "outputs": _probes(self.subject, thetas, trial=self.trial),
        }

    def matches(self, stored: Any, format_version: int) -> bool:
        if format_version == 1:
            return self.released is not None and self.released().matches(stored)
        if (stored["key"] != self.key).any() or stored["settings"] != repr(self.settings):
            return False
        for old, belief in zip(stored["beliefs"], self.beliefs):
            new = self._described(belief)
            if ("draws" in old) != ("draws" in new):
                return False
            if not (
                _agree(old["draws"], new["draws"]) if "draws" in old else _is_same_sample(old, new)
            ):
                return False
        shapes, layout = jax.tree.flatten(self.beliefs[-1].template())
        if [x.shape[1:] for x in stored["thetas"]] != [shape.shape for shape in shapes]:
            return False
        outputs = _probes(
            self.subject, jax.tree.unflatten(layout, stored["thetas"]), trial=self.trial
        )
        return stored["outputs"].dtype == outputs.dtype and _agree(stored["outputs"], outputs)

    def caveats(self, stored: Any) -> list[str]:
        return [] if self.released is None else self.released().caveats(stored)


def _problem_trial(subject: tuple[Problem, Any], key: keys.Key, theta: PyTree) -> PyTree:
    problem, proposal = subject
    model, unit = problem.model, problem.space.draw_unit(keys.derive(key, 0))
    design = problem.space.decode(unit)
    data = model.draw_data(keys.derive(key, 1), theta, design)
    return [
        design,
        model.summarise(data),
        model.log_likelihood and model.log_prob(data, theta, design),
        problem.utility.exercise(model, data, theta, design),
        proposal and proposal.propose(key, problem.space, unit, None),
    ]


def _choices(part: Utility) -> list[Any]:
    """The usual `analysis` is left out, as stored checkpoints lack it."""
    pairs = ((name, getattr(part, name)) for name in part._static)
    return [value for name, value in pairs if (name, value) != ("analysis", "belief")]


def of_problem(key: keys.Key, problem: Problem, settings: Any, proposal: Any = None) -> Identity:
    parts = problem.utility.summands()
    kinds = [(type(part).__name__, _choices(part)) for _, part in parts]
    return Identity(
        key=key,
        settings=(settings, kinds, [float(factor) for factor, _ in parts]),
        model=problem.model,
        design=problem.space.template(),
        beliefs=(problem.model.prior, problem.belief),
        subject=(problem, proposal),
        trial=_problem_trial,
        released=lambda: first_format.of_problem(key, problem, (settings, kinds), proposal),
    )


def _model_trial(subject: tuple[Model, Any], key: keys.Key, theta: PyTree) -> PyTree:
    model, space = subject
    design = space.decode(space.draw_unit(keys.derive(key, 0)))
    data = model.draw_data(keys.derive(key, 1), theta, design)
    return [model.summarise(data), model.log_likelihood and model.log_prob(data, theta, design)]


def of_posteriors(problem: Problem) -> Identity:
    """All that a campaign's posterior rests on, apart from its observations."""
    return Identity(
        key=keys.PILOT,
        settings="campaign",
        model=problem.model,
        design=problem.space.template(),
        beliefs=(problem.belief,),
        subject=(problem.model, problem.space),
        trial=_model_trial,
    )
