"""Each parameter's expected posterior standard deviation."""

import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators import assembly
from jaxdesign.estimators.choice import choose_for_spreads
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.estimators.terms import Training

_LEAST_BATCHES, _MOST_BATCHES = 4, 16
_NANOSECONDS = 1e9  # for each design

_spreads = program()(Estimator.spreads)


def _for_spreads(key: keys.Key, scorer: Scorer, designs: PyTree) -> Scorer:
    known = [term.for_spreads() for term in scorer.estimator.terms]
    if any(known):
        return assembly.with_terms(scorer, [next(filter(None, known))])
    kind, criterion = choose_for_spreads(scorer.traits)
    built = assembly.with_terms(scorer, [kind.build(criterion, scorer.traits).for_report()])
    return built.trained(
        key, designs, Training(min(assembly.TRAINING_DRAWS, scorer.traits.affordable))
    )


def expected_sds(key: keys.Key, scorer: Scorer, designs: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """And their errors, with axes (design, parameter)."""
    scorer = _for_spreads(keys.derive(key, -1), scorer, designs)
    count = int(np.clip(_NANOSECONDS / scorer.cost.nanoseconds, _LEAST_BATCHES, _MOST_BATCHES))
    means = [
        [
            _spreads(scorer.estimator, keys.derive(key, index), design, np.int32(index))
            for index in range(count)
        ]
        for design in trees.rows_of(designs)
    ]
    scorer.ledger.spend(*scorer.cost.times(count * len(means)))
    by_parameter = np.swapaxes(np.array(means, float), 1, 2)
    return by_parameter.mean(axis=2), standard_error(by_parameter)
