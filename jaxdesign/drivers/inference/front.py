"""`posterior`: checking the request, choosing a method, and judging what it reached."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdesign.beliefs import conflict
from jaxdesign.beliefs.densities import PosteriorDensity
from jaxdesign.beliefs.observations import KERNELS, Observations
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.checkpoints import Checkpoint
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import DesignError, check_count, check_option, check_type
from jaxdesign.core.files import PathLike
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.memory import check_size
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.user_code import current
from jaxdesign.drivers.context import host_key, session
from jaxdesign.drivers.identity import DEFAULT, Identity
from jaxdesign.drivers.inference import by_density, by_likelihood, by_subjects
from jaxdesign.drivers.inference.by_tolerance import by_tolerance
from jaxdesign.models import checks
from jaxdesign.models.model import Model, Observed
from jaxdesign.models.particles import Particles
from jaxdesign.models.profile import profile_of
from jaxdesign.samplers.abc import cloud, copula
from jaxdesign.samplers.abc.comparison import AUTOMATIC_TOLERANCE, CONFLICT, Comparison, calibrated
from jaxdesign.samplers.abc.source import Source, source_of

BY_TOLERANCE = ("rejection", "mcmc", "pmc", "smc")
METHODS = ("auto", *BY_TOLERANCE, "mixture", "copula", "tempered")
_MOST_QUADRATIC = 30_000  # particles, beyond which "auto" prefers SMC to PMC
_NUM_REPLICATED = 256  # sets of data, against which the observed ones are held


def default_budget(observations: Observations, count: int) -> int:
    defaults = profile_of(observations.model, observations.first_design).defaults
    return defaults.posterior_simulations(count, observations.num_records)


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


def infer(
    key: keys.Key,
    comparison: Comparison,
    method: str,
    settings: cloud.Settings,
    budget: int,
    ledger: Ledger,
    fitted: Any = None,
) -> Particles:
    """Run a method that is known to suit the request."""
    observations, source, count = comparison.observations, comparison.source, settings.num_particles
    scale_key, fit_key, draw_key = keys.split(key, 3)
    ledger.stage(method, budget)
    profile = profile_of(observations.model, observations.first_design)
    warnings, failed = [*observations.model.doubts, *checks.key_warnings(profile)], 0
    automatic = settings.tolerances is None and comparison.is_plain
    if automatic and method != "tempered" and fitted is None:
        comparison, conflicts = calibrated(
            scale_key, comparison, ledger, budget // observations.num_records
        )
        settings = settings._replace(comparison=comparison, least=AUTOMATIC_TOLERANCE)
        warnings += conflicts
    if method in BY_TOLERANCE:
        rows = memory.rows_per_chunk(
            4 * profile.data_size * observations.num_records,
            2**16 if method == "rejection" else 2**13,
        )
        settings.batch_size = min(
            rows, 1 << max(budget // observations.num_records // 64, 1).bit_length() - 1
        )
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
        if method == "copula" and fitted is None:
            fitted, failed, doubts = by_density.fit_likelihood(fit_key, comparison, ledger, budget)
            warnings += doubts
        likelihood = observations if fitted is None else fitted
        try:
            particles = by_likelihood.temper(draw_key, source, likelihood, count, ledger)
        except DesignError:
            if fitted is None:  # whose rounding may be the cause, which this check refuses
                model = observations.model
                checks.likelihood_warnings(model, model.prior, observations.groups[0][1], ledger)
            raise
        particles.likelihood = fitted
        if fitted is None and source.prior.has_density and source.smoothing is None:
            particles.known_density = PosteriorDensity(source.prior, observations)
        if fitted is None:
            warnings += _likelihood_doubts(observations, source, particles, ledger)
        elif copula.share_outside(fitted, particles.values, np.exp(particles.log_weights)) > 0.05:
            warnings.append(
                "The posterior lies beyond the thetas that the likelihood was fitted on. Fit it "
                "again under this prior, or a wider one."
            )
    particles.method, particles.num_simulations = method, ledger.num_simulations
    particles.num_failed += failed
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


def _probe(subject: tuple[Comparison, Any], key: keys.Key, theta: PyTree) -> PyTree:
    comparison, fitted = subject
    observations, prior = comparison.observations, comparison.observations.model.prior
    return [
        comparison.distance(key, theta),
        observations.summaries(),
        prior.has_density and prior.log_density(theta),
        observations.model.log_likelihood and observations.log_likelihood(theta),
        fitted and fitted.log_likelihood(theta),
    ]


def _identity(key: keys.Key, settings: cloud.Settings, fitted: Any, options: Any) -> Identity:
    model = settings.comparison.observations.model
    design = settings.comparison.observations.first_design
    return Identity(
        key=key,
        settings=(options, np.asarray(settings.tolerances).tolist()),
        model=model,
        design=design,
        beliefs=(model.prior,),
        subject=(settings.comparison, fitted),
        probe=_probe,
        arrays=settings.comparison.observations.groups,
        first_settings=options,
    )


def _population_probe(subject: tuple[Model, Any], key: keys.Key, theta: PyTree) -> PyTree:
    model, records = subject
    assert model.subjects is not None
    return model.subjects.exercise(theta, records[0].design), records


def _of_population(
    key: keys.Key,
    model: Model,
    records: list[Observed],
    count: int,
    budget: int | None,
    checkpoint: PathLike | None,
    devices: Any,
    progress: bool | None,
) -> Particles:
    design, kept = records[0].design, None
    if checkpoint is not None:
        subject = (model, records)
        identity = Identity(
            key,
            ("subjects", count),
            model,
            design,
            (model.prior,),
            subject,
            _population_probe,
            arrays=records,
            calls_simulator=True,
        )
        kept = Checkpoint(checkpoint, identity)
    source = source_of(model.prior, model.prior)
    with session(model, design, devices, progress, kept, budget) as ledger:
        particles = by_subjects.sample(key, model, source, records, count, ledger)
    return particles._replace(observed=records)


def posterior(
    key: Any,
    model: Model,
    observed: Any,
    *,
    method: str = "auto",
    num_particles: int = 4000,
    tolerances: Any = None,
    budget: int | None = None,
    num_simulations: int = 1,
    kernel: str = "uniform",
    distance: Any = None,
    likelihood: Any = None,
    checkpoint: PathLike | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Particles:
    """Sample the posterior of theta.

    Args:
        key: A JAX random key.
        model: A `Model`.
        observed: One `Observed`, or a list of them. For a `population` each is a cohort with
            subjects of its own, and may be of any size if the subjects have a likelihood.
        method: "tempered" uses the likelihood. "rejection", "mcmc", "pmc", "smc", "mixture" and
            "copula" need only the simulator. "auto" uses the likelihood, or each subject's, if
            there is one and no tolerances are given.
        num_particles: The size of the sample.
        tolerances: Root-mean-square distances in the summaries' own units, or values of your own
            `distance`. Without either, summaries, scales and schedule come from the simulations,
            and the tolerance reported is in units of the noise.
        budget: The most simulations to run.
        num_simulations: For each theta, in "mcmc" and "smc".
        kernel: For those two methods, as in `beliefs.augmented`.
        distance: `distance(simulated, observed)` compares two summaries.
        likelihood: A "copula" result's `.likelihood`, to reuse under another prior with no new
            simulations.
        checkpoint: As for `optimize`.
        devices: As for `optimize`.
        progress: As for `optimize`.
    """
    key = host_key(key, "posterior", model, observed)
    check_option("method", method, METHODS)
    check_option("kernel", kernel, KERNELS)
    model = current(model)
    check_type("model", model, Model)
    records = list(observed) if isinstance(observed, Sequence) else [observed]
    if len(records) > 1:  # an experiment that gave nothing teaches nothing
        for record in records:
            check_type("observed", record, Observed)
        observed = [record for record in records if not record.is_missed] or records
    count = check_count("num_particles", num_particles, 2)
    given = None if budget is None else check_count("budget", budget)
    is_plain = tolerances is None and distance is None and likelihood is None
    if method in ("auto", "tempered") and is_plain and by_subjects.applies(model, records):
        check_size("num_particles", count, 2, trees.size(model.prior.template()))
        return _of_population(key, model, records, count, given, checkpoint, devices, progress)
    observations = Observations(model, observed)
    repeats = check_count("num_simulations", num_simulations)
    if likelihood is not None:
        if not isinstance(likelihood, copula.FittedLikelihood) or method not in ("auto", "copula"):
            raise ValueError('likelihood must come from an earlier posterior(method="copula").')
        method = "copula"
    dense, smoothed = model.prior.has_density, repeats > 1 or kernel != "uniform"
    if method == "auto":
        method = (
            "rejection" if not dense else "smc" if smoothed or count > _MOST_QUADRATIC else "pmc"
        )
        if (
            model.log_likelihood is not None
            and tolerances is None
            and distance is None
            and not smoothed
            and not observations.missing
        ):
            method = "tempered"
    elif method == "tempered" and (model.log_likelihood is None or not dense):
        raise ValueError(
            'method="tempered" needs a log_likelihood and a prior with a log_prob. Use "auto".'
        )
    if method == "tempered":
        observations.require_complete("The likelihood")
    if method not in BY_TOLERANCE and (tolerances is not None or distance is not None):
        raise ValueError(
            f'method="{method}" has no tolerance or distance. Leave them out, or use "pmc".'
        )
    if smoothed and method not in ("mcmc", "smc"):
        raise ValueError('num_simulations and kernel apply only to method="mcmc" and "smc".')
    if method in ("mcmc", "pmc", "smc"):
        cloud.require_density(dense, method)
    if tolerances is not None:
        cloud.checked_tolerances(tolerances)
    design = observations.first_design
    width = (
        trees.size(model.prior.template())
        + profile_of(model, design).data_size * observations.num_records * repeats
    )
    memory.require(
        "Lower num_particles or num_simulations.",
        on_device=count * (12 * width + 64),
        on_host=2 * count * width,
    )
    least = (
        4 * count * observations.num_records * repeats
        if method in BY_TOLERANCE
        else 256 * observations.num_records
    )
    budget = given or default_budget(observations, count * repeats)
    if budget < least and method != "tempered":
        raise ValueError(
            f"budget={budget:,} is too small: give at least {least:,}, or lower num_particles."
        )
    comparison = Comparison(observations, Source(model.prior), distance)
    settings = cloud.Settings(comparison, count, tolerances, repeats, kernel)

    options = ("posterior", method, count, given or DEFAULT, repeats, kernel)
    kept = None
    if checkpoint is not None:
        identity = _identity(key, settings, likelihood, options)
        kept = Checkpoint(checkpoint, identity)
    with session(model, design, devices, progress, kept, given) as ledger:
        particles = infer(key, comparison, method, settings, budget, ledger, likelihood)
    return particles._replace(observed=records)
