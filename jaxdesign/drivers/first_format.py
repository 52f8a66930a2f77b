"""Recognising a run in a checkpoint of format 1.

Its identity is a flat list: the arrays of the arguments, a digest of the settings, a digest of the
text of a trace through the user's functions, that trace's constants, and two draws of an external
simulator.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.held import Held
from jaxdesign.core.struct import PyTree
from jaxdesign.models.model import Model
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem

_ROUNDING = 1e-4


def _digest(text: str) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)


def _is_among(wanted: Any, arrays: list[Any]) -> bool:
    def agree(found: np.ndarray) -> bool:
        if found.shape != np.shape(wanted) or found.dtype.kind != "f":
            return np.array_equal(wanted, found)
        slack = _ROUNDING * np.where(np.isfinite(found), found, 0).std() if found.size else 0
        return np.allclose(wanted, found, rtol=_ROUNDING, atol=slack, equal_nan=True)

    return any(agree(np.asarray(array)) for array in arrays)


@program()
def _behaviour(model: Model, designs: PyTree) -> tuple[PyTree, Array]:
    subkeys = keys.derive(keys.PILOT, jnp.arange(trees.length(designs)))
    thetas = jax.vmap(model.prior.draw_theta)(keys.derive(subkeys, 0))
    return thetas, jax.vmap(model.draw_data)(keys.derive(subkeys, 1), thetas, designs)


class Identity(NamedTuple):
    model: Model
    design: PyTree
    subject: PyTree
    trial: Callable[[PyTree], PyTree]
    settings: Any

    def _traced(self) -> tuple[np.ndarray, list[Any]]:
        is_held = lambda node: isinstance(node, Held)  # noqa: E731
        live = jax.tree.map(
            lambda x: x._replace(snapshot=None) if is_held(x) else x, self.subject, is_leaf=is_held
        )
        traced = jax.make_jaxpr(lambda subject: self.trial(subject))(live)
        words = (word for word in str(traced).split() if "0x" not in word and ".py" not in word)
        constants = [c for c in traced.consts if not jnp.issubdtype(c.dtype, jax.dtypes.prng_key)]
        return _digest(" ".join(words)), constants

    def matches(self, stored: list[Any]) -> bool:
        places = [
            i for i, leaf in enumerate(stored) if np.array_equal(leaf, _digest(repr(self.settings)))
        ]
        if not places:
            return False
        arguments, (text, *constants) = stored[: places[0]], stored[places[0] + 1 :]
        digest, known = self._traced()
        known += jax.tree.leaves(self.subject)
        if profile_of(self.model, self.design).external:
            known += jax.tree.leaves(_behaviour(self.model, trees.stack([self.design] * 2)))
        is_same_code = self.model.is_translated or np.array_equal(text, digest)
        return is_same_code and all(_is_among(leaf, known) for leaf in [*arguments, *constants])

    def caveats(self, stored: list[Any]) -> list[str]:
        if _is_among(self._traced()[0], stored):
            return []
        return [
            "The checkpoint has this run's key, settings and arrays, but is too old to confirm "
            "that the NumPyro model's code is unchanged. If you have edited it, give another path."
        ]


def of_problem(key: keys.Key, problem: Problem, settings: Any, proposal: Any) -> Identity:
    def trial(subject: Any) -> PyTree:
        _, problem, proposal = subject
        model, unit = problem.model, problem.space.draw_unit(keys.PILOT)
        design = problem.space.decode(unit)
        theta, weight = problem.belief.weighted_draw(keys.PILOT)
        data = model.draw_data(keys.PILOT, theta, design)
        outputs = [weight, model.summarise(data), model.prior.draw_theta(keys.PILOT)]
        if model.log_likelihood is not None:
            outputs.append(model.log_prob(data, theta, design))
        outputs += [
            part.exercise(model, data, theta, design) for _, part in problem.utility.summands()
        ]
        return outputs, proposal and proposal.propose(keys.PILOT, problem.space, unit, None)

    design = problem.space.decode(problem.space.naive())
    return Identity(problem.model, design, (key, problem, proposal), trial, settings)
