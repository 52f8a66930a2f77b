"""The families by name. A family and a seed fix a problem."""

import zlib

import numpy as np

from tests.trials import curves, dynamics, hidden, linear, sequences, tables

HIDDEN = {"relaxation": hidden.relaxation, "queue": hidden.queue}
FAMILIES = {
    "linear": linear.regression,
    "logistic": linear.logistic,
    "poisson": linear.poisson,
    "curves": curves.nonlinear,
    "odes": dynamics.ode,
    "jumps": dynamics.jumps,
    "mixed": linear.mixed,
    "modes": curves.modes,
    "incomplete": curves.incomplete,
    "drift": dynamics.drift,
    "factors": tables.factors,
    "sensors": tables.sensors,
    "carry-over": sequences.carry_over,
    "candidates": tables.candidates,
    "controls": sequences.controls,
    **HIDDEN,
}


def generate(family, seed, utility="gain"):
    """None if the family has no scorer for this utility."""
    case = FAMILIES[family](np.random.default_rng([zlib.crc32(family.encode()), seed]))
    return case if utility == "gain" else case.under(utility)
