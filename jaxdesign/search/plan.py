"""Choosing the stages of a search from a problem's traits, and running them."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.checkpoint_files import SEARCH
from jaxdesign.core.ledger import OverBudget
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.information.classical import Classical
from jaxdesign.estimators.information.laplace import FirstOrderGain
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.models.defaults import Defaults, Scoring
from jaxdesign.models.profile import profile_of
from jaxdesign.results.plan import ESTIMATOR, Step
from jaxdesign.search import anneal, progress
from jaxdesign.search.ascend import Ascend
from jaxdesign.search.check import Check
from jaxdesign.search.exchange import Exchange
from jaxdesign.search.explore import Explore, Learn, Sharpen
from jaxdesign.search.finals import Race, Score, Verify
from jaxdesign.search.refit import Refit
from jaxdesign.search.stage import Candidates, Stage
from jaxdesign.search.table_search import TableSearch

_FEW_COORDINATES = 2  # which a dense scatter and exchange settle faster than a gradient compiles
_LEAST_JOBS_TO_CLIMB = 200
_LEAST_SCORED = 2  # batches, which every stage leaves for the winner's value and its error


def _is_table_rough(scorer: Scorer) -> bool:
    """Discrete data are far from normal, so the table's optimum is a little off."""
    is_real = any(not term.is_free for term in scorer.samplers)
    return is_real and scorer.traits.profile.is_discrete and bool(scorer.space.continuous.any())


def _climb(scorer: Scorer, is_spsa: bool) -> list[Stage]:
    stages = [
        Sharpen(wants_gradient=not is_spsa),
        Ascend(share=0.4, most_rounds=3, use_spsa=is_spsa),
    ]
    if not scorer.learns or not scorer.space.continuous.all():
        reason = "small steps cannot move a run from one cluster of runs to another"
        exchange = Exchange(share=0.3, num_incumbents=1, reason=reason)
        if scorer.space.continuous.all():  # or else whole numbers still need their short steps
            exchange = dataclasses.replace(exchange, far_share=1.0, patience=2)
        stages.append(exchange)
    closing = Ascend(
        share=0.5,
        num_starts=1,
        first_steps=64,
        first_rate=0.04,
        use_spsa=is_spsa,
        reason="to settle the leader: ",
    )
    return [*stages, Sharpen(wants_gradient=not is_spsa), closing]


def _why_exchange(scorer: Scorer, method: str) -> str | None:
    """None if an ascent suits the problem better."""
    num_real = scorer.space.continuous.sum()
    if method == "exchange":
        return "it was asked for"
    if not num_real:
        return "the space is discrete"
    if method != "auto":
        return None
    if scorer.learns and scorer.is_free:
        return "a forecast of the utility costs no simulations"
    if scorer.jobs_left < _LEAST_JOBS_TO_CLIMB:
        return "the budget is too small to follow gradients"
    if num_real <= _FEW_COORDINATES and not scorer.learns:
        return "the design has only one or two continuous numbers"
    return None


def _refine(scorer: Scorer, method: str, options: dict[str, Any]) -> list[Stage]:
    if method in anneal.OPTIONS:
        return [
            Sharpen(),
            anneal.Anneal(share=0.55, method=method, options=options, reason="it was asked for"),
            Exchange(share=0.6, far_share=0.0, first_radius=0.08, reason="to polish each cluster"),
        ]
    if reason := _why_exchange(scorer, method):
        return [Sharpen(), Exchange(share=0.75, reason=reason)]
    return _climb(scorer, is_spsa=method == "spsa")


def _while_learning(scorer: Scorer, refinement: list[Stage]) -> list[Stage]:
    """The network learns again near the leaders, before the refinement and during it."""
    near = Learn(radius=0.15, training_share=0.35, reason="it matters most near the best designs")
    last = dataclasses.replace(near, radius=0.08, training_share=0.5, is_last=True)
    *earlier, closing = refinement
    if isinstance(closing, Exchange):  # which is then all of the refinement
        earlier.append(dataclasses.replace(closing, share=closing.share / 2))
    return [near, *earlier, last, closing]


def _after_table(scorer: Scorer) -> list[Stage]:
    """The check of its optimum, which first gets a last refinement if it is known to be rough."""
    *_, sharpen, last = _refine(scorer, "auto", {})
    stages = [Sharpen(), Check(share=0.3, follows_table=True)]
    if _is_table_rough(scorer):
        stages[:1] = [sharpen, dataclasses.replace(last, share=0.2, follows_table=True)]
    return stages


def _has_matrix(scorer: Scorer) -> bool:
    return any(isinstance(t, ImportanceSampling | Classical | FirstOrderGain) for t in scorer.terms)


def _starts(scorer: Scorer, method: str) -> list[Stage]:
    """The stages that look over the whole space."""
    stages: list[Stage] = []
    table = TableSearch(reason="the information matrix finds good designs at little cost")
    if scorer.learns:
        stages.append(Learn(reason="one network learns the posterior for every design"))
    if method not in anneal.OPTIONS and scorer.is_emulated:
        assert scorer.traits.emulation is not None
        reason = "to see where the next simulations should go"
        is_markov = scorer.traits.emulation.emulator.is_markov
        stages.append(
            Explore(share=0.15, most_designs=48, jobs_each=2, reason=reason)
            if is_markov
            else dataclasses.replace(table, is_rough=True, reason=reason)
        )
        stages.append(Refit(reason="the emulator matters most near the best designs"))
    if _has_matrix(scorer) and method not in anneal.OPTIONS:
        stages.append(table)
        stages += _after_table(scorer) if method == "auto" else []
    is_dense = scorer.space.num_coordinates <= _FEW_COORDINATES
    is_dense |= scorer.learns and scorer.is_free
    count = 512 if is_dense else 96
    reason = "the best design may lie anywhere, at any scale"
    return [*stages, Explore(share=0.2 if is_dense else 0.1, most_designs=count, reason=reason)]


