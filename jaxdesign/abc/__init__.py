"""The ABC samplers as BlackJAX kernels. Most users want `jd.posterior`, which runs them."""

from jaxdesign.abc.markov_chain import mcmc
from jaxdesign.abc.population_monte_carlo import pmc
from jaxdesign.abc.rejection_sampling import rejection
from jaxdesign.abc.sequential_monte_carlo import smc

__all__ = ["mcmc", "pmc", "rejection", "smc"]
