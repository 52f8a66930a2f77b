"""The default estimator: weighted draws of the posterior of each simulated outcome."""
