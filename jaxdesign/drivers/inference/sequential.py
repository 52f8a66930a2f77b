"""A posterior for the drivers that need one: from all the data, or a campaign's update."""

from typing import Any

from jaxdesign.beliefs.observations import Observations
from jaxdesign.core import keys
from jaxdesign.drivers.context import session
from jaxdesign.drivers.inference import by_subjects
from jaxdesign.drivers.inference.methods import default_budget, infer
from jaxdesign.models.model import Model, Observed
from jaxdesign.models.particles import Particles
from jaxdesign.models.prior import Belief
from jaxdesign.samplers.abc import cloud
from jaxdesign.samplers.abc.comparison import Comparison
from jaxdesign.samplers.abc.source import Source

_MOST_PADDING = 32


def padded_observations(model: Model, records: list[Observed]) -> Observations:
    """With room for more records, so that several rounds share one compiled likelihood."""
    return Observations(model, records, min(1 << (len(records) - 1).bit_length(), _MOST_PADDING))


def from_modes(
    key: keys.Key,
    observations: Observations,
    source: Source,
    num_particles: int,
    *,
    budget: int | None = None,
    progress: bool | None = None,
) -> Particles:
    """Or by tempering, if that fails. With no likelihood it takes `posterior`'s own path."""
    model = observations.model
    method = "auto" if model.log_likelihood is None or observations.missing else "modes"
    settings = cloud.Settings(Comparison(observations, source), num_particles, None)
    return _inferred(key, method, settings, budget, None, progress)


def _inferred(
    key: keys.Key,
    method: str,
    settings: cloud.Settings,
    budget: int | None,
    devices: Any,
    progress: bool | None,
) -> Particles:
    observations = settings.comparison.observations
    most, design = budget or default_budget(method, settings), observations.first_design
    with session(observations.model, design, devices, progress, budget=budget) as ledger:
        belief = infer(key, method, settings, most, ledger)
        if ledger.interrupted:
            raise KeyboardInterrupt
    return belief


def updated_in_full(
    key: keys.Key,
    model: Model,
    source: Source,
    records: list[Observed],
    previous: Belief | None,
    num_particles: int,
    *,
    budget: int | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Particles:
    """From all the records by tempering, or without a likelihood from the `previous`."""
    if by_subjects.applies(model, records):
        with session(model, records[-1].design, devices, progress, budget=budget) as ledger:
            return by_subjects.sample(key, model, source, records, num_particles, ledger)
    if model.log_likelihood is not None and not Observations(model, records).missing:
        observations, method = padded_observations(model, records), "tempered"
    elif len(records) > 1 and isinstance(previous, Particles):
        observations, method = Observations(model, records[-1]), "auto"
        source = source.smoothed(previous.values, previous.log_weights)
    else:
        observations, method = Observations(model, records), "auto"
    settings = cloud.Settings(Comparison(observations, source), num_particles, None)
    return _inferred(key, method, settings, budget, devices, progress)
