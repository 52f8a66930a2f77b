"""Simulation-based Bayesian optimal design on JAX, with or without a likelihood."""

import importlib
from typing import Any

from jaxdesign import abc, beliefs, spaces, utilities
from jaxdesign.core.errors import DesignError, DesignWarning
from jaxdesign.core.version import __version__
from jaxdesign.drivers.adaptive import adaptive
from jaxdesign.drivers.campaign import Campaign
from jaxdesign.drivers.checking import check_fit
from jaxdesign.drivers.comparing import compare
from jaxdesign.drivers.emulation import emulate
from jaxdesign.drivers.evaluation import evaluate
from jaxdesign.drivers.expectation import expected_utility
from jaxdesign.drivers.inference.front import posterior
from jaxdesign.drivers.optimization import optimize
from jaxdesign.drivers.rehearsing import rehearse
from jaxdesign.drivers.sampling import sample
from jaxdesign.drivers.sweeping import sweep
from jaxdesign.drivers.windowing import windows
from jaxdesign.io.storage import load
from jaxdesign.models.distributions import from_distribution
from jaxdesign.models.external import external
from jaxdesign.models.model import Model, Observed, rivals
from jaxdesign.models.numpyro_model.front import from_numpyro
from jaxdesign.models.particles import Particles
from jaxdesign.models.populations import population
from jaxdesign.models.prior import Prior
from jaxdesign.models.stored import from_simulations
from jaxdesign.problem import Problem
from jaxdesign.results.evaluation import Evaluation
from jaxdesign.results.optimum import Result
from jaxdesign.results.samples import Samples
from jaxdesign.samplers.designs.importance_resampling import resampling_markov, sir
from jaxdesign.samplers.designs.mueller_chain import mueller
from jaxdesign.samplers.designs.proposals import Proposal
from jaxdesign.samplers.designs.tempering import smc

__all__ = [
    "Campaign", "DesignError", "DesignWarning", "Evaluation", "Model", "Observed", "Particles",
    "Prior", "Problem", "Proposal", "Result", "Samples", "__version__", "abc", "adaptive",
    "beliefs", "check_fit", "compare", "emulate", "evaluate", "examples", "expected_utility",
    "external", "from_distribution", "from_numpyro", "from_simulations", "load", "mueller",
    "optimize", "plots", "population", "posterior", "rehearse", "resampling_markov", "rivals",
    "sample", "sir", "smc", "spaces", "sweep", "utilities", "windows",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in ("examples", "plots"):  # loaded on first use, to keep the import light
        return importlib.import_module(f"jaxdesign.{name}")
    raise AttributeError(f"module 'jaxdesign' has no attribute {name!r}")
