"""A criterion on the posterior network (Barber and Agakov 2003; Foster et al. 2019).

The network learns from a stored bank of simulations, each at a design of its own, and is scored on
others. Its ratio to its own density of the belief serves as the critic of a contrastive bound
(van den Oord et al. 2018), which holds however poor the fit.
"""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.warps import Warp, fit_warp
from jaxdesign.estimators.fitted import contrast, network_fit
from jaxdesign.estimators.fitted.base import Fitted
from jaxdesign.estimators.fitted.encoding import Examples, Inputs
from jaxdesign.estimators.fitted.network import Heads, PosteriorNetwork
from jaxdesign.estimators.terms import Outcomes, Scores, targets_of
from jaxdesign.likelihoods.arrangement import design_rows, likely_places
from jaxdesign.likelihoods.emulator.simulations import Simulations, as_first_asked, simulated
from jaxdesign.models import programs
from jaxdesign.models.model import Model
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.information import Information
from jaxdesign.utilities.moments import Spreads

_NUM_CONTRASTS = 2048
_SATURATED = 0.05  # degeneracy beyond which the contrast understates the gain
_LEAST_ROWS = 16
# A gap between seen and unseen simulations is warned of beyond these nats, and this share.
_OVERFIT_NATS, _OVERFIT_SHARE = 0.15, 0.1


class Bank(NamedTuple):
    """Stored simulations."""

    thetas: np.ndarray  # flat
    designs: PyTree
    readings: np.ndarray
    truths: np.ndarray  # the criterion's targets
    is_held_out: np.ndarray

    @property
    def worked(self) -> np.ndarray:
        return trees.finite_rows((self.readings, self.truths))


@program(effort="none")
def _targets(
    criterion: Criterion, model: Model, subkeys: keys.Key, thetas: PyTree, designs: PyTree
) -> Array:
    return jax.vmap(functools.partial(criterion.target, model))(subkeys, thetas, designs)


