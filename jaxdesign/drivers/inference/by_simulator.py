"""A posterior from a simulator alone: by a likelihood that is read or emulated, else a network."""

import contextlib
import functools

import jax
import numpy as np
from scipy import special

from jaxdesign.beliefs.observations import Observations, observed_summaries
from jaxdesign.core import keys, memory, precision, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import DesignError, posterior_doubt
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.drivers.inference import by_likelihood, emulator_error
from jaxdesign.drivers.inference.by_network import by_network
from jaxdesign.drivers.inference.width import Found
from jaxdesign.estimators.fitted import network_fit
from jaxdesign.likelihoods import noise
from jaxdesign.likelihoods.base import with_emulator
from jaxdesign.likelihoods.emulator import fitting
from jaxdesign.likelihoods.emulator.network import Emulator
from jaxdesign.likelihoods.emulator.simulations import Batch, simulated, simulated_batch
from jaxdesign.likelihoods.emulator.training import Fit, correlation_nats, examined
from jaxdesign.likelihoods.location_scale import LocationScale
from jaxdesign.models.model import Model
from jaxdesign.models.particles import Particles
from jaxdesign.models.profile import profile_of
from jaxdesign.models.programs import ModelCalls, in_blocks
from jaxdesign.samplers.abc import draws
from jaxdesign.samplers.abc.comparison import CONFLICT
from jaxdesign.samplers.abc.source import Source

LEAST_REPEATS = 256
_LEAST_FOR_NETWORK = 2 * LEAST_REPEATS  # in a budget, of which an emulator may spend a part
_MOST_REPEATS = 2**17  # of the observed experiments, unless a budget asks for more
_MOST_EMULATED, _FIRST_SHARE = 2**16, 0.35
_PAIRS_SHARE, _MOST_PAIRS = 1 / 64, 512
_MOST_STAGES = 32  # of tempering, which a budget must allow for a likelihood to be read
_SCOUTS = 512  # particles that find where an emulator's posterior lies
_OVERSAMPLING = 4  # draws for each particle, in importance sampling
_MOST_EXAMINED = 2048  # simulations
_MOST_OVERCONFIDENCE = 1.3  # of the variance
_OVERCONFIDENT = (
    "The posterior is too narrow: real simulations scatter {:.2g} times as widely as the emulator "
    "expects, as when readings share a weak hidden cause. Raise the budget, or use "
    'method="network".'
)


def default_budget(observations: Observations) -> int:
    defaults = profile_of(observations.model, observations.first_design).defaults
    return min(defaults.simulations, _MOST_REPEATS) * observations.num_records


@program(effort="light")
def _table(observations: Observations, thetas: PyTree, data: PyTree) -> Array:
    def of_repeat(own: PyTree) -> Array:
        repeat = observations._replace(groups=[(own, observations.groups[0][1])])
        return jax.vmap(repeat.log_likelihood)(thetas)

    return jax.vmap(of_repeat)(data)


@program(effort="light")
def _paired(model: Model, data: PyTree, thetas: PyTree, designs: PyTree) -> Array:
    return jax.vmap(model.log_prob)(data, thetas, designs)


def _contrasts(observations: Observations, particles: Particles, raw: np.ndarray) -> np.ndarray:
    """Each repeat's log likelihood at a few of the particles, less its mean over them."""
    data, size = observations.groups[0][0], trees.size(trees.take(particles.values, 0))
    rows = raw.reshape(len(raw), observations.num_records, -1)
    repeats = trees.unflatten(rows, trees.take(data, 0))
    thetas = trees.take(
        particles.values, np.linspace(0, len(particles.log_weights) - 1, 2 * size + 4).astype(int)
    )
    block = memory.rows_per_chunk(64 * raw.shape[1] * trees.length(thetas), 256)
    logs = in_blocks(functools.partial(_table, observations, thetas), block, repeats).astype(float)
    return logs - logs.mean(axis=1, keepdims=True)


def _found(particles: Particles, observations: Observations, method: str) -> Found:
    particles.method, particles.tolerance = method, 0.0
    if observations.model.summary is not None:  # which stands for the data already
        return Found(particles)
    return Found(particles, functools.partial(_contrasts, observations, particles))


