"""Plumbing that knows nothing of designs: pytrees, keys, weights, compilation, runs."""