class Learned(Fitted):
    _static: ClassVar[tuple[str, ...]] = (*Fitted._static, "num_inner")
    _host: ClassVar[tuple[str, ...]] = ("traits", "bank", "overfitting", "num_banks")
    label = "learned posterior"
    learns = True
    traits: Any
    bank: Bank | None = None  # if simulations are too few to be thrown away
    overfitting = 0.0
    num_banks = 0

    def __init__(self, criterion: Criterion, traits: Any) -> None:
        like, model = traits.problem.space.template(), traits.problem.model
        self.criterion, self.traits, self.num_inner = criterion, traits, 0
        self.num_classes = criterion.num_classes(traits.belief.template())
        self.places = likely_places(model.readings_template(like), like)
        self.network: Any = None  # until it is `trained`, as is the warp

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        return cls(part, traits)

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "lower bound" if self.criterion.is_in_nats else "estimate"

    def for_report(self) -> Self:
        if not self.measures_information:
            return self
        return self._replace(num_inner=self.criterion.option("num_inner", _NUM_CONTRASTS))

    def for_spreads(self) -> Self | None:
        if not (isinstance(self.criterion, Information) and self.criterion.is_about_everything):
            return None
        return self.for_report()._replace(criterion=Spreads(None, "auto", {}), num_inner=0)

    def richer(self) -> Self | None:
        """It is the same network, which the check then trains on more simulations."""
        return self if self.measures_information else None

    def doubt(self, degeneracy: float, bound_gap: float, value: float) -> str | None:
        if degeneracy > _SATURATED and self.criterion.option("num_inner"):
            return (
                "it understates the gain, because the inner sample is too small: each "
                f"simulated outcome is compared with only {self.num_inner:,} draws of the "
                "belief. Raise num_inner."
            )
        if self.is_overfitted(value):
            return (
                "the posterior was learned from so few simulations that it understates the "
                "utility. Raise the budget."
            )
        return None

    def is_overfitted(self, value: float) -> bool:
        share = _OVERFIT_SHARE * abs(value) * self.criterion.is_in_nats
        return self.overfitting > max(_OVERFIT_NATS, share)

    def simulations(self, batch_size: int) -> int:
        return batch_size if self.criterion.simulates_target else 0

    def stored(self) -> Any:
        if self.network is None:
            return None
        bank = self.bank and jax.tree.leaves(self.bank)
        return [self.network.stored(), tuple(self.warp), bank, self.overfitting, self.num_banks]

    def restored(self, stored: Any) -> Self:
        if stored is None:
            return self
        network, warp, leaves, overfitting, num_banks = stored
        layout = jax.tree.structure(Bank._make([0, self.traits.problem.space.template(), 0, 0, 0]))
        return self._replace(
            network=PosteriorNetwork.restored(network),
            warp=Warp(*warp),
            bank=leaves and jax.tree.unflatten(layout, leaves),
            overfitting=overfitting,
            num_banks=num_banks,
        )

    def inputs(self, readings: Array, designs: PyTree) -> Inputs:
        """With a design for each row of readings, or one for all."""
        xp, settings = trees.namespace(readings), design_rows(designs, len(self.places), True)
        own = trees.flatten_rows(designs)
        flat = xp.concatenate([readings, xp.broadcast_to(own, (len(readings), own.shape[1]))], 1)
        return Inputs.of(flat, readings[:, self.places], settings)

    def examples(self, bank: Bank) -> Examples:
        targets = bank.truths
        if not self.num_classes:
            levels = keys.generator(keys.PILOT).random(targets.shape)
            targets = self.warp.smeared(targets.astype(float), levels)
        return Examples(
            self.inputs(bank.readings, bank.designs), targets.astype(trees.real_dtype())
        )

    @property
    def most_rows(self) -> int:
        """Of one bank."""
        like = self.traits.problem.space.decode(self.traits.coded[0])
        width = self.places.size + design_rows(like, len(self.places)).size
        return max(network_fit.MOST_ELEMENTS // width, _LEAST_ROWS)

    def banked(self, key: keys.Key, simulations: Simulations, ledger: Ledger) -> Bank:
        thetas, designs, _, readings, _ = simulations
        count, real = len(readings), trees.real_dtype()
        ledger.spend(count * self.criterion.simulates_target)
        block = memory.rows_per_chunk(self.places.size, programs.BLOCK)
        if self.criterion.simulates_target and self.traits.profile.external:
            block = count  # as padding would be paid for
        call = functools.partial(_targets, self.criterion, self.traits.problem.model)
        truths = programs.in_blocks(
            call, block, keys.derive(key, np.arange(count)), thetas, designs
        )
        flat, is_held_out = trees.flatten_rows(thetas), network_fit.held_out_rows(count)
        return Bank(flat.astype(real), designs, readings.astype(real), truths, is_held_out)

    def _new_banks(self, key: keys.Key, designs: PyTree, ledger: Ledger, count: int) -> list[Bank]:
        traits, banks = self.traits, []
        if not self.num_banks and (earlier := traits.fair_simulations) is not None:
            banks.append(self.banked(keys.derive(key, 0), earlier, ledger))
        each = 1 + self.criterion.simulates_target
        count = min(count // each, ledger.affords(each), self.most_rows)
        if count >= _LEAST_ROWS or not (banks or self.num_banks):
            rows = np.arange(max(count, _LEAST_ROWS)) % trees.length(designs)
            thetas = programs.draws(traits.belief, keys.derive(key, 1), len(rows))
            inputs = keys.derive(key, 2), thetas, trees.take(designs, rows)
            name = f"bank {self.num_banks}"
            data_key, thetas, designs = as_first_asked(name, inputs, traits.calls, ledger)
            fresh = simulated(data_key, traits.calls, thetas, designs, ledger)
            banks.append(self.banked(keys.derive(key, 3), fresh, ledger))
        return banks

    def _fitted(self, bank: Bank) -> Self:
        usable, term = trees.take(bank, bank.worked), self
        if usable.is_held_out.all() or not usable.is_held_out.any() or len(usable.truths) < 4:
            theta = trees.unflatten(bank.thetas[0], self.traits.belief.template())
            raise all_failed(describe_draw(theta, trees.take(bank.designs, 0)))
        schedule, network = network_fit.AFRESH, self.network
        if is_afresh := network is None or self.bank is not None:  # as its size may need to grow
            term = self._replace(warp=fit_warp(usable.truths[None, :4096]))
        examples = term.examples(usable)
        if not is_afresh:
            schedule = schedule._replace(first_rate=0.5, length=schedule.length / 2)
        else:
            network = PosteriorNetwork.untrained(
                trees.take(examples, ~usable.is_held_out),
                self.num_classes or network_fit.NUM_COMPONENTS,
                is_of_label=bool(self.num_classes),
                is_diagonal=not self.criterion.needs_covariance,
            )
        fit = network_fit.fit_network(network, examples, usable.is_held_out, schedule, is_afresh)
        return term._replace(network=fit.network, overfitting=fit.overfitting)

    def trained(self, key: keys.Key, designs: PyTree, ledger: Ledger, count: int) -> Self:
        if not (banks := self._new_banks(key, designs, ledger, count)):
            return self
        bank = trees.concatenate([*filter(None, [self.bank]), *banks])
        bank = trees.take(bank, slice(-2 * self.most_rows, None))
        kept = None if self.traits.has_ample_simulations else bank
        return self._fitted(bank)._replace(bank=kept, num_banks=self.num_banks + 1)

    def regret(self, scored: np.ndarray, count: int) -> float:
        """Two standard errors of a difference, if each coordinate gets its share of `count`."""
        each = count / self.traits.problem.space.num_coordinates
        return 2 * float(np.nanstd(scored)) * (2 / each) ** 0.5

    def _contrasted(self, key: keys.Key, outcomes: Outcomes, heads: Heads, direct: Array) -> Scores:
        network = self.network

        def ratios(indices: Array) -> Array:
            subkeys = keys.derive(key, indices)
            thetas = over_rows(outcomes.belief.draw_theta, subkeys)
            points = targets_of(self.criterion, outcomes.model, subkeys, thetas, outcomes.design)
            points = self.warp.smeared(points, keys.uniform(subkeys[0], points.shape))
            after = jax.vmap(lambda point: network.log_posterior(heads, point[None]))(points)
            return contrast.ratios(after - network.log_marginal(points)[:, None] - direct)

        total = contrast.sum_over_inner(ratios, self.num_inner, direct)
        bounded = contrast.bounds(total, self.num_inner)
        if self.criterion.option("num_inner"):
            return Scores(bounded.values, degeneracy=bounded.degeneracy)
        # The direct bound has no ceiling, but leans on the learned density of the belief.
        return Scores(jnp.where(jnp.mean(bounded.degeneracy) > _SATURATED, direct, bounded.values))

    def judged(self, heads: Heads, targets: Array, truths: Array, designs: PyTree) -> Array:
        """Each row's posterior against its own truth, of which `targets` is the warped form."""
        network = self.network
        if self.num_classes:
            after, before = network.log_chances(heads)
            judge = jax.vmap(self.criterion.judge_classes, (0, None, 0))
            return judge(after, before, truths[:, 0].astype(jnp.int32))
        if self.measures_information:
            return network.log_posterior(heads, targets) - network.log_marginal(targets)
        mixtures, roots = network.posteriors(heads)
        return jax.vmap(self.judge)(mixtures, roots, truths, designs)

    def promised(self, heads: Heads, designs: PyTree) -> Array:
        """What each row's posterior expects to score. It is far quieter than what it does score."""
        if self.num_classes:
            chances = jnp.exp(self.network.log_chances(heads)[0].T)
            labels = jnp.arange(self.num_classes)[:, None, None] + 0 * chances[..., None]
            return (chances * jax.vmap(lambda x: self.judged(heads, x, x, designs))(labels)).sum(0)
        mixtures, roots = self.network.posteriors(heads)
        points, chances = jax.vmap(self._few_points, out_axes=1)(mixtures, roots)
        each = jax.vmap(lambda x: self.judged(heads, x, self.warp.inverse(x), designs))(points)
        return (chances * each).sum(axis=0)

    def _few_points(self, mixture: Gaussians, roots: Array) -> tuple[Array, Array]:
        """With each component's mean and variances, and their weights."""
        size = self.network.dimension
        if self.network.is_diagonal:  # whose scores are sums over the targets
            offsets = roots[:, None]
        else:
            offsets = size**0.5 * jnp.swapaxes(roots, 1, 2)
        points = mixture.means[:, None] + jnp.concatenate([offsets, -offsets], axis=1)
        chances = jnp.repeat(jnp.exp(mixture.log_weights), points.shape[1]) / points.shape[1]
        return points.reshape(-1, size), chances

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        readings, (targets, truths) = outcomes.summaries(), self.warped_targets(outcomes)
        usable = trees.finite_rows((readings, truths))
        readings, targets = trees.select(usable, (readings, targets), (0.0, 0.0))
        designs = trees.repeated(outcomes.design, len(usable))
        # The fit is held fixed under a gradient: at its optimum, its own change adds nothing.
        inputs = self.inputs(readings, jax.lax.stop_gradient(trees.repeated(outcomes.design, 1)))
        heads = self.network._replace(has_one_design=True).heads(inputs)
        scores = Scores(self.judged(heads, targets, truths, designs))
        if self.num_inner:
            scores = self._contrasted(key, outcomes, heads, scores.values)
        return scores._replace(values=trees.select(usable, scores.values, jnp.nan))
