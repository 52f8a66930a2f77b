"""One term of a utility, bound to a way of computing it: the class that an estimator extends."""

import abc
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxdesign.core import hardware, keys
from jaxdesign.core.batching import over_rows
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief
from jaxdesign.utilities.base import Criterion, Plain

# A pathwise gradient moves the data with the design. A score-function gradient holds them fixed.
Gradient = Literal["pathwise", "score"]

# A gap between the bounds is warned of beyond this many nats, and this share of the gain.
_LOOSE_NATS, _LOOSE_SHARE = 0.15, 0.1
_SATURATED = 0.2  # the true draw's share of the sum, at which the upper bound says little
_MEAN_DRAWS = 8192  # of a belief, within a kernel


class Outcomes(NamedTuple):
    """Replicates of the experiment at one design."""

    model: Model
    belief: Belief  # unweighted: inner samples and banks come from it
    design: PyTree
    subkeys: keys.Key
    thetas: PyTree
    data: PyTree
    batch_index: Array = None  # if batches must be independent, which shows in their spread

    def summaries(self) -> Array:
        return jax.vmap(self.model.summarise)(self.data)

    def targets(self, criterion: Criterion) -> Array:
        return targets_of(criterion, self.model, self.subkeys, self.thetas, self.design)

    def levels(self, stream: int, width: int) -> Array:
        """Uniforms tied to each replicate, so that its score is a function of its key."""
        return jax.vmap(lambda key: keys.uniform(key, (width,)))(keys.derive(self.subkeys, stream))


class Differentiation(NamedTuple):
    """How a gradient is taken."""

    holds_data: Array  # True for a score-function gradient; a trace may decide it from the data
    reaches_belief: bool = False  # whether the belief's own arrays need theirs, by its density
    may_fail: bool = False  # if so, each draw is shielded from the others' NaNs


def targets_of(
    criterion: Criterion, model: Model, subkeys: keys.Key, thetas: PyTree, design: PyTree
) -> Array:
    one = lambda key, theta: criterion.target(model, key, theta, design)  # noqa: E731
    return over_rows(one, keys.derive(subkeys, 2), thetas)


def mean_target(criterion: Criterion, model: Model, belief: Belief) -> Array:
    """Over the draws at which it is finite. It must not depend on the design."""
    rows = jnp.arange(_MEAN_DRAWS)
    thetas = jax.lax.stop_gradient(belief.draws_at(keys.PILOT, rows))
    targets = targets_of(criterion, model, keys.derive(keys.PILOT, rows), thetas, None)
    return jnp.nanmean(jnp.where(jnp.isfinite(targets), targets, jnp.nan), axis=0)


def simulate_outcomes(
    model: Model, belief: Belief, design: PyTree, subkeys: keys.Key, thetas: PyTree = None
) -> Outcomes:
    if thetas is None:
        thetas = over_rows(belief.draw_theta, keys.derive(subkeys, 0))
    data = model.draw_data_rows(keys.derive(subkeys, 1), thetas, design)
    return Outcomes(model, belief, design, subkeys, thetas, data)


@jax.custom_vjp
def _finite_slope(leaf: Array) -> Array:
    return leaf


_finite_slope.defvjp(
    lambda leaf: (leaf, None), lambda _, slope: (jnp.where(jnp.isfinite(slope), slope, 0),)
)


def shielded(rows: PyTree) -> PyTree:
    """The same rows, whose gradients are zero where they would be NaN.

    Give each draw a copy of what it shares, and a failed solve cannot spoil the others' sum.
    """
    is_real = lambda leaf: jnp.issubdtype(leaf.dtype, jnp.floating)  # noqa: E731
    return jax.tree.map(lambda leaf: _finite_slope(leaf) if is_real(leaf) else leaf, rows)


def centred(values: Array) -> Array:
    """Less their mean, which a score-function gradient takes as its baseline; 0 where they fail."""
    worked = jnp.isfinite(values)
    mean = jnp.where(worked, values, 0).sum() / jnp.maximum(worked.sum(), 1)
    return jax.lax.stop_gradient(jnp.where(worked, values - mean, 0))


class Scores(NamedTuple):
    """Each has an entry for each replicate, or is one number for all."""

    values: Any
    bound_gap: Any = 0.0  # how much higher the value may be: the upper bound less the lower
    degeneracy: Any = 0.0  # the weight of the heaviest inner draws: near 1 when too few count


def loose_bound(degeneracy: float, bound_gap: float, value: float) -> bool:
    """Whether a contrastive bound with these mean diagnostics deserves a warning."""
    return degeneracy > _SATURATED or bound_gap > max(_LOOSE_NATS, _LOOSE_SHARE * abs(value))


