"""Whether a checkpoint is of this run.

A run is known by its key, its settings, and what its functions return on stored inputs. That
survives a change of machine or of JAX. An external simulator is not called for this: a checkpoint
checks it against the simulations that it holds.
"""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import fingerprint, keys, tracing, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.checkpoint_files import FORMAT_VERSION, Stored
from jaxdesign.core.checkpoints import Verdict
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import PyTree
from jaxdesign.core.user_code import UserCode
from jaxdesign.models.external import External
from jaxdesign.models.model import Model
from jaxdesign.models.particles import Particles
from jaxdesign.models.prior import Belief, draw_many
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem
from jaxdesign.spaces.base import Space
from jaxdesign.spaces.discrete import Subset
from jaxdesign.utilities.base import Criterion, Utility

_NUM_PROBES, _NUM_EXTERNAL_PROBES = 256, 2
_MOST_STORED = 64  # numbers for each probe
_ROUNDING = 1e-4
_SAME_SAMPLE = 4  # standard errors between two runs of one sampler
_SAME_ARRAY = 1e-6
_MOST_SCORED = 2**17  # candidates; with more, a search in those coordinates needed 8 GB
DEFAULT = "<default>"  # in the settings, for a size where earlier releases stored their own guess


@program("probe")
def _probes(subject: PyTree, thetas: PyTree, *, probe: Callable[..., PyTree]) -> Array:
    def one(key: keys.Key, theta: PyTree) -> Array:
        flat = trees.flatten(jax.tree.map(jnp.asarray, probe(subject, key, theta)))
        return jnp.pad(flat, (0, -len(flat) % _MOST_STORED)).reshape(-1, _MOST_STORED).sum(axis=0)

    return over_rows(one, keys.derive(keys.PILOT, jnp.arange(trees.length(thetas))), thetas)


def _agree(stored: np.ndarray, found: Any) -> bool:
    """Up to rounding, which may tip one discrete draw in many."""
    if (stored.shape, stored.dtype) != (found.shape, found.dtype):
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


def _made_up(simulate: UserCode, key: Array, theta: PyTree, design: PyTree) -> PyTree:
    like = jax.eval_shape(lambda: simulate(key, theta, design))
    noise = 4 * keys.uniform(keys.from_user(key), (trees.size(like),))
    return trees.unflatten(noise + trees.flatten((theta, design)).mean(), like)


def _same_arrays(stored: list[np.ndarray], found: list[np.ndarray]) -> bool:
    return len(stored) == len(found) and all(
        old.shape == new.shape and np.allclose(old, new, _SAME_ARRAY, 0, equal_nan=True)
        for old, new in zip(stored, found)
    )


def _is_among(wanted: np.ndarray, arrays: list[np.ndarray]) -> bool:
    return any(np.array_equal(wanted, array) for array in arrays)


Probe = Callable[[PyTree, keys.Key, PyTree], PyTree]


