"""The default estimator: each simulated outcome's posterior as weighted draws."""
