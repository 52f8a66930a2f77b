"""Running one method for a posterior, and judging what it reached."""

from typing import Any

import jax
import numpy as np

from jaxdesign.beliefs import conflict
from jaxdesign.beliefs.densities import PosteriorDensity
from jaxdesign.beliefs.observations import Observations
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import DesignError
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.drivers.inference import by_density, by_likelihood, by_modes, by_simulator, width
from jaxdesign.drivers.inference.by_tolerance import by_tolerance
from jaxdesign.models import checks
from jaxdesign.models.particles import Particles
from jaxdesign.models.profile import profile_of
from jaxdesign.samplers.abc import cloud, copula
from jaxdesign.samplers.abc.comparison import (
    AUTOMATIC_TOLERANCE,
    CONFLICT,
    Comparison,
    calibrated,
    has_long_data,
)
from jaxdesign.samplers.abc.source import Source

BY_SIMULATOR = ("auto", "network")
BY_TOLERANCE = ("rejection", "mcmc", "pmc", "smc")
_SUMMARISED_PER_PARTICLE = 128  # simulations, if a network must summarise each
_NUM_REPLICATED = 256  # sets of data, against which the observed ones are held


def default_budget(method: str, settings: cloud.Settings) -> int:
    comparison, count = settings.comparison, settings.num_particles * settings.num_simulations
    observations = comparison.observations
    if method in BY_SIMULATOR:
        return by_simulator.default_budget(observations)
    defaults = profile_of(observations.model, observations.first_design).defaults
    usual = defaults.posterior_simulations(count, observations.num_records)
    if settings.tolerances is None and comparison.is_plain and has_long_data(comparison):
        return min(usual, _SUMMARISED_PER_PARTICLE * max(count, 4000) * observations.num_records)
    return usual


@program()
def _surprise(observations: Observations, thetas: PyTree) -> tuple[Array, Array]:
    """The first experiments' log likelihoods, for the observed data and for replicates of them."""
    model = observations.model

    def totals(key: keys.Key, theta: PyTree) -> tuple[Array, Array]:
        groups = [
            (
                jax.vmap(model.draw_data, (0, None, 0))(
                    keys.derive(keys.derive(key, i), np.arange(trees.length(designs))),
                    theta,
                    designs,
                ),
                designs,
            )
            for i, (_, designs) in enumerate(observations.groups)
        ]
        return observations.log_likelihood(theta), observations._replace(
            groups=groups
        ).log_likelihood(theta)

    return jax.vmap(totals)(keys.derive(keys.PILOT, np.arange(trees.length(thetas))), thetas)


def _likelihood_doubts(
    observations: Observations, source: Source, particles: Particles, ledger: Ledger
) -> list[str]:
    model = observations.model
    found = checks.likelihood_warnings(model, model.prior, observations.groups[0][1], ledger)
    thetas = trees.take(
        particles.values,
        np.argsort(-particles.log_weights, kind="stable")[
            np.arange(_NUM_REPLICATED) % len(particles.log_weights)
        ],
    )
    misfit = False
    if ledger.affords(simulations := _NUM_REPLICATED * int(sum(observations.counts))):
        ledger.spend(simulations)
        observed, replicated = _surprise(observations, thetas)
        gaps = np.nan_to_num(replicated - observed, posinf=0, neginf=0)
        misfit = gaps.mean() > 4 * gaps.std() + 1
    beyond = source.coordinates.share_beyond(thetas) > 0.75
    if misfit or beyond:
        found.append(CONFLICT)
    for data, designs in observations.groups:
        rows = trees.flatten_rows(data)
        if (rows % 1 == 0).any():
            for row in {int(rows.min(axis=1).argmin()), int(rows.max(axis=1).argmax())}:
                seen, design = trees.take((data, designs), row)
                why = conflict.impossible_outcome(model, model.prior, seen, design, ledger)
                found += filter(None, [why])
    return found


def _with_likelihood(
    key: keys.Key, method: str, comparison: Comparison, count: int, ledger: Ledger
) -> Particles:
    """The callers of "modes" check the fit themselves."""
    observations, source = comparison.observations, comparison.source
    particles = by_modes.sample(key, source, observations, count) if method == "modes" else None
    try:
        if particles is None:
            particles = by_likelihood.temper(key, source, observations, count, ledger)
            particles.method = "tempered"
    except DesignError:  # whose cause may be rounding, which this check refuses
        model = observations.model
        checks.likelihood_warnings(model, model.prior, observations.groups[0][1], ledger)
        raise
    if source.prior.has_density and source.smoothing is None:
        particles.known_density = PosteriorDensity(source.prior, observations)
    if method == "tempered":
        particles.warnings = _likelihood_doubts(observations, source, particles, ledger)
    elif source.coordinates.share_beyond(particles.values, particles.log_weights) > 0.75:
        particles.warnings = [CONFLICT]
    return particles