@dataclasses.dataclass(frozen=True)
class Identity:
    """`probe(subject, key, theta)` must pass through each of the user's functions.

    Older files hold its outputs, so it cannot change. What it misses goes in `further_probe`.
    """

    key: keys.Key
    settings: Any
    model: Model
    design: PyTree
    beliefs: tuple[Belief, ...]
    subject: PyTree
    probe: Probe
    further_probe: Probe | None = None
    arrays: PyTree = None  # that the user gave
    first_settings: Any = None  # as format 1 had them
    is_search: bool = False
    calls_simulator: bool = False  # even if it is external

    @property
    def _is_external(self) -> bool:
        return profile_of(self.model, self.design).external

    def _spared(self, tree: PyTree) -> PyTree:
        """With made-up data in place of an external simulator's."""
        if self.calls_simulator or not self._is_external:
            return tree
        stand_in = jax.tree_util.Partial(_made_up, self.model.simulate)
        is_model = lambda node: isinstance(node, Model)  # noqa: E731
        return jax.tree.map(
            lambda x: x._replace(simulate=stand_in) if is_model(x) else x, tree, is_leaf=is_model
        )

    def _draws(self, belief: Belief) -> PyTree:
        count = _NUM_EXTERNAL_PROBES if self.calls_simulator and self._is_external else _NUM_PROBES
        return draw_many(self._spared(belief), keys.PILOT, count=count)

    def _described(self, belief: Belief) -> dict[str, Any]:
        if isinstance(belief, Particles):
            return {
                "moments": trees.flatten_rows(trees.stack([belief.mean(), belief.std()])),
                "ess": belief.ess,
                "shape": _shape_of(belief),
            }
        return {"draws": trees.flatten_rows(self._draws(belief))}

    def _outputs(self, thetas: PyTree, probe: Probe | None) -> np.ndarray | None:
        return probe and _probes(self._spared(self.subject), thetas, probe=probe)

    def _arrays(self) -> list[np.ndarray]:
        is_key = lambda x: jnp.issubdtype(tracing.shape_of(x).dtype, jax.dtypes.prng_key)  # noqa: E731
        leaves = jax.tree.leaves(self.arrays)
        return [np.asarray(jax.random.key_data(x) if is_key(x) else x) for x in leaves]

    def _wrapping(self) -> str | None:
        """A digest of the JAX code around an external simulator, which made-up data pass by."""
        if not self._is_external or isinstance(
            getattr(self.model.simulate, "original", None), External
        ):
            return None
        arguments = (keys.PILOT, self.model.prior.template(), self.design)
        traced = jax.make_jaxpr(self.model.draw_data)(*arguments)
        names = " ".join(equation.primitive.name for equation, _ in tracing.equations(traced))
        return hashlib.sha256(names.encode() + fingerprint.of_numbers(traced)).hexdigest()

    def describe(self) -> dict[str, Any]:
        thetas = self._draws(self.beliefs[-1])[0]
        return {
            "key": np.asarray(self.key),
            "settings": repr(self.settings),
            "beliefs": [self._described(belief) for belief in self.beliefs],
            "thetas": jax.tree.leaves(thetas),
            "outputs": self._outputs(thetas, self.probe),
            "further_outputs": self._outputs(thetas, self.further_probe),
            "arrays": self._arrays(),
            "wrapping": self._wrapping(),
        }

    def _has_settings_of(self, stored: Any) -> bool:
        pattern = re.escape(repr(self.settings)).replace(
            re.escape(repr(DEFAULT)), rf"({re.escape(repr(DEFAULT))}|\d+)"
        )
        return (
            np.array_equal(stored["key"], self.key)
            and re.fullmatch(pattern, stored["settings"]) is not None
            and ("arrays" not in stored or _same_arrays(stored["arrays"], self._arrays()))
            and trees.fits([x[0] for x in stored["thetas"]], self.beliefs[-1].template())
        )

    def _has_beliefs_of(self, stored: Any) -> bool:
        pairs = zip(stored["beliefs"], map(self._described, self.beliefs))
        return all(
            ("draws" in old) == ("draws" in new)
            and (
                _agree(old["draws"], new["draws"]) if "draws" in old else _is_same_sample(old, new)
            )
            for old, new in pairs
        )

    def _has_outputs_of(self, stored: Any) -> bool:
        thetas = jax.tree.unflatten(
            jax.tree.structure(self.beliefs[-1].template()), stored["thetas"]
        )
        probes = {"outputs": self.probe, "further_outputs": self.further_probe}
        return all(
            _agree(stored[name], self._outputs(thetas, probe))
            for name, probe in probes.items()
            if stored.get(name) is not None
        )

    def matches(self, stored: Any) -> bool:
        checks = (self._has_settings_of, self._has_beliefs_of, self._has_outputs_of)
        return all(check(stored) for check in checks)

    def judge(self, stored: Stored) -> Verdict:
        if stored.format_version == 1:  # a list of arrays, with the key and a digest of settings
            if self.is_search or not stored.state:
                return "too old"
            text = repr(self.first_settings or self.settings)
            digest = np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)
            has_settings = DEFAULT in text or _is_among(digest, stored.identity)
            is_same = has_settings and _is_among(self.key, stored.identity[:1])
            return "same settings" if is_same else "different"
        if not self._has_settings_of(stored.identity):
            return "different"
        is_old = stored.format_version < FORMAT_VERSION
        own = dataclasses.replace(self, calls_simulator=self.calls_simulator or is_old)
        if own.matches(stored.identity):
            return (
                "same" if stored.identity.get("wrapping") in (None, own._wrapping()) else "unsure"
            )
        has_own_generator = self._is_external and not own._has_outputs_of(own.describe())
        if has_own_generator and own._has_beliefs_of(stored.identity):
            return "same settings"
        is_upgraded = stored.jax_version != jax.__version__
        return "unsure" if is_upgraded and self._is_external else "different"


