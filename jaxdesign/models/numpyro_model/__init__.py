"""A NumPyro model function as a prior, a simulator and a likelihood."""
