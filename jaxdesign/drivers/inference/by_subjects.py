"""The posterior of a population's theta, from the likelihood of each subject."""

from typing import Any

import jax
import numpy as np

from jaxdesign.beliefs import conflict
from jaxdesign.beliefs.coordinates import Coordinates
from jaxdesign.beliefs.observations import conforming
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import DesignError, check_type
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.models import checks, programs
from jaxdesign.models.model import Model, Observed
from jaxdesign.models.particles import Particles
from jaxdesign.models.populations import model_of
from jaxdesign.models.prior import Belief, Unweighted
from jaxdesign.models.subjects import Subjects
from jaxdesign.samplers.abc import hierarchical
from jaxdesign.samplers.abc.comparison import CONFLICT
from jaxdesign.samplers.abc.hierarchical import Chains, Cohort, Study
from jaxdesign.samplers.abc.source import Source, decode

_NUM_CHAINS = 128
_SWEEPS = 20  # in one call, after which a draw is kept
_ANNEALING_CALLS, _FIRST_TEMPERATURE = 16, 1e-4
_SETTLING_CALLS = 8
_LEAST_CALLS, _MOST_CALLS = 32, 512
_MIXED = 1.05  # the ratio of all the draws' spread to that within a chain (Gelman and Rubin 1992)
_STRAY = 5.0  # interquartile ranges below the other chains' log likelihood (Vrugt et al. 2009)


class _AnyEffects(Unweighted):
    """The effects of a subject of any population that the prior allows."""

    def __init__(self, prior: Belief, subjects: Subjects, rows: PyTree) -> None:
        self.prior, self.subjects, self.rows = prior, subjects, rows

    def draw_theta(self, key: keys.Key) -> PyTree:
        theta_key, row_key, effects_key = keys.split(key, 3)
        row = trees.take(self.rows, keys.index(row_key, trees.length(self.rows)))
        return self.subjects.draw_effects(effects_key, self.prior.draw_theta(theta_key), row)


def _visits(cohort: Cohort, kept: np.ndarray) -> Cohort:
    """Some of each subject's visits, which lie along the first axis of its data and its design."""

    def picked(leaf: np.ndarray) -> np.ndarray:
        return leaf[:, kept] if leaf.shape[1:2] == kept.shape else leaf

    return jax.tree.map(picked, cohort)


@program(effort="none")
def _log_likelihoods(subjects: Subjects, theta: PyTree, row: PyTree, parts: list[Cohort]) -> Any:
    effects = subjects.draw_effects(keys.PILOT, theta, row)
    firsts = (trees.take(part, 0) for part in parts)
    return [subjects.log_likelihood(data, effects, theta, rows) for data, rows in firsts]


def _visits_add_up(model: Model, cohort: Cohort, kept: np.ndarray) -> bool:
    """Whether a subject's visits are independent, given its effects."""
    theta = trees.take(programs.draws(model.prior, keys.PILOT, 1), 0)
    whole = jax.tree.map(lambda leaf: np.nan_to_num(leaf[:1], nan=1), cohort)
    parts = [whole, _visits(whole, kept), _visits(whole, ~kept)]
    try:
        total, *each = _log_likelihoods(model.subjects, theta, trees.take(whole.rows, 0), parts)
    except (TypeError, ValueError, IndexError):  # the model is written for one number of visits
        return False
    return bool(np.isfinite(total) and np.isclose(total, sum(each), rtol=1e-4, atol=1e-4))


def _attended(model: Model, cohort: Cohort) -> list[Cohort] | None:
    """Without the visits that were missed. None if they cannot be left out of the likelihood."""
    gaps = [np.isnan(leaf) for leaf in jax.tree.leaves(cohort.data)]
    if not any(gap.any() for gap in gaps):
        return [cohort]
    if len({gap.shape[1:2] for gap in gaps}) > 1:
        return None
    gaps = [gap.reshape(len(gap), *gap.shape[1:2] or (1,), -1) for gap in gaps]
    is_missed = np.concatenate(gaps, axis=2)
    if (is_missed.any(axis=2) != is_missed.all(axis=2)).any():
        return None
    patterns, which = np.unique(~is_missed[:, :, 0], axis=0, return_inverse=True)
    partial = [kept for kept in patterns if kept.any() and not kept.all()]
    if partial and not _visits_add_up(model, cohort, partial[0]):
        return None
    return [
        _visits(trees.take(cohort, which.ravel() == index), kept)
        for index, kept in enumerate(patterns)
        if kept.any()
    ]


def _cohorts(model: Model, records: list[Observed]) -> list[Cohort] | None:
    """Subjects whose data have one shape are pooled. Each keeps effects of its own."""
    assert model.subjects is not None
    groups: dict[str, list[Cohort]] = {}
    for record in records:
        check_type("observed", record, Observed)
        subjects = model.subjects.for_cohort(record.data)
        sized = model if subjects is model.subjects else model_of(model.prior, subjects, None)
        (record,) = conforming(sized, record)
        cohort = jax.device_get(
            Cohort(subjects.by_subject(record.data), subjects.subject_rows(record.design))
        )
        if (parts := _attended(model, cohort)) is None:
            return None
        for part in parts:
            groups.setdefault(trees.describe(trees.take(part, 0)), []).append(part)
    return [trees.concatenate(group) for group in groups.values()]


