"""Each parameter's expected posterior standard deviation."""

import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators import assembly
from jaxdesign.estimators.choice import choose_estimator
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.quantities import Quantities
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.models.model import Model
from jaxdesign.utilities.information import Information
from jaxdesign.utilities.moments import Spreads

_FREE_DRAWS = 2048  # from an emulator, whose batches are small: a skewed sd to about 1%


class _SpreadsOf(Spreads):
    def __init__(self, quantities: Quantities) -> None:
        super().__init__(None, "auto", {})
        self.quantities = quantities

    def target(self, model: Model, key: keys.Key, theta: PyTree, design: PyTree) -> Array:
        return self.quantities.target(model, key, theta, design)


def _for_spreads(key: keys.Key, scorer: Scorer, designs: PyTree) -> Scorer:
    term = next(filter(None, (term.for_spreads() for term in scorer.terms)), None)
    scorer = scorer.replace(factors=(1.0,), offset=0.0)
    if term is not None:
        return scorer.with_terms([term])
    traits, criterion = scorer.traits, Spreads(None, "auto", {})
    term = choose_estimator(criterion, traits).term.build(criterion, traits).for_report()
    if type(term) is ImportanceSampling:
        # How narrow the posteriors are shows in the gain, which is one number.
        gain = ImportanceSampling.build(
            Information(None, "belief", "auto", {}), traits
        ).for_report()
        return _for_spreads(key, assembly.sharpened(scorer.with_terms([gain]), designs), designs)
    return scorer.with_terms([term]).trained(key, designs)


def expected_sds(
    key: keys.Key, scorer: Scorer, designs: PyTree, quantities: Quantities | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """And their errors, with axes (design, parameter).

    Other `quantities` follow the parameters, if the posteriors are weighted draws.
    """
    scorer = _for_spreads(keys.derive(key, -1), scorer, designs)
    if quantities is not None and quantities.parts and scorer.samplers:
        scorer = scorer.with_terms([scorer.terms[0]._replace(criterion=_SpreadsOf(quantities))])
    count = scorer.traits.profile.defaults.spread_batches
    if scorer.is_free:
        count = _FREE_DRAWS // scorer.batch_size
    count = max(min(count, scorer.jobs_in_budget // trees.length(designs)), 2)
    by_parameter = np.swapaxes(scorer.spreads(key, designs, count), 1, 2)
    sds, errors = by_parameter.mean(axis=2), standard_error(by_parameter)
    if (table := scorer.traits.problem.model.table) is not None:
        # The network's sds have little noise, but only the held-out rows vouch for them.
        errors = np.hypot(errors, sds / (2 * (table.num_rows - table.num_seen)) ** 0.5)
    return sds, errors
