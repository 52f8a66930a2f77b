"""What the contrastive estimators of the information gain share."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.likelihoods.base import Likelihood
from jaxdesign.estimators.terms import Scores, Term, Training, Trial, copies, shielded
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief

# A gap between the bounds is warned of beyond this many nats, and this share of the gain.
_LOOSE_NATS, _LOOSE_SHARE = 0.15, 0.1
_SATURATED = 0.2  # the true draw's share of the sum, at which the upper bound says little


class Scene(NamedTuple):
    """A batch of outcomes, ready to be set against any theta."""

    likelihood: Likelihood
    trial: Trial
    setting: PyTree
    seen: PyTree

    @classmethod
    def of(cls, likelihood: Likelihood, key: keys.Key, trial: Trial) -> "Scene":
        setting = likelihood.setting(keys.derive(key, -1), trial.model, trial.design)
        return cls(
            likelihood,
            trial,
            setting,
            jax.vmap(lambda x: likelihood.read(trial.model, x))(trial.data),
        )

    def frozen(self) -> "Scene":
        setting, seen = jax.lax.stop_gradient((self.setting, self.seen))
        return self._replace(setting=setting, seen=seen)

    def log_prob(self, seen: PyTree, theta: PyTree) -> Array:
        return self.likelihood.log_prob(self.trial.model, self.setting, seen, theta)

    def own(self) -> Array:
        return over_rows(self.log_prob, self.seen, self.trial.thetas)

    def table(self, thetas: PyTree, shield: bool = False) -> Array:
        """Every outcome under each of `thetas`, with axes (theta, outcome)."""
        if not shield:
            return self.likelihood.table(self.trial.model, self.setting, self.seen, thetas)

        def row(setting: PyTree, theta: PyTree) -> Array:
            return self.likelihood.table(self.trial.model, setting, self.seen, copies(theta, 1))[0]

        return jax.vmap(row)(shielded(copies(self.setting, trees.length(thetas))), thetas)

    def each(self, thetas: PyTree, shield: bool = False) -> Array:
        """Each outcome under thetas of its own. These and the result have axes (outcome, draw)."""
        shape = jax.tree.leaves(thetas)[0].shape[:2]
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), thetas)
        seen = jax.tree.map(lambda leaf: jnp.repeat(leaf, shape[1], axis=0), self.seen)
        if not shield:
            return over_rows(self.log_prob, seen, flat).reshape(shape)
        rows = shielded((copies(self.setting, trees.length(flat)), seen))
        one = lambda *row: self.likelihood.log_prob(self.trial.model, *row)  # noqa: E731
        return over_rows(one, *rows, flat).reshape(shape)

    def own_and(self, thetas: PyTree, shield: bool = False) -> tuple[Array, Array]:
        """`own` and `each` in one call, which compiles the model once."""
        join = lambda own, more: jnp.concatenate([own[:, None], more], axis=1)  # noqa: E731
        logs = self.each(jax.tree.map(join, self.trial.thetas, thetas), shield)
        return logs[:, 0], logs[:, 1:]


def resampled(key: keys.Key, log_weights: Array, count: int) -> Array:
    """For each row of weights, `count` of its columns by systematic resampling."""
    running = jnp.cumsum(jax.nn.softmax(log_weights, axis=1), axis=1)
    levels = (jnp.arange(count)[None] + keys.uniform(key, (len(running), 1))) / count
    return (running[:, None, :-1] < levels[:, :, None]).sum(axis=2)


class Bounded(Term):
    _static: ClassVar[tuple[str, ...]] = ("is_report", "may_fail")
    _host: ClassVar[tuple[str, ...]] = ("make_guide",)
    name: ClassVar[str]
    num_picks = 2  # draws of each posterior that a pathwise gradient passes through
    make_guide: Any = None
    judges_on_report = True

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.is_report = self.may_fail = False

    def _with_traits(self, part: Any, traits: Any) -> Self:
        return self._replace(
            may_fail=traits.may_fail,
            make_guide=traits.guide_for(part) if self.likelihood.is_smooth_in_data else None,
        )

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.name + self.likelihood.suffix

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "estimate" if self.likelihood.is_exact else "lower bound"

    @property
    def has_bounds(self) -> bool:  # type: ignore[override]
        return self.likelihood.is_exact

    @property
    def learns(self) -> bool:  # type: ignore[override]
        return self.likelihood.learns

    @property
    def uses_likelihood(self) -> bool:  # type: ignore[override]
        return self.likelihood.is_exact

    @property
    def has_guide(self) -> bool:  # type: ignore[override]
        return self.make_guide is not None

    @property
    def has_pathwise_gradient(self) -> bool:  # type: ignore[override]
        return self.likelihood.is_smooth_in_data

    def has_score_gradient(self, model: Model) -> bool:
        return not self.likelihood.calls_simulator

    def inheriting(self, old: Any) -> Self:
        return self._replace(likelihood=getattr(old, "likelihood", self.likelihood))

    def trained(
        self,
        key: keys.Key,
        model: Model,
        belief: Belief,
        designs: PyTree,
        ledger: Ledger,
        schedule: Training,
    ) -> Self:
        return self._replace(
            likelihood=self.likelihood.trained(key, model, belief, designs, ledger, schedule)
        )

    def for_report(self) -> Self:
        # An exact likelihood scores alike in both uses, so they share a compiled program.
        return self._replace(is_report=not self.likelihood.is_exact)

    def guide(self) -> Term | None:
        return self.make_guide and self.make_guide()

    def _chosen(self, at_truth: Scores, averaged: Array, worked: Array) -> Scores:
        """`averaged` is quieter, but only the score at the true theta tests a fitted likelihood."""
        if self.is_report and not self.likelihood.is_exact:
            averaged, at_truth = (
                at_truth.values,
                at_truth._replace(bound_gap=averaged - at_truth.values),
            )
        return at_truth._replace(values=jnp.where(worked, averaged, jnp.nan))

    @abc.abstractmethod
    def _remedy(self) -> str:
        """Why the bound is loose, and what tightens it."""

    def doubt(self, collapse: float, bound_gap: float, value: float) -> str | None:
        is_loose = bound_gap > max(_LOOSE_NATS, _LOOSE_SHARE * abs(value))
        if collapse > _SATURATED or (is_loose and self.likelihood.is_exact):
            return f"it is a lower bound that understates the gain, because {self._remedy()}."
        if is_loose:
            return (
                f"the fitted likelihood promises {bound_gap:.2g} nats more than it gains on new "
                "simulations. Give the model a log_likelihood."
            )
        return None
