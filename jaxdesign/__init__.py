"""Simulation-based Bayesian optimal design on JAX, with or without a likelihood."""

from jaxdesign import beliefs, spaces, utilities
from jaxdesign.core.errors import DesignError, DesignWarning
from jaxdesign.core.version import __version__
from jaxdesign.drivers.evaluation import evaluate
from jaxdesign.drivers.optimization.front import optimize
from jaxdesign.drivers.sampling import sample
from jaxdesign.host_simulator import external
from jaxdesign.model import Model, Observed, rivals
from jaxdesign.numpyro_model import from_numpyro
from jaxdesign.particles import Particles
from jaxdesign.prior import Prior
from jaxdesign.problem import Problem
from jaxdesign.results.evaluation import Evaluation
from jaxdesign.results.optimum import Result
from jaxdesign.results.samples import Samples
from jaxdesign.search.importance_resampling import resampling_markov, sir
from jaxdesign.search.mueller_chain import mueller
from jaxdesign.search.proposals import Proposal
from jaxdesign.search.tempering import smc