def applies(model: Model, records: list[Observed]) -> bool:
    if model.subjects is None or not model.subjects.has_likelihood:
        return False
    return bool(_cohorts(model, records))


def _draw_both(subjects: Subjects, key: Any, theta: PyTree, row: PyTree) -> PyTree:
    effects_key, data_key = keys.split(keys.from_user(key), 2)
    effects = subjects.draw_effects(effects_key, theta, row)
    return effects, subjects.draw_data(data_key, effects, theta, row)


def _both_log_prob(subjects: Subjects, both: PyTree, theta: PyTree, row: PyTree) -> Any:
    effects, data = both
    return subjects.effects_log_prob(effects, theta, row) + subjects.log_likelihood(
        data, effects, theta, row
    )


def _density_doubts(model: Model, rows: PyTree, ledger: Ledger) -> list[str]:
    """A density of the effects that drops its constant would bias their spread in silence."""
    partial = jax.tree_util.Partial
    joint = Model(
        model.prior, partial(_draw_both, model.subjects), partial(_both_log_prob, model.subjects)
    )
    found = checks.likelihood_warnings(joint, model.prior, rows, ledger)
    return [f"{text} The effects' log_prob counts too, with its constant." for text in found]


def _without_strays(chains: Chains, log_joints: np.ndarray) -> Chains:
    """A chain that is caught in a poor mode starts again from one that is not."""
    low, high = np.quantile(log_joints, [0.25, 0.75])
    is_stray = log_joints < low - _STRAY * (high - low)
    return trees.take(
        chains,
        np.where(
            is_stray,
            np.resize(np.flatnonzero(~is_stray), len(log_joints)),
            np.arange(len(log_joints)),
        ),
    )


def _kept(outputs: list[Any]) -> np.ndarray:
    """With axes (draw, chain, coordinate). The first third of a run is left out."""
    draws = outputs[_ANNEALING_CALLS + _SETTLING_CALLS :]
    return np.array([latents for latents, _ in draws[len(draws) // 3 :]])


def _spread_ratio(draws: np.ndarray) -> float:
    within = draws.var(axis=0, ddof=1).mean(axis=0)
    return float(np.sqrt(draws.var(axis=(0, 1)) / np.maximum(within, 1e-30)).max())


def sample(
    key: keys.Key, model: Model, source: Source, records: list[Observed], count: int, ledger: Ledger
) -> Particles:
    assert model.subjects is not None
    cohorts = _cohorts(model, records)
    assert cohorts is not None
    memory.require("Give it fewer subjects.", on_device=16 * _NUM_CHAINS * trees.size(cohorts))
    effects = Coordinates(_AnyEffects(source.prior, model.subjects, cohorts[0].rows))
    study = Study(source, model.subjects, effects, cohorts)
    schedule = np.geomspace(_FIRST_TEMPERATURE, 1, _ANNEALING_CALLS * _SWEEPS).reshape(-1, _SWEEPS)
    warm_up = _ANNEALING_CALLS + _SETTLING_CALLS

    def advance(chains: Chains, call: int) -> tuple[Chains, Any, int]:
        temperatures = schedule[call] if call < len(schedule) else np.ones(_SWEEPS)
        chains, log_joints = hierarchical.sweeps(
            keys.derive(key, 1 + call), study, chains, temperatures
        )
        if call < warm_up:
            chains = _without_strays(chains, log_joints)
        return chains, (chains.latents, np.median(log_joints)), 0

    def is_finished(_: Chains, outputs: list[Any]) -> bool:
        calls = len(outputs) - warm_up
        if calls < max(_LEAST_CALLS, 1.5 * count / _NUM_CHAINS):
            return False
        return calls >= _MOST_CALLS or _spread_ratio(_kept(outputs)) < _MIXED

    ledger.stage("subjects")
    start = hierarchical.init(keys.derive(key, 0), study, count=_NUM_CHAINS)
    _, outputs = ledger.run_sampler(start, advance, is_finished)
    if outputs[-1][1] < -1e29:
        raise DesignError(
            "Some subject's likelihood is zero or NaN for every draw. Check the data and "
            "log_likelihood, or widen the prior."
        )
    draws = _kept(outputs)
    latents = draws.reshape(-1, draws.shape[2])
    picks = np.linspace(0, len(latents) - 1, count).round().astype(int)
    particles = Particles(decode(source, latents[picks]))
    doubts = _density_doubts(model, cohorts[0].rows, ledger)
    if (ratio := _spread_ratio(draws)) > _MIXED:
        doubts.append(
            f"The chains over the subjects' effects have not mixed (R-hat {ratio:.2f}), so the "
            "posterior may be wrong. Narrow the prior, or remove parameters that mimic each other."
        )
    if source.coordinates.share_beyond(particles.values) > 0.75:
        doubts.append(CONFLICT)
    tails = conflict.prior_tails(model.prior)
    doubts += conflict.piling_warnings(tails, particles.values, particles.log_weights)
    particles.method, particles.warnings = "subjects", ledger.announce(doubts)
    return particles
