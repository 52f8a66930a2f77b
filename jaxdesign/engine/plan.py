"""Choosing the stages of a search from a problem's traits, and running them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

from jaxdesign.core import keys
from jaxdesign.core.struct import refilled
from jaxdesign.engine import anneal
from jaxdesign.engine.ascend import Ascend
from jaxdesign.engine.exchange import Exchange
from jaxdesign.engine.explore import Explore, Learn, Sharpen
from jaxdesign.engine.finals import Race, Score, Verify
from jaxdesign.engine.guide import Guide
from jaxdesign.engine.pool import Pool
from jaxdesign.engine.stage import Candidates, Stage
from jaxdesign.estimators.assembly import TRAINING_DRAWS
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.terms import Training
from jaxdesign.results.plan import ESTIMATOR, Step

_FEW_COORDINATES = 2  # which a dense scatter and exchange settle faster than a gradient compiles
_LEAST_JOBS_TO_CLIMB = 200
_QUIET = "the information matrix finds starts with little noise"


def _climb(scorer: Scorer, method: str) -> list[Stage]:
    is_spsa, estimator = method == "spsa", scorer.estimator
    stages: list[Stage] = [Sharpen(wants_gradient=not is_spsa)]
    if not is_spsa and any(term.has_guide for term in estimator.terms):
        stages += [
            Guide(share=0.35, reason=_QUIET),
            Sharpen(wants_gradient=True),
        ]
    stages.append(Ascend(share=0.4, most_rounds=3, use_spsa=is_spsa))
    if any(term.learns and not term.follows_design for term in estimator.terms):
        schedule = Training(TRAINING_DRAWS / 2, first_rate=0.5)
        stages.append(
            Learn(share=0.2, schedule=schedule, num_leaders=3, reason="again, near the leaders")
        )
    if (
        not any(term.follows_design for term in estimator.terms)
        or not scorer.space.continuous.all()
    ):
        stages.append(
            Exchange(
                share=0.3,
                num_incumbents=1,
                far_share=1.0,
                patience=2,
                reason="an ascent cannot move a point between clusters",
            )
        )
    closing = Ascend(
        share=0.7,
        num_starts=1,
        first_steps=64,
        first_rate=0.04,
        use_spsa=is_spsa,
        reason="to settle the leader: ",
    )
    return [*stages, Sharpen(wants_gradient=not is_spsa), closing]


def _refine(scorer: Scorer, method: str, options: dict[str, Any]) -> list[Stage]:
    num_real = scorer.space.continuous.sum()
    if method in anneal.OPTIONS:
        polish = Exchange(
            share=0.6, far_share=0.0, first_radius=0.08, reason="to polish each cluster"
        )
        return [
            Sharpen(),
            anneal.Anneal(share=0.55, method=method, options=options, reason="it was asked for"),
            polish,
        ]
    has_guide = any(term.has_guide for term in scorer.estimator.terms)
    if method == "auto" and not num_real and has_guide and not scorer.traits.profile.is_discrete:
        guide = Guide(
            share=0.4,
            climbs=False,
            stages=(Explore(share=0.1, jobs_each=2), Exchange(num_incumbents=8)),
            reason=_QUIET,
        )
        return [
            Sharpen(),
            guide,
            Exchange(share=0.5, num_incumbents=1, patience=2, reason="the space is discrete"),
        ]
    if method == "exchange":
        reason = "it was asked for"
    elif not num_real:
        reason = "the space is discrete"
    elif method != "auto":
        return _climb(scorer, method)
    elif scorer.jobs_left < _LEAST_JOBS_TO_CLIMB:
        reason = "the budget is too small for an ascent"
    elif num_real <= _FEW_COORDINATES and not any(t.follows_design for t in scorer.estimator.terms):
        reason = "there are few real coordinates"
    else:
        return _climb(scorer, method)
    return [Sharpen(), Exchange(share=0.75, reason=reason)]


def choose(scorer: Scorer, method: str, options: dict[str, Any]) -> list[Stage]:
    """The stages for a problem, each with its reason and its share of what is left."""
    score = Score(reason="the winner's draws so far have flattered it")
    if any(term.is_approximate for term in scorer.estimator.terms):
        score = Verify(reason="the search ran on an approximation")
    if any(term.pools for term in scorer.estimator.terms):
        return [Pool(share=0.88, reason="every simulation must serve every design"), score]
    is_small = scorer.space.num_coordinates <= _FEW_COORDINATES
    stages: list[Stage] = []
    if scorer.estimator.learns:
        stages.append(Learn(share=0.3, reason="one network serves every design"))
    everywhere = "the best design may lie anywhere, at any scale"
    stages.append(
        Explore(
            share=0.2 if is_small else 0.1, most_designs=512 if is_small else 96, reason=everywhere
        )
    )
    return [
        *stages,
        *_refine(scorer, method, options),
        Race(share=0.5, reason="the finalists must beat each other and the even design"),
        score,
    ]


def estimator_steps(scorer: Scorer) -> list[Step]:
    reasons = [
        f"{term.label}, because {ladder[0].reason}"
        for term, ladder in zip(scorer.estimator.terms, scorer.rungs)
    ]
    return [
        Step(
            ESTIMATOR,
            "; ".join(dict.fromkeys(reasons)),
            num_simulations=scorer.ledger.num_simulations,
        )
    ]


def _outcome(
    stage: Stage, key: keys.Key, candidates: Candidates, scorer: Scorer
) -> tuple[Candidates, Scorer]:
    if stage.changes_terms:
        return stage(key, candidates, scorer)

    def compute() -> Any:
        moved, trained = stage(key, candidates, scorer)
        return vars(moved), jax.tree.leaves(
            trained.estimator.terms
        ) if trained.estimator.learns else None

    fields, leaves = scorer.ledger.section(compute)
    if leaves is not None:
        scorer = scorer.replace(
            estimator=scorer.estimator._replace(terms=refilled(scorer.estimator.terms, leaves))
        )
    return Candidates(**fields), scorer


def run(
    key: keys.Key,
    stages: Sequence[Stage],
    candidates: Candidates,
    scorer: Scorer,
    steps: list[Step],
) -> Candidates:
    """Each stage is added to `steps` as it ends, so that Ctrl-C leaves an account."""
    ledger = scorer.ledger
    for index, stage in enumerate(stages):
        before = ledger.num_simulations
        ledger.stage(stage.title(scorer))
        reason = stage.why(scorer)
        with ledger.within(stage.share):
            candidates, scorer = _outcome(
                stage, keys.derive(key, index), dataclasses.replace(candidates, note=""), scorer
            )
        if reason or candidates.note:
            steps.append(
                Step(ledger.stage_name, reason, candidates.note, ledger.num_simulations - before)
            )
        if ledger.checkpoint and ledger.history:
            designs = scorer.space.decode(candidates.units[:32])
            ledger.checkpoint.milestone = {"stage": stage.name, "designs": jax.tree.leaves(designs)}
    return candidates