def choose(scorer: Scorer, method: str, options: dict[str, Any]) -> list[Stage]:
    """The stages for a problem, each with its reason and its share of what is left."""
    score = Score(reason="the draws that chose the winner favour it, so it is scored on new ones")
    if any(isinstance(term, FirstOrderGain) for term in scorer.terms):
        score = Verify(reason="the search ran on an approximation")
    race = Race(
        share=0.5,
        reason="the best few designs and an evenly spread one are compared on the same draws",
    )
    refinement = _refine(scorer, method, options)
    if scorer.learns and method not in anneal.OPTIONS:
        refinement = _while_learning(scorer, refinement)
    return [*_starts(scorer, method), *refinement, Check(share=0.6), race, score]


def estimator_steps(scorer: Scorer) -> list[Step]:
    reasons = (f"{term.label}, because {why}" for term, why in zip(scorer.terms, scorer.reasons))
    spent = scorer.ledger.num_simulations
    return [Step(ESTIMATOR, "; ".join(dict.fromkeys(reasons)), num_simulations=spent)]


def _cap_batches(scorer: Scorer) -> None:
    """From now on. A budget is the cap instead, unless it does not pay for the batches."""
    ledger, batches = scorer.ledger, math.inf
    if ledger.budget == math.inf or scorer.is_free:
        scoring: Scoring = "fitted"
        if scorer.is_plain:
            scoring = "plain"
        elif scorer.traits.purpose != "chain" and _has_matrix(scorer):
            scoring = "sampled"
        sizes = (scorer.space.num_coordinates, scorer.batch_size, scorer.num_compared)
        emulators = (term.model for term in scorer.samplers if term.is_emulated)
        defaults = profile_of(next(emulators, scorer.model), scorer.space.template()).defaults
        if scorer.learns and scorer.is_free:  # whose cost is a network's, and not the model's
            defaults = Defaults.of_cheap_model()
        batches = defaults.search_batches(scoring, *sizes)
    ledger.limit = ledger.limit._replace(batches=ledger.spent.batches + batches)


class Search:
    """Runs the stages. Each is added to `steps` as it ends, so that Ctrl-C leaves an account."""

    def __init__(self, key: keys.Key, scorer: Scorer, method: str, options: dict[str, Any]) -> None:
        self.key, self.method, self.options = key, method, options
        self.steps = estimator_steps(scorer)
        self._start(scorer)

    def _start(self, scorer: Scorer) -> None:
        self.scorer, self.passed = scorer, list[str]()
        self._plan()

    def _plan(self) -> None:
        _cap_batches(self.scorer)
        self.stages = choose(self.scorer, self.method, self.options)

    def _run(self, stage: Stage, candidates: Candidates) -> Candidates:
        scorer, ledger = self.scorer, self.scorer.ledger
        reserve = _LEAST_SCORED * scorer.for_report().simulations if self.stages else 0
        key, candidates = keys.derive(self.key, len(self.passed)), candidates.replace(note="")
        try:
            with ledger.within(stage.share, reserve):
                candidates, self.scorer = stage(key, candidates, scorer)
        except OverBudget:
            if not self.stages:
                raise
            candidates = candidates.replace(note="the budget could not pay for it")
            if not ledger.history and isinstance(stage, Explore | Learn):
                raise
        if self.scorer.traits is not scorer.traits:  # the plan rested on a wrong finding
            self._plan()
        return candidates

    def _resumed(self, stored: dict[str, Any]) -> Candidates:
        for name in stored["stages"]:
            if not self.stages or self.stages[0].name != name:
                raise ValueError("The stored search had other stages.")
            if (stage := self.stages.pop(0)).builds_scorer:
                self._run(stage, Candidates(stored["candidates"]["coded"]))
            self.passed.append(name)
        candidates, self.scorer = progress.restored(stored, self.scorer, self.steps)
        return candidates

    def _begun(self, first: Candidates) -> Candidates:
        """Where a checkpoint left off, if there is one."""
        scorer, ledger = self.scorer, self.scorer.ledger
        if ledger.checkpoint is None or not (stored := ledger.checkpoint.state.get(SEARCH)):
            return first
        account = ledger.account()
        if "stages" in stored:
            with contextlib.suppress(ValueError):
                return self._resumed(stored)
        ledger.restore(account)
        self._start(scorer)
        ledger.checkpoint.set_aside(
            "is of a version with other steps, so the search goes on from its best designs."
        )
        coded = np.concatenate([progress.best_coded(stored, scorer.space), first.coded])
        return first.replace(coded=coded)

    def __call__(self, first: Candidates) -> Candidates:
        candidates, ledger = self._begun(first), self.scorer.ledger
        while self.stages:
            stage = self.stages.pop(0)
            is_over = candidates.is_settled and stage.is_search
            if not is_over and (candidates.may_settle or not stage.follows_table):
                before, title = ledger.num_simulations, stage.title(self.scorer)
                ledger.stage(title)
                reason = stage.why(self.scorer)
                candidates = self._run(stage, candidates)
                if (spent := ledger.num_simulations - before) or reason or candidates.note:
                    self.steps.append(Step(title, reason, candidates.note, spent))
            self.passed.append(stage.name)
            progress.keep(self.passed, candidates, self.scorer, self.steps)
        return candidates
