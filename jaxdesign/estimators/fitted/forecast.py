"""A learned posterior for a search that has too few simulations to try its designs.

Each stored simulation says what the posterior network expects of one design and one theta. A second
fit of the same kind forecasts that from them, and the search runs on the forecast at no cost.
"""

import functools
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import describe_draw
from jaxdesign.core.ledger import Failures, Ledger
from jaxdesign.core.networks import Schedule
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.fitted import network_fit
from jaxdesign.estimators.fitted.encoding import Examples, Inputs
from jaxdesign.estimators.fitted.learned import Bank, Learned
from jaxdesign.estimators.fitted.network import PosteriorNetwork
from jaxdesign.estimators.terms import Outcomes, Scores
from jaxdesign.likelihoods.arrangement import design_rows, likely_num_rows
from jaxdesign.models.programs import in_blocks

_QUIET = Schedule(precision=3.0, length=0.25)  # as promises have little noise to overfit


@program(effort="light")
def _appraised(term: Learned, examples: Examples, bank: Bank) -> tuple[Array, Array]:
    heads = term.network.heads(examples.inputs)
    scored = term.judged(heads, examples.targets, bank.truths, bank.designs)
    return term.promised(heads, bank.designs), scored


def appraised(term: Learned, bank: Bank) -> tuple[np.ndarray, np.ndarray]:
    """What each simulation's posterior expects to score, and what it does."""
    examples = term.examples(bank)
    block = network_fit.rows_per_block(examples.inputs)
    return in_blocks(functools.partial(_appraised, term), block, examples, bank)


def _inputs(thetas: Array, designs: PyTree) -> Inputs:
    flat = trees.namespace(thetas).concatenate([thetas, trees.flatten_rows(designs)], axis=1)
    num_runs = likely_num_rows(jax.tree.map(lambda leaf: leaf[0], designs), 0)
    runs = design_rows(designs, num_runs, is_batch=True)
    return Inputs.of(flat, runs, runs)


class Forecast(Learned):
    _static: ClassVar[tuple[str, ...]] = (*Learned._static, "is_free")
    _host: ClassVar[tuple[str, ...]] = (*Learned._host, "search_error")

    def __init__(self, criterion: Any, traits: Any) -> None:
        super().__init__(criterion, traits)
        self.is_free = True
        self.forecast: Any = None

    @property
    def reads_data(self) -> bool:  # type: ignore[override]
        return not self.is_free

    def simulations(self, batch_size: int) -> int:
        return 0 if self.is_free else super().simulations(batch_size)

    def for_report(self) -> Self:
        return super().for_report()._replace(is_free=False)

    def stored(self) -> Any:
        return [super().stored(), self.forecast and self.forecast.stored(), self.search_error]

    def restored(self, stored: Any) -> Self:
        own, forecast, error = stored
        forecast = forecast and PosteriorNetwork.restored(forecast)
        return super().restored(own)._replace(forecast=forecast, search_error=error)

    def _with_floor(self, bank: Bank, promised: np.ndarray, ledger: Ledger) -> np.ndarray:
        """The first bank covers the whole space, so it is the pilot that fixes the floor."""
        values, failures = np.full(len(bank.truths), np.nan), ledger.failures
        values[bank.worked] = promised
        if not len(failed := np.flatnonzero(~np.isfinite(values))):
            return values
        floor = values[np.isfinite(values)].min() if failures.floor is None else failures.floor
        theta = trees.unflatten(bank.thetas[failed[0]], self.traits.belief.template())
        example = describe_draw(theta, trees.take(bank.designs, failed[0]))
        ledger.failures = Failures(len(values), len(failed), example, float(floor))
        return np.where(np.isfinite(values), values, floor)

    def trained(self, key: keys.Key, designs: PyTree, ledger: Ledger, count: int) -> Self:
        term = super().trained(key, designs, ledger, count)
        if term is self or not self.is_free:
            return term
        bank = term.bank
        assert bank is not None
        promised, scored = appraised(term, trees.take(bank, bank.worked))
        values = self._with_floor(bank, promised, ledger).astype(trees.real_dtype())
        examples = Examples(_inputs(bank.thetas, bank.designs), values[:, None])
        network = PosteriorNetwork.untrained(examples, num_components=1)
        fit = network_fit.fit_network(network, examples, bank.is_held_out, _QUIET, may_shrink=False)
        return term._replace(forecast=fit.network, search_error=term.regret(scored, len(scored)))

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        if not self.is_free:
            return super().scores(key, outcomes)
        thetas = trees.flatten_rows(outcomes.thetas)
        inputs = _inputs(thetas, trees.repeated(outcomes.design, len(thetas)))
        return Scores(self.forecast.posteriors(self.forecast.heads(inputs))[0].means[:, 0, 0])
