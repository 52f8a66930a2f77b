"""The paper's problem and the field's benchmarks, written with the public interface.

Each function returns a `Problem`. With `likelihood=False` its model has only a simulator.
"""

from jaxdesign.examples.cohorts import warfarin
from jaxdesign.examples.counts import death_process, epidemic
from jaxdesign.examples.drugs import pharmacokinetics, theophylline
from jaxdesign.examples.network import monitoring_network
from jaxdesign.examples.perception import psychometric
from jaxdesign.examples.regression import paper
from jaxdesign.examples.signals import huan_marzouk, source_location

__all__ = [
    "death_process",
    "epidemic",
    "huan_marzouk",
    "monitoring_network",
    "paper",
    "pharmacokinetics",
    "psychometric",
    "source_location",
    "theophylline",
    "warfarin",
]
