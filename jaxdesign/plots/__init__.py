"""Pictures of designs and beliefs. Each returns matplotlib axes, and draws on `ax` if given."""

from jaxdesign.plots.answers import comparison, rehearsal, runs, sweep, windows
from jaxdesign.plots.beliefs import predictive, prior_posterior
from jaxdesign.plots.searches import bubbles, marginal, progress, utility

__all__ = [
    "bubbles", "comparison", "marginal", "predictive", "prior_posterior", "progress",
    "rehearsal", "runs", "sweep", "utility", "windows",
]  # fmt: skip
