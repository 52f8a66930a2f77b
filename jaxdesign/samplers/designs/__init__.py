"""Searches over designs. They see an estimator and a space, and nothing of ABC or of utilities."""
