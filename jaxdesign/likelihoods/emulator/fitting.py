"""Choosing an emulator's structure and size: the simplest that held-out simulations allow."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.errors import design_doubt, value_doubt
from jaxdesign.core.networks import Schedule
from jaxdesign.core.struct import PyTree
from jaxdesign.core.warps import fit_warp
from jaxdesign.likelihoods.arrangement import Arrangement, arrangements, likely_num_rows
from jaxdesign.likelihoods.emulator.law import Law
from jaxdesign.likelihoods.emulator.network import Emulator, Features, gaps
from jaxdesign.likelihoods.emulator.simulations import Batch, Simulations
from jaxdesign.likelihoods.emulator.training import (
    Fit,
    examined,
    log_density,
    run_rows,
    trained,
    unlearned_region,
)
from jaxdesign.models.model import Model

NEGLIGIBLE_DEPENDENCE = 0.02  # nats between the readings of a simulation
MOST_DEPENDENCE = 0.05  # and those that an emulator may leave out
_FITTED_ERROR = 10.0  # nats times the root of the simulations: what a fitted posterior loses
_NOISY = 1.25  # the noise ratio beyond which an emulator's answers are doubted
_REACHED = 0.995  # of the simulated thetas, which bound where a local fit is trusted
_WIDTH, _NARROW, _WIDTH_PER_PARAMETER = 40, 16, 3
_OVERFITS = 0.2  # nats for each reading, beyond which a narrower network is tried
_MISFITS = 2.0  # the noise ratio beyond which another arrangement of the readings is tried
_WARM = Schedule(first_rate=0.7)  # for weights that have been trained before
_LOOSE = _WARM._replace(precision=2.5)  # a prior that allows sharper features
_TRIAL = _LOOSE._replace(length=0.5)  # enough to tell which prior suits
_MOST_JUDGED = 4096  # simulations that choose between two priors
_CLEAR_LEAD = 0.005  # nats; thousands of held-out simulations leave about a third of it to chance
_NUM_SPLITS = 2
_LEAST_GAIN = 0.01  # nats
_MOST_READINGS = 256  # in one run
_MOST_LABELS = 1024  # values of a whole number that may only name things, such as sites


def with_thetas(emulator: Emulator, thetas: PyTree) -> Emulator:
    """With inputs that suit these draws of theta."""
    rows = trees.flatten_rows(thetas)[:4096]
    warp = fit_warp(rows[None])
    warped = warp.forward(rows)
    # Whitening in full would magnify directions that the draws hardly explore.
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(warped.T)))
    whitener = axes / np.sqrt(np.maximum(sizes, 1e-2)) @ axes.T
    return emulator._replace(
        theta_warp=warp, theta_centre=warped.mean(axis=0), theta_whitener=whitener
    )


def restarted(emulator: Emulator, width: int) -> Emulator:
    return emulator._replace(network=emulator.initial_network(np.random.default_rng(0), width))


def _run_features(simulations: Simulations, arrangement: Arrangement, **options: int) -> Features:
    runs = np.concatenate(run_rows(simulations.designs, arrangement.num_runs))
    readings = np.concatenate(simulations.readings[:, arrangement.places])
    return Features.fitted(runs, readings, **options)


def _untrained(model: Model, batch: Batch, arrangement: Arrangement, is_markov: bool) -> Emulator:
    simulations = trees.take(batch.simulations, slice(2**14))
    runs, places = run_rows(simulations.designs, arrangement.num_runs), arrangement.places
    leaves, layout = jax.tree.flatten(simulations.data)
    emulator = Emulator()._replace(
        arrangement=arrangement,
        is_markov=is_markov,
        layout=layout if model.summary is None else None,
        dtypes=tuple(leaf.dtype.name for leaf in leaves),
        summary=model.summary,
        law=Law.fitted(batch.simulations.readings[:, places]),
        run_features=_run_features(simulations, arrangement),
        reach=np.array(np.inf),
        gap_features=Features.fitted(np.concatenate(gaps(runs))) if is_markov else None,
    )
    emulator = with_thetas(emulator, simulations.thetas)
    return restarted(emulator, max(_WIDTH, _WIDTH_PER_PARAMETER * len(emulator.theta_centre)))


def _with_labels(emulator: Emulator, batch: Batch) -> Emulator | None:
    """With an input for each value of a whole number, if some have none yet."""
    features = _run_features(batch.simulations, emulator.arrangement, most_levels=_MOST_LABELS)
    if len(features.levels) <= len(emulator.run_features.levels):
        return None
    return restarted(emulator._replace(run_features=features), len(emulator.network["bias"]))


def with_memory(model: Model, fit: Fit, batch: Batch) -> Fit:
    """One whose law also depends on the run before, if that does clearly better."""
    if fit.emulator.is_markov or fit.emulator.arrangement.num_runs == 1:
        return fit
    markov = trained(_untrained(model, batch, fit.emulator.arrangement, is_markov=True), batch)
    return markov if markov.log_density > fit.log_density + NEGLIGIBLE_DEPENDENCE else fit


def fit_emulator(model: Model, batch: Batch) -> Fit | None:
    """None if the data are too long for one run, and do not divide among several."""
    design = trees.take(batch.simulations.designs, 0)
    like, size = model.readings_template(design), batch.simulations.readings.shape[1]
    options = dict.fromkeys(
        [*arrangements(like, likely_num_rows(design, size)), *arrangements(like, 1)]
    )
    best: Fit | None = None

    def better(old: Fit | None, emulator: Emulator) -> Fit:
        new = trained(emulator, batch)
        return new if old is None or new.log_density > old.log_density else old

    for arrangement in (x for x in options if x.places.shape[1] <= _MOST_READINGS):
        if (
            best is not None
            and best.noise_ratio < _MISFITS
            and best.dependence < NEGLIGIBLE_DEPENDENCE
        ):
            break
        best = better(best, _untrained(model, batch, arrangement, is_markov=False))
        is_own = best.emulator.arrangement == arrangement
        if is_own and best.noise_ratio > _NOISY and (other := _with_labels(best.emulator, batch)):
            best = better(best, other)
        has_memory = best.hints_at_memory or best.dependence > NEGLIGIBLE_DEPENDENCE
        if is_own and has_memory:
            best = with_memory(model, best, batch)
    if best is not None and best.overfitting > _OVERFITS * size:
        best = better(best, restarted(best.emulator, _NARROW))
    return best


def _looser(fit: Fit, batch: Batch) -> Fit:
    """Under a looser prior, if that predicts better."""
    return max(fit, trained(fit.emulator, batch, _LOOSE), key=lambda option: option.log_density)


def finished(fit: Fit, batch: Batch) -> Fit:
    """For a fit that gets no second batch."""
    return examined(_looser(fit, batch), batch)


def refitted(emulator: Emulator, first: Batch, second: Batch) -> Fit:
    """On both batches, under the prior whose fit to the first predicts the second better."""
    starts = {_WARM: emulator, _LOOSE: trained(emulator, first, _TRIAL).emulator}
    unseen = trees.take(second.simulations, slice(_MOST_JUDGED))
    schedule = max(starts, key=lambda option: log_density(starts[option], unseen))
    return trained(starts[schedule], second.after(first.simulations), schedule)


def refitted_locally(emulator: Emulator, batch: Batch) -> Fit | None:
    """On thetas from a small region, outside which its likelihood is zero. No shape changes.

    None if the emulator has no such limit and does as well, as it has seen more simulations.
    """
    simulations = batch.simulations
    waves = _run_features(simulations, emulator.arrangement)
    local = with_thetas(emulator, simulations.thetas)
    lengths = (local.theta_inputs(trees.flatten_rows(simulations.thetas)) ** 2).sum(axis=1)
    local = local._replace(
        reach=np.array(np.quantile(lengths, _REACHED)),
        run_features=emulator.run_features._replace(frequencies=waves.frequencies),
    )
    fit = trained(restarted(local, len(emulator.network["bias"])), batch)
    before = log_density(emulator, trees.take(simulations, slice(-batch.num_held_out, None)))
    is_needless = emulator.reach == np.inf and fit.log_density < before + _CLEAR_LEAD
    return None if is_needless else fit


def of_halves(emulator: Emulator, batch: Batch) -> list[Emulator]:
    """Trained afresh on half of the simulations each. They scatter about it as it does in truth."""
    count, held_out = len(batch.simulations.readings), batch.num_held_out
    generator, blank = np.random.default_rng(0), restarted(emulator, len(emulator.network["bias"]))
    found = []
    for _ in range(_NUM_SPLITS):
        for half in np.array_split(generator.permutation(count - held_out), 2):
            rows = np.append(half, np.arange(count - held_out, count))
            own = batch._replace(simulations=trees.take(batch.simulations, rows))
            found.append(_looser(trained(blank, own), own).emulator)
    return found


def _sure_noise_ratio(fit: Fit) -> float:
    readings = fit.num_held_out / 2 * fit.emulator.arrangement.places.size
    return fit.noise_ratio - 1 / readings**0.5


def is_refuted(fit: Fit) -> bool:
    """Whether a fitted posterior would do better. With few simulations that errs widely too."""
    return fit.dependence > max(MOST_DEPENDENCE, _FITTED_ERROR / fit.num_simulations**0.5)


def misses_dependence(fit: Fit) -> bool:
    """A memory of more than one run is the mark of a hidden state."""
    return fit.dependence > MOST_DEPENDENCE or (fit.emulator.is_markov and fit.hints_at_memory)


def smoothing_doubts(fit: Fit, doubt: Callable[[str], str] = design_doubt) -> list[str]:
    found = []
    if fit.missed_peak is not None:
        found.append(
            f"near the run {trees.show(np.squeeze(fit.missed_peak))} the simulations show a narrow "
            "feature that the emulator has smoothed away. The best design may lie there, and a "
            "posterior from runs there is wrong. Search a narrower space around it, or raise the "
            "budget."
        )
    if fit.missed_carry_over is not None:
        found.append(
            f"a run near {trees.show(np.squeeze(fit.missed_carry_over))} disturbs the next one in "
            "a way that the emulator has smoothed away. Give the model a log_likelihood, or keep "
            "such runs out of the space."
        )
    if fit.misses_limit:
        found.append(
            "the simulator's noise has a hard limit, such as a floor, that the emulator has "
            "smoothed away. Readings near it teach more than the emulator knows, so a posterior "
            "from it is too wide. Give the model a log_likelihood."
        )
    return [doubt(why) for why in found]


def coverage_doubts(fit: Fit, covering: Batch) -> list[str]:
    """A search shuns runs that its emulator has not learned, so checks at the winner miss them."""
    run = unlearned_region(fit.emulator, covering, max(_NOISY, fit.noise_ratio))
    if run is None:
        return []
    return [
        design_doubt(
            f"around the run {trees.show(np.squeeze(run))} the emulator takes part of the signal "
            "for noise, so a better design may lie there unseen. Search a narrower space around "
            "it, raise the budget, or give the model a log_likelihood."
        )
    ]


def fit_doubts(fit: Fit, doubt: Callable[[str], str] | None = None) -> list[str]:
    """For answers that take the emulator at its word: by default, a design and its value."""
    of_design, of_value = doubt or design_doubt, doubt or value_doubt
    found = smoothing_doubts(fit, of_design)
    if misses_dependence(fit):
        found.append(
            of_design(
                "the readings of one simulation depend on each other in a way that the emulator "
                "misses, as with a hidden state or a subject's effect. It overstates what they "
                "teach. Put that state in theta, or optimise the simulator itself with "
                'a utility whose method is "learned".'
            )
        )
    if _sure_noise_ratio(fit) > _NOISY:
        found.append(
            of_value(
                f"the emulator's own error adds {fit.noise_ratio - 1:.0%} to the variance of a "
                "reading, so it understates what the data teach. Give it more simulations."
            )
        )
    return found


def lost_gain(fit: Fit, gain: float, num_parameters: int) -> float:
    """Roughly the nats by which a gain is too low, because the fit's error counts as noise."""
    ratio = _sure_noise_ratio(fit)
    if not ratio > 1 or gain <= 0:
        return 0.0
    resolved = -math.expm1(-2 * gain / num_parameters)
    return num_parameters / 2 * math.log1p((ratio - 1) * resolved)


def relative_error(fit: Fit, gain: float, num_parameters: int) -> float:
    """Roughly the share of a gain by which the noise in the fit's slopes moves it."""
    gain = max(gain, _LEAST_GAIN)
    signal = math.expm1(2 * gain / num_parameters)  # over the noise, for each parameter
    slope_error = (num_parameters / (fit.num_simulations - fit.num_held_out)) ** 0.5
    return slope_error * signal**0.5 / (1 + signal) / gain