class _LikelihoodFinder:
    """For observations of one shape with nothing missing, so that a likelihood of one serves."""

    def __init__(
        self, observations: Observations, source: Source, count: int, ledger: Ledger
    ) -> None:
        self.observations, self.source, self.count = observations, source, count
        self.ledger, self.model = ledger, observations.model
        self.calls = ModelCalls(self.model, observations.first_design)

    def _designs(self, count: int) -> PyTree:
        rows = np.arange(count) % self.observations.num_records
        return trees.take(
            self.observations.groups[0][1], keys.generator(keys.PILOT).permutation(rows)
        )

    def _summaries(self, subkeys: keys.Key, thetas: PyTree, designs: PyTree) -> np.ndarray:
        self.ledger.spend(len(subkeys))
        data = self.calls.simulate(subkeys, thetas, designs)
        precision.check_draws("The simulated data", data)
        return self.calls.summaries(data)

    def _tempered(
        self, key: keys.Key, model: Model, count: int, name: str, simulations: int = 0
    ) -> Particles:
        task = self.source, self.observations._replace(model=model), count, self.ledger
        particles = by_likelihood.temper(key, *task, name=name, simulations=simulations)
        history = particles.history
        assert history is not None
        history["tolerance"] = np.zeros(len(history["ess"]))
        history["num_simulations"] = np.full(len(history["ess"]), simulations)
        return particles

    def read(self, key: keys.Key) -> Found | None:
        observations = self.observations
        each = (
            by_likelihood.evaluations_per_stage(self.source, self.count) * observations.num_records
        )
        if self.calls.profile.external or self.ledger.affords(each) < 2 * _MOST_STAGES:
            return None
        thetas, _ = draws.prior_draws(self.source, keys.PILOT, noise.NUM_THETAS)
        with np.errstate(all="ignore"):
            law = noise.find_noise(self._summaries, thetas, self._designs(noise.NUM_SETTINGS))
        if law is None or self.ledger.affords(each := each * len(law.subkeys)) < _MOST_STAGES:
            return None
        model = self.model._replace(log_likelihood=LocationScale(self.model, law))
        particles = self._tempered(key, model, self.count, "read likelihood", each)
        return _found(particles, observations._replace(model=model), "read likelihood")

    def _are_independent(self, key: keys.Key, budget: int) -> bool:
        """By a few pairs of simulations, which spare an emulator that would be refuted."""
        if self.calls.profile.summary_size == 1:
            return True
        count = int(np.clip(_PAIRS_SHARE * budget, 16, _MOST_PAIRS))
        inputs = draws.prior_draws(self.source, key, count)[0], self._designs(count)
        thetas, designs = trees.take(inputs, np.tile(np.arange(count), 2))
        first, second = np.split(
            simulated(key, self.calls, thetas, designs, self.ledger).readings, 2
        )
        return correlation_nats(np.nan_to_num(np.sign(first - second))) <= fitting.MOST_DEPENDENCE

    def _batch(self, key: keys.Key, thetas: PyTree) -> Batch:
        designs = self._designs(trees.length(thetas))
        return simulated_batch(key, self.calls, thetas, designs, self.ledger)

    def _near(self, key: keys.Key, scouts: Particles, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` points around them, and the log of the prior's density over their own."""
        mixture = self.source.smoothed(scouts.values, scouts.log_weights).smoothing
        assert mixture is not None
        proposal = draws.widened(mixture)
        latents = draws.mixture_draws(keys.generator(key), proposal, count)
        logs = draws.log_priors(self.source, latents) - draws.log_mixture(proposal, latents)
        if not (is_inside := logs > -np.inf).any():
            raise DesignError("The posterior lies at the edge of the prior.")
        return latents[is_inside], logs[is_inside]

    def _from_scouts(self, key: keys.Key, emulator: Emulator, scouts: Particles) -> Particles:
        """By importance sampling, as a network is dear to temper; unless its weights are poor."""
        latents, log_ratios = self._near(key, scouts, _OVERSAMPLING * self.count)
        thetas = draws.thetas_at(self.source, latents)
        logs = emulator_error.log_likelihoods(self.observations, emulator, thetas)
        logs = np.where(np.isnan(logs), -np.inf, logs + log_ratios)
        if not (special.softmax(logs) ** 2).sum() < 2 / self.count:
            return self._tempered(key, with_emulator(self.model, emulator), self.count, "emulator")
        particles = Particles(
            trees.take(thetas, draws.resampled(keys.generator(key), logs, self.count))
        )
        particles.history = scouts.history
        return particles

    def _overconfidence(self, model: Model, scouts: Particles, batch: Batch) -> float:
        """The variance of the score over the curvature, less its error. It is 1 if all is right.

        A dependence that is weak between any two readings can still add up here (Godambe 1960).
        """
        if self.source.coordinates.cells.any():  # as a whole number has no score
            return 1.0
        own = draws.latents_of(self.source, keys.PILOT, scouts.values)
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(own.T)))
        rows = np.flatnonzero(trees.finite_rows(batch.simulations.data))[-_MOST_EXAMINED:]
        thetas, designs, data = trees.take(batch.simulations[:3], rows)
        latents = draws.latents_of(self.source, keys.PILOT, thetas)
        block = memory.rows_per_chunk(64 * self.calls.row_size, 1024)

        def logs(step: np.ndarray) -> np.ndarray:
            thetas = draws.thetas_at(self.source, latents + step)
            return in_blocks(functools.partial(_paired, model), block, data, thetas, designs)

        centre, ratios = logs(0 * sizes).astype(float), [1.0]
        for step in (axes * np.maximum(sizes, 0) ** 0.5 / 2).T:
            changes = np.stack([logs(step), logs(-step)]) - centre
            # A right likelihood ratio has mean 1 at any step, even one across a sharp edge.
            excess = np.expm1(changes).sum(axis=0)
            error = np.nanstd(excess) / len(rows) ** 0.5
            if (curvature := -np.nanmean(changes.sum(axis=0))) > 0:
                ratios.append(1 + (np.nanmean(excess) - 2 * error) / curvature)
        return max(ratios)

    def emulated(self, key: keys.Key, budget: int) -> Found | None:
        """None if real simulations show what it misses, and a network is affordable."""
        has_choice = budget >= _LEAST_FOR_NETWORK * self.observations.num_records
        if has_choice and not self._are_independent(keys.derive(key, 0), budget):
            return None
        total = min(budget - self.ledger.num_simulations, _MOST_EMULATED)
        thetas, _ = draws.prior_draws(self.source, keys.derive(key, 1), int(_FIRST_SHARE * total))
        first = self._batch(keys.derive(key, 2), thetas)
        fit = fitting.fit_emulator(self.model, first)
        if fit is None or (has_choice and _is_unfit(examined(fit, first))):
            return None
        model = with_emulator(self.model, fit.emulator)
        scouts = self._tempered(keys.derive(key, 3), model, _SCOUTS, "scouts")
        if self.ledger.interrupted:
            return _found(scouts, self.observations, "emulator")
        count = total - trees.length(thetas)
        latents, _ = self._near(keys.derive(key, 4), scouts, _OVERSAMPLING * count)
        latents = latents[np.arange(count) % len(latents)]
        second = self._batch(keys.derive(key, 5), draws.thetas_at(self.source, latents))
        fit = examined(fitting.refitted(fit.emulator, first, second), second)
        model = with_emulator(self.model, fit.emulator)
        particles = self._from_scouts(keys.derive(key, 6), fit.emulator, scouts)
        particles.warnings = fitting.fit_doubts(fit, posterior_doubt)
        seen = observed_summaries(self.observations).reshape(self.observations.num_records, -1)
        if fit.emulator.law.is_unlike(seen[:, fit.emulator.arrangement.places]).any():
            particles.warnings.append(CONFLICT)
        if (ratio := self._overconfidence(model, scouts, second)) > _MOST_OVERCONFIDENCE:
            particles.warnings.append(_OVERCONFIDENT.format(ratio**0.5))
        particles.warnings += emulator_error.shift_doubts(
            self.observations, particles, fit.emulator, second.after(first.simulations)
        )
        particles.num_failed = sum(
            int((~trees.finite_rows(x.simulations.readings)).sum()) for x in (first, second)
        )
        known = self.observations._replace(model=model._replace(summary=self.model.summary))
        return _found(particles, known, "emulator")


def _is_unfit(fit: Fit) -> bool:
    has_memory = fit.emulator.is_markov or fitting.misses_dependence(fit)
    return has_memory or bool(fitting.smoothing_doubts(fit))


def by_simulator(
    key: keys.Key,
    observations: Observations,
    source: Source,
    count: int,
    ledger: Ledger,
    budget: int,
    tries_likelihood: bool,
) -> Found:
    """`budget` is what the emulator and the network may have between them."""
    model, records = observations.model, observations.num_records
    has_one_law = len(observations.groups) == 1 and not observations.missing
    is_plain = model.table is None and model.subjects is None and source.has_density
    is_random = profile_of(model, observations.first_design).uses_key
    if tries_likelihood and has_one_law and is_plain and is_random:
        task = _LikelihoodFinder(observations, source, count, ledger)
        # Data that a likelihood takes for impossible are left to the real simulations.
        with contextlib.suppress(DesignError):
            if found := task.read(keys.derive(key, 0)):
                return found
        # The test for a likelihood is charged to a budget, but not to a default one.
        budget = min(budget + ledger.num_simulations, ledger.num_simulations + ledger.affords(1))
        with contextlib.suppress(DesignError):
            if found := task.emulated(keys.derive(key, 1), budget):
                return found
    num_repeats = (budget - ledger.num_simulations) // records
    if num_repeats < LEAST_REPEATS / 2 and model.table is None:
        raise ValueError(
            "The budget is too small. These data have no emulator, and a "
            f"network needs at least {2 * _LEAST_FOR_NETWORK * records:,} simulations of them."
        )
    most = max(network_fit.MOST_ELEMENTS // len(observed_summaries(observations)), LEAST_REPEATS)
    return by_network(
        keys.derive(key, 2), observations, source, count, ledger, min(num_repeats, most)
    )
