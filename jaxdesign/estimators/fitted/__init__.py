"""Estimators that fit a posterior to simulations, and so need no likelihood."""
