"""Posteriors without a likelihood."""
