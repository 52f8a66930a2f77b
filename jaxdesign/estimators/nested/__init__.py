"""Estimators on one inner sample of a fixed size, which a Markov chain can run under `jit`."""
