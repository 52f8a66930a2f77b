"""From the last candidates of a search to its `Result`."""

import math
from typing import Any

import numpy as np

from jaxdesign.core import trees
from jaxdesign.estimators import failures
from jaxdesign.estimators.measurement import Measurement
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.results.optimum import Alternative, Result
from jaxdesign.results.plan import Plan, Step
from jaxdesign.search.finals import ALONE, Standing
from jaxdesign.search.stage import Candidates
from jaxdesign.spaces import points

_HISTORY = ("stage", "simulations", "utility", "temperature", "ess", "acceptance_rate")
_INTERRUPTED = (
    "The search was interrupted. This is the best design so far, and its utility was not scored "
    "afresh: use jd.evaluate for that."
)


def history_of(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in _HISTORY}


def best_so_far(scorer: Scorer) -> Candidates | None:
    rows = [row for row in scorer.ledger.history if row.get("leader") is not None]
    if not rows:
        return None
    found = Measurement(
        value=np.array([rows[-1]["utility"]]),
        stderr=np.array([math.nan]),
        estimator=scorer.label,
        kind="estimate",
        bounds=None,
        batch_means=np.empty((1, 0)),
        doubts=[*scorer.doubts, _INTERRUPTED],
    )
    return Candidates(rows[-1]["leader"][None], measurement=tuple(found))


def result(candidates: Candidates, scorer: Scorer, steps: list[Step]) -> Result:
    assert candidates.measurement is not None
    space, ledger = scorer.space, scorer.ledger
    found = Measurement(*candidates.measurement)
    standing = Standing(*(candidates.standing or ALONE))
    utility = float(found.value[0])
    designs = space.decode(points.canonical(space, candidates.coded))
    finalists = [
        Alternative(design, utility - float(shortfall), float(shortfall), float(error))
        for design, shortfall, error in zip(
            trees.rows_of(designs), standing.shortfalls, standing.errors
        )
    ]
    crowd, log_weights = candidates.crowd or (candidates.coded, np.zeros(len(candidates.coded)))
    return Result(
        design=finalists[0].design,
        utility=utility,
        stderr=float(found.stderr[0]),
        estimator=found.estimator,
        kind=found.kind,
        bounds=found.bounds and (float(found.bounds[0][0]), float(found.bounds[1][0])),
        method=", ".join(dict.fromkeys(step.name for step in steps if step.is_search)),
        flat=standing.is_flat,
        runners_up=finalists[1:],
        modes=[finalist for finalist, is_mode in zip(finalists, standing.is_mode) if is_mode],
        population=space.decode(points.ordered(space, crowd)),
        log_weights=log_weights,
        history=history_of(ledger.history),
        num_simulations=ledger.num_simulations,
        num_failed=ledger.failures.num_failed,
        warnings=ledger.announce(
            [*found.doubts, *candidates.doubts, *failures.warnings(ledger.failures)]
        ),
        plan=Plan(steps),
        labels=space.labels,
        names=scorer.traits.problem.names.get("design"),
        run_axes=space.run_axes(),
        rows=space.chosen_rows(finalists[0].design),
        efficiency_bound=candidates.efficiency_bound,
    )
