"""Estimators and approximations from the Fisher information matrix."""