def _as_probed(space: Space) -> Space:
    """Stored probes drew a `Subset` by its scores, however long its list."""

    def changed(node: Any) -> Any:
        is_stored = isinstance(node, Subset) and not node.replace
        return node._replace(is_scored=node.cells.max() <= _MOST_SCORED) if is_stored else node

    return jax.tree.map(changed, space, is_leaf=lambda node: isinstance(node, Subset))


def _problem_probe(subject: tuple[Problem, Any], key: keys.Key, theta: PyTree) -> PyTree:
    problem, proposal = subject
    model, space = problem.model, _as_probed(problem.space)
    design = space.decode(point := space.draw_point(keys.derive(key, 0)))
    data = model.draw_data(keys.derive(key, 1), theta, design)
    return [
        design,
        model.summarise(data),
        model.log_likelihood and model.log_prob(data, theta, design),
        problem.utility.exercise(model, data, theta, design),
        proposal and proposal.propose(key, space, point, None),
    ]


def _further_problem_probe(subject: tuple[Problem, Any], key: keys.Key, theta: PyTree) -> PyTree:
    problem, _ = subject
    model, space = problem.model, _as_probed(problem.space)
    design = space.decode(space.draw_point(key))
    criteria = [part for _, part in problem.utility.summands() if isinstance(part, Criterion)]
    weights = [getattr(part, "where", None) for part in criteria]
    return [
        problem.space.allowed(design),
        model.prior.has_density and model.prior.log_density(theta),
        [part.target(model, key, theta, design) for part in criteria],
        [where(design) for where in weights if where is not None],
    ]


def _choices(part: Utility) -> list[Any]:
    """The usual `analysis` is left out, as stored checkpoints lack it."""
    pairs = ((name, getattr(part, name)) for name in part._static)
    return [value for name, value in pairs if (name, value) != ("analysis", "belief")]


def of_problem(
    key: keys.Key, problem: Problem, settings: Any, proposal: Any = None, arrays: PyTree = None
) -> Identity:
    parts = problem.utility.summands()
    kinds = [(type(part).__name__, _choices(part)) for _, part in parts]
    return Identity(
        key=key,
        settings=(settings, kinds, [float(factor) for factor, _ in parts]),
        model=problem.model,
        design=problem.space.template(),
        beliefs=(problem.model.prior, problem.belief),
        subject=(problem, proposal),
        probe=_problem_probe,
        further_probe=_further_problem_probe,
        arrays=(problem.space, problem.utility, arrays),
        first_settings=(settings, kinds),
    )


def _model_probe(subject: tuple[Model, Any], key: keys.Key, theta: PyTree) -> PyTree:
    model, space = subject[0], _as_probed(subject[1])
    design = space.decode(space.draw_point(keys.derive(key, 0)))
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
        probe=_model_probe,
        calls_simulator=True,
    )
