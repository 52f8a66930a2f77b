"""A campaign's update, where its filter cannot be used."""

from typing import Any

from jaxdesign.abc import cloud
from jaxdesign.abc.comparison import Comparison
from jaxdesign.abc.source import Source
from jaxdesign.beliefs.evidence import Evidence
from jaxdesign.core import keys
from jaxdesign.drivers.context import session
from jaxdesign.drivers.inference import by_subjects
from jaxdesign.drivers.inference.front import default_budget, infer
from jaxdesign.models.model import Model, Observed
from jaxdesign.models.particles import Particles
from jaxdesign.models.prior import Belief

_MOST_PADDING = 32


def padded_evidence(model: Model, records: list[Observed]) -> Evidence:
    """With room for more records, so that several rounds share one compiled likelihood."""
    return Evidence(model, records, min(1 << (len(records) - 1).bit_length(), _MOST_PADDING))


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
    """From all the records by tempering, or without a likelihood by ABC from the `previous`."""
    if by_subjects.applies(model, records):
        with session(model, records[-1].design, devices, progress, budget=budget) as ledger:
            return by_subjects.sample(key, model, source, records, num_particles, ledger)
    if model.log_likelihood is not None and not Evidence(model, records).missing:
        evidence, method = padded_evidence(model, records), "tempered"
    elif len(records) > 1 and isinstance(previous, Particles):
        evidence, method = Evidence(model, records[-1]), "pmc"
        source = source.smoothed(previous.values, previous.log_weights)
    else:
        evidence, method = Evidence(model, records), "pmc"
    comparison = Comparison(evidence, source)
    settings = cloud.Settings(comparison, num_particles, None)
    most = budget or default_budget(evidence, num_particles)
    with session(model, records[-1].design, devices, progress, budget=budget) as ledger:
        belief = infer(key, comparison, method, settings, most, ledger)
        if ledger.interrupted:
            raise KeyboardInterrupt
    return belief