class Term(Struct, abc.ABC):
    """An estimator of one summand. `scores` and `surrogate` are pure; the rest choose its sizes."""

    label = "Monte Carlo"  # for `Result.estimator`
    kind = "estimate"  # or "lower bound"
    is_smooth = True  # whether its derivative in the design means anything
    learns = False  # whether it must be `trained` on the designs that it will score
    is_free = False  # whether a fit stands in for the simulator, so that no budget limits it
    search_error = 0.0  # what such a fit's own noise may cost the design that is chosen on it
    offset_error = 0.0  # of a constant that it subtracts
    uses_likelihood = False  # the model's own, which is then checked against the simulator
    is_in_pieces = False  # whether `scores` calls only pieces, and so can run without a trace
    reads_data = True  # if not, the replicates are thetas alone, and nothing is simulated

    @classmethod
    @abc.abstractmethod
    def build(cls, part: Any, traits: Any) -> Self:
        """The term for one summand of a utility, in a problem with these `Traits`."""

    @abc.abstractmethod
    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        """The utility of each replicate. `key` is for the draws that the replicates share."""

    def surrogate(
        self, key: keys.Key, outcomes: Outcomes, how: Differentiation
    ) -> tuple[Scores, Array]:
        """The scores, and for each replicate a number whose mean gradient is the utility's."""
        scores, model = self.scores(key, outcomes), outcomes.model
        log_densities: Array = 0.0
        if self.reads_data and model.log_likelihood is not None and how.holds_data is not False:
            rows = (outcomes.data, outcomes.thetas, outcomes.design)
            own = jax.vmap(model.log_prob, (0, 0, None))(*rows)
            log_densities = jnp.where(how.holds_data, own, 0)
        if how.reaches_belief:
            log_densities += jax.vmap(outcomes.belief.log_density)(outcomes.thetas)
        return scores, scores.values + centred(scores.values) * log_densities

    def spreads(self, key: keys.Key, outcomes: Outcomes) -> Array:
        """Each replicate's posterior sds. By default they are its scores for `Spreads`."""
        return self.scores(key, outcomes).values

    def for_round(self, key: keys.Key, outcomes: Outcomes, earlier: PyTree, count: Array) -> Self:
        """A copy with what all of a live round's designs share, after `count` `earlier` ones.

        The outcomes have their thetas, but no design or data yet.
        """
        return self

    def trained(self, key: keys.Key, designs: PyTree, ledger: Ledger, count: int) -> Self:
        """A copy that has learned more about these designs, from at most `count` simulations."""
        return self

    def with_fixed_counts(self) -> Self:
        """A copy whose loops have fixed counts, as a gradient needs and an accelerator prefers."""
        return self

    @property
    def batch_size(self) -> int | None:
        """The number of replicates that suits it, if it cares."""
        return None

    @property
    def num_stored(self) -> int | None:
        """Its replicates, if it has only so many. A batch of them all has no noise."""
        return None

    @property
    def num_compared(self) -> int:
        """The draws of the belief that each replicate's data are weighed against."""
        return 0

    @property
    def elements_per_replicate(self) -> int:
        """Of the arrays that it holds at once."""
        return min(self.num_compared, hardware.NARROW.inner_block)

    def simulations(self, batch_size: int) -> int:
        """In a batch, besides those of the replicates' own data."""
        return 0

    def stored(self) -> Any:
        """What it has learned or been sharpened to, as arrays in plain containers."""
        return None

    def restored(self, stored: Any) -> Self:
        """A copy as it was when it was `stored`. It raises ValueError if that does not fit."""
        return self

    def for_report(self) -> Self:
        """A copy whose value is right in itself, where a search needs only differences."""
        return self

    def richer(self) -> Self | None:
        """A copy that can fit more. What it gains shows what this one misses."""
        return None

    def for_spreads(self) -> Self | None:
        """A copy that gives each parameter's posterior sd, if this term knows enough for that."""
        return None

    def doubt(self, degeneracy: float, bound_gap: float, value: float) -> str | None:
        """What is wrong with a value that has these mean diagnostics, and the remedy."""
        return None


class Direct(Term):
    """The user's own function of each replicate."""

    def __init__(self, utility: Plain) -> None:
        self.utility = utility

    @classmethod
    def build(cls, part: Plain, traits: Any) -> Self:
        return cls(part)

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        one = lambda data, theta: self.utility.value(data, theta, outcomes.design)  # noqa: E731
        return Scores(jnp.asarray(jax.vmap(one)(outcomes.data, outcomes.thetas)))

    @property
    def reads_data(self) -> bool:  # type: ignore[override]
        return self.utility.reads_data
