"""The ABC samplers as BlackJAX kernels. Most users want `jd.posterior`, which runs them."""

from jaxdesign.samplers.abc.markov_chain import mcmc
from jaxdesign.samplers.abc.population_monte_carlo import pmc
from jaxdesign.samplers.abc.rejection_sampling import rejection
from jaxdesign.samplers.abc.sequential_monte_carlo import smc

__all__ = ["mcmc", "pmc", "rejection", "smc"]