def _with_copula(
    key: keys.Key, source: Source, fitted: Any, count: int, ledger: Ledger
) -> Particles:
    particles = by_likelihood.temper(key, source, fitted, count, ledger)
    particles.likelihood = fitted
    if copula.share_outside(fitted, particles.values, np.exp(particles.log_weights)) > 0.05:
        particles.warnings = [
            "The posterior lies beyond the thetas that the likelihood was fitted on. Fit it "
            "again under this prior, or a wider one."
        ]
    return particles


def _by_abc(
    key: keys.Key, method: str, settings: cloud.Settings, budget: int, ledger: Ledger
) -> width.Found:
    comparison, count, warnings = settings.comparison, settings.num_particles, list[str]()
    observations = comparison.observations
    records = observations.num_records
    scale_key, fit_key, draw_key = keys.split(key, 3)
    if automatic := settings.tolerances is None and comparison.is_plain:
        comparison, warnings = calibrated(scale_key, comparison, ledger, budget // records)
        settings = settings._replace(comparison=comparison, least=AUTOMATIC_TOLERANCE)
    if method in BY_TOLERANCE:
        size = profile_of(observations.model, observations.first_design).data_size
        rows = memory.rows_per_chunk(4 * size * records, 2**16 if method == "rejection" else 2**13)
        settings.batch_size = min(rows, 1 << max(budget // records // 64, 1).bit_length() - 1)
        particles = by_tolerance(draw_key, method, settings, ledger, budget)
        assert particles.tolerance is not None
        if automatic and particles.tolerance > 1:
            warnings.append(
                f"The tolerance reached is {particles.tolerance:.2g} times the noise: the "
                "simulations that were kept are still far from the data, so the posterior "
                "is too wide. Raise the budget or give the model a summary. If that "
                "hardly helps, the data conflict with the prior or the simulator."
            )
    elif method == "mixture":
        particles = by_density.mixture(draw_key, comparison, count, ledger, budget)
    else:
        fitted, failed, doubts = by_density.fit_likelihood(fit_key, comparison, ledger, budget)
        particles = _with_copula(draw_key, comparison.source, fitted, count, ledger)
        particles.num_failed += failed
        warnings += doubts
    particles.warnings = [*warnings, *particles.warnings]
    learned = comparison.reduction.learned if comparison.reduction else ()
    return width.Found(particles, learned[0].on_host if learned else None)


def _without_likelihood(
    key: keys.Key, method: str, settings: cloud.Settings, budget: int, ledger: Ledger
) -> Particles:
    observations, source = settings.comparison.observations, settings.comparison.source
    num_checks = width.num_checks(budget, observations)
    reserve = num_checks * observations.num_records
    with ledger.within(1.0, reserve):
        if method in BY_SIMULATOR:
            task = observations, source, settings.num_particles, ledger, budget - reserve
            found = by_simulator.by_simulator(key, *task, tries_likelihood=method == "auto")
        else:
            found = _by_abc(key, method, settings, budget - reserve, ledger)
    particles = found.particles
    if num_checks and not ledger.interrupted and ledger.affords(reserve):
        try:
            doubts = width.width_doubts(
                keys.derive(key, -1), found, observations, source, ledger, num_checks
            )
        except KeyboardInterrupt:
            doubts, ledger.interrupted = [], True
        particles.warnings = [*particles.warnings, *doubts]
    return particles


def infer(
    key: keys.Key,
    method: str,
    settings: cloud.Settings,
    budget: int,
    ledger: Ledger,
    fitted: Any = None,
) -> Particles:
    """Run a method that is known to suit the request. "auto" is that of `by_simulator`."""
    comparison, count = settings.comparison, settings.num_particles
    observations, source = comparison.observations, comparison.source
    ledger.stage(method, budget)
    profile = profile_of(observations.model, observations.first_design)
    warnings = [*observations.model.doubts, *checks.key_warnings(profile)]
    if method in ("tempered", "modes"):
        particles = _with_likelihood(keys.split(key, 3)[2], method, comparison, count, ledger)
    elif fitted is not None:
        particles = _with_copula(keys.split(key, 3)[2], source, fitted, count, ledger)
    else:
        particles = _without_likelihood(key, method, settings, budget, ledger)
    particles.method = particles.method if method in ("auto", "modes") else method
    particles.num_simulations = ledger.num_simulations
    if particles.num_failed:
        warnings.append(
            f"{particles.num_failed:,} draws failed with NaN or inf. Each was treated as unable "
            "to give the observed data. Fix the simulator or likelihood if that is not so."
        )
    if (
        particles.ess < min(100, count / 4)
        and source.coordinates.cells.sum() < source.coordinates.dimension
    ):
        warnings.append(
            f"The weights have collapsed: the sample is worth only {particles.ess:.0f} "
            "independent draws, so its estimates are rough. Raise num_particles or the "
            "budget, or give the prior a log_prob."
        )
    tails = conflict.prior_tails(observations.model.prior)
    warnings += conflict.piling_warnings(tails, particles.values, particles.log_weights)
    if ledger.interrupted:
        particles.known_density = None
        warnings.append("The run was interrupted; these are the particles of its last whole stage.")
    particles.warnings = ledger.announce([*warnings, *particles.warnings])
    return particles
